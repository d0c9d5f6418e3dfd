"""The routes: one for each operation, and those that describe the service."""

import asyncio
from typing import Any, Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from ambitengine.errors import Stopped
from ambitengine.version import VERSION
from service.examples import Example, load_examples
from service.formats import negotiate
from service.messages import client_has, content_response, read_body, require_json
from service.openapi import describe
from service.operations.base import Operation
from service.replies import Reply
from service.runtime import Runtime

_HIT, _MISS = "ambit; hit", "ambit; fwd=miss"

about = APIRouter(tags=["service"])


def runtime_of(request: Request) -> Runtime:
    return request.state.runtime


def add_operation(router: APIRouter, operation: Operation[Any, Any]) -> None:
    # The body is read here and not by FastAPI, which would parse and validate it on the event loop, without limits.
    async def respond(request: Request) -> Response:
        runtime = runtime_of(request)
        require_json(request)
        accept = ",".join(request.headers.getlist("accept"))
        format = negotiate(operation.formats, request.query_params.get("format"), accept)
        call = await runtime.admit(operation, await read_body(request, runtime.settings.max_body_bytes), format)
        # The key fixes the reply, so a client's copy is confirmed without computing or loading anything.
        headers = {"ETag": f'"{call.key[:32]}"', "Vary": "Accept"}
        if client_has(request, headers["ETag"]):
            return Response(status_code=304, headers={**headers, "Cache-Status": _HIT})
        try:
            content, hit = await runtime.answer(call)
        except asyncio.CancelledError:
            # The server is stopping and has run out of patience. Left alone, it would answer 500.
            raise Stopped from None
        return content_response(content, format, {**headers, "Cache-Status": _HIT if hit else _MISS})

    router.add_api_route(operation.route, respond, methods=["POST"], **describe(operation))


class Health(Reply):
    """The process is alive."""

    status: Literal["ok"]
    """Always `ok`."""
    version: str
    """The engine's version. A seed gives the same paths for as long as this is the same."""


class Readiness(Reply):
    """The service takes requests."""

    status: Literal["ready", "degraded"]
    """`degraded` while the store cannot be reached: requests are answered without the cache."""
    store: str
    """The kind of store: `redis` or `sqlite`."""


@about.get("/v1/examples", operation_id="examples", summary="List examples")
async def examples() -> tuple[Example, ...]:
    """Named requests, each ready to post to its route."""
    return load_examples()


@about.get("/healthz", operation_id="health", summary="Check liveness")
async def health() -> Health:
    """Answers whenever the process is alive, however busy it is."""
    return Health(status="ok", version=VERSION)


@about.get("/readyz", operation_id="readiness", summary="Check readiness")
async def readiness(request: Request) -> Readiness:
    """Says whether the store answers. The status is 200 either way, because requests are served without it."""
    cache = runtime_of(request).cache
    return Readiness(status="ready" if await cache.available() else "degraded", store=cache.store.name)


@about.get("/", include_in_schema=False)
async def home() -> RedirectResponse:
    return RedirectResponse("docs")
