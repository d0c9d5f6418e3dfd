"""The models. A new one is a class and a line in `AnyModel`."""

from typing import Annotated

from pydantic import Field

from ambitengine.models.trawl import Trawl

AnyModel = Annotated[
    Trawl,
    Field(discriminator="type"),
]

__all__ = ["AnyModel", "Trawl"]
