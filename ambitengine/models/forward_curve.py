"""The forward_curve model."""

from typing import Literal

from ambitengine.models.base import Model


class ForwardCurve(Model):
    """The forward_curve model."""

    type: Literal["forward_curve"] = "forward_curve"
    """Names this model."""
