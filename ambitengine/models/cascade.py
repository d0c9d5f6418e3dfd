"""The cascade model."""

from typing import Literal

from ambitengine.models.base import Model


class Cascade(Model):
    """The cascade model."""

    type: Literal["cascade"] = "cascade"
    """Names this model."""
