"""The OpenAPI document's account of the operations, whose bodies FastAPI does not see."""

import inspect
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from service.examples import load_examples
from service.formats import Format
from service.operations.base import Operation
from service.problems import MEDIA_TYPE, ProblemDetails

_REFERENCE = "#/components/schemas/{model}"
_PROBLEMS = {
    400: "The body is not JSON.",
    406: "The route has no such format.",
    413: "The body is over the limit.",
    415: "The body is not sent as plain `application/json`.",
    422: "The request is wrong, impossible or over a limit. `errors` says where, and what to change.",
    503: "The service cannot answer just now. `Retry-After` says when to try again.",
}
_HEADERS = {
    "ETag": "Names this reply. Send it as `If-None-Match` to get a 304 in place of the same bytes.",
    "Cache-Status": "`ambit; hit` or `ambit; fwd=miss`.",
}
_BINARY_HEADERS = {
    "Ambit-Seed": "In formats other than JSON, the reply's `seed`.",
    "Ambit-Covariance-Error": "In formats other than JSON, the reply's `accuracy.covariance_error`.",
    "Ambit-Exact": "In formats other than JSON, the reply's `accuracy.exact`.",
    "Ambit-Method": "In formats other than JSON, the reply's `method`.",
    "Ambit-Notes": "In formats other than JSON, the reply's `notes` as a JSON list.",
}


def describe(operation: Operation[Any, Any]) -> dict[str, Any]:
    """The arguments of `add_api_route` that document an operation."""
    body = {"required": True, "content": {Format.json.value: _schema_of(operation.request)}}
    return {
        "operation_id": operation.name,
        "summary": operation.summary,
        "description": inspect.getdoc(operation.run),
        "tags": ["operations"],
        "openapi_extra": {
            "parameters": _parameters(operation),
            "requestBody": body,
            "responses": _responses(operation),
        },
    }


def complete(document: dict[str, Any], operations: Sequence[Operation[Any, Any]]) -> dict[str, Any]:
    """Add the schemas that `describe` refers to, and the examples."""
    models: list[type[BaseModel]] = [ProblemDetails]
    models += [model for operation in operations for model in (operation.request, operation.reply)]
    _, schemas = models_json_schema([(model, "validation") for model in models], ref_template=_REFERENCE)
    document["components"]["schemas"].update(schemas["$defs"])
    for example in load_examples():
        if example.route in document["paths"]:
            body = document["paths"][example.route]["post"]["requestBody"]["content"][Format.json.value]
            body.setdefault("examples", {})[example.name] = {"summary": example.title, "value": example.request}
    return document


def _schema_of(model: type[BaseModel]) -> dict[str, Any]:
    return {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}}


def _parameters(operation: Operation[Any, Any]) -> list[dict[str, Any]]:
    return [
        {
            "name": "format",
            "in": "query",
            "description": "The format of the reply. It overrides the `Accept` header.",
            "schema": {"type": "string", "enum": [format.name for format in operation.formats]},
        },
        {
            "name": "If-None-Match",
            "in": "header",
            "description": "The `ETag` of a reply that the client already has.",
            "schema": {"type": "string"},
        },
    ]


def _responses(operation: Operation[Any, Any]) -> dict[str, Any]:
    binary = {format.value: {"schema": {"type": "string", "format": "binary"}} for format in operation.writers}
    headers = _HEADERS | (_BINARY_HEADERS if binary else {})
    problem = {MEDIA_TYPE: _schema_of(ProblemDetails)}
    return {
        "200": {
            "description": inspect.getdoc(operation.reply),
            "headers": {name: {"description": text, "schema": {"type": "string"}} for name, text in headers.items()},
            "content": {Format.json.value: _schema_of(operation.reply), **binary},
        },
        "304": {"description": "The reply is the one that `If-None-Match` names."},
        **{str(status): {"description": text, "content": problem} for status, text in _PROBLEMS.items()},
    }
