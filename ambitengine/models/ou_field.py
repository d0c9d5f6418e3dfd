"""The ou_field model."""

from typing import Literal

from ambitengine.models.base import Model


class OUField(Model):
    """The ou_field model."""

    type: Literal["ou_field"] = "ou_field"
    """Names this model."""
