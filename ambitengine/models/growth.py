"""The growth model."""

from typing import Literal

from ambitengine.models.base import Model


class Growth(Model):
    """The growth model."""

    type: Literal["growth"] = "growth"
    """Names this model."""
