"""The ambit_field model."""

from typing import Literal

from ambitengine.models.base import Model


class AmbitField(Model):
    """The ambit_field model."""

    type: Literal["ambit_field"] = "ambit_field"
    """Names this model."""
