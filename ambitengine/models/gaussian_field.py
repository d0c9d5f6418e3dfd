"""The gaussian_field model."""

from typing import Literal

from ambitengine.models.base import Model


class GaussianField(Model):
    """The gaussian_field model."""

    type: Literal["gaussian_field"] = "gaussian_field"
    """Names this model."""
