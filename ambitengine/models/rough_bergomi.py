"""The rough_bergomi model."""

from typing import Literal

from ambitengine.models.base import Model


class RoughBergomi(Model):
    """The rough_bergomi model."""

    type: Literal["rough_bergomi"] = "rough_bergomi"
    """Names this model."""
