"""The cox model."""

from typing import Literal

from ambitengine.models.base import Model


class Cox(Model):
    """The cox model."""

    type: Literal["cox"] = "cox"
    """Names this model."""
