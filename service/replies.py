"""The base class and field types of replies. They hold numpy arrays as they are, and declare them as JSON lists."""

from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, GetPydanticSchema, WithJsonSchema
from pydantic_core import core_schema

from ambitengine.arrays import Array
from ambitengine.described import Described


class Reply(Described):
    """A field that is not passed to the constructor is left out of the JSON. NaN is written as null."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


def _lists_of(item: dict[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": item}


_NDARRAY = GetPydanticSchema(lambda _source, _handler: core_schema.is_instance_schema(np.ndarray))
_NUMBER_OR_NULL = {"type": ["number", "null"]}

Vector = Annotated[Array, _NDARRAY, WithJsonSchema(_lists_of(_NUMBER_OR_NULL))]
Matrix = Annotated[Array, _NDARRAY, WithJsonSchema(_lists_of(_lists_of(_NUMBER_OR_NULL)))]
Tensor = Annotated[Array, _NDARRAY, WithJsonSchema(_lists_of({"type": ["number", "null", "array"], "items": {}}))]
"""Nested lists, one level for each axis."""
