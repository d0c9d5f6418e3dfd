"""Reading HTTP requests and making HTTP responses."""

from collections.abc import AsyncIterator, Mapping

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response, StreamingResponse

from service.formats import Content, Format
from service.problems import MEDIA_TYPE, Problem, as_problem

_BYTES_PER_WRITE = 2**19


def require_json(request: Request) -> None:
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type not in ("", Format.json.value) and not media_type.endswith("+json"):
        raise Problem(415, f"send the body as JSON, with the header `Content-Type: {Format.json.value}`")


async def read_body(request: Request, max_bytes: int) -> bytes:
    """Refuses a declared length at once, and a chunked body as soon as it passes the limit."""
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise Problem(415, "send the body uncompressed", headers={"Accept-Encoding": "identity"})
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and float(declared) > max_bytes:
        raise _too_large(max_bytes)
    body = bytearray()
    try:
        async for chunk in request.stream():
            if len(body) + len(chunk) > max_bytes:
                raise _too_large(max_bytes)
            body += chunk
    except ClientDisconnect:
        raise Problem(400, "the connection closed before the body was complete") from None
    return bytes(body)


def _too_large(max_bytes: int) -> Problem:
    return Problem(413, f"the body is over the limit of {max_bytes:,} bytes; send less", setting="max_body_bytes")


def client_has(request: Request, etag: str) -> bool:
    tags = ",".join(request.headers.getlist("if-none-match")).split(",")
    return any(tag.strip().removeprefix("W/") == etag for tag in tags)


def content_response(content: Content, format: Format, headers: Mapping[str, str]) -> Response:
    size = content.size
    headers = {**content.headers, **headers, "Content-Length": str(size)}
    if size <= _BYTES_PER_WRITE:
        return Response(b"".join(content.pieces), headers=headers, media_type=format.value)
    return StreamingResponse(_slices(content), headers=headers, media_type=format.value)


async def _slices(content: Content) -> AsyncIterator[bytes]:
    """Written in slices, the body goes at the client's pace and is never copied whole into a socket's buffer."""
    for piece in content.pieces:
        for start in range(0, len(piece), _BYTES_PER_WRITE):
            yield bytes(piece[start : start + _BYTES_PER_WRITE])


async def problem_response(request: Request, error: Exception) -> Response:
    problem = _routing_problem(request, error) if isinstance(error, HTTPException) else as_problem(error)
    details = problem.details
    return Response(details.model_dump_json(exclude_none=True), details.status, problem.headers, MEDIA_TYPE)


def _routing_problem(request: Request, error: HTTPException) -> Problem:
    allowed = (error.headers or {}).get("Allow", "GET")
    wording = {
        404: "there is no such route; /docs lists them",
        405: f"this route does not take {request.method}; use {allowed}",
    }
    return Problem(error.status_code, wording.get(error.status_code, error.detail), headers=error.headers)
