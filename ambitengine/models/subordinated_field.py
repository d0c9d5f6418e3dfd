"""The subordinated_field model."""

from typing import Literal

from ambitengine.models.base import Model


class SubordinatedField(Model):
    """The subordinated_field model."""

    type: Literal["subordinated_field"] = "subordinated_field"
    """Names this model."""
