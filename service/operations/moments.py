"""Moments of a model at points or on a grid."""

import math
from typing import Self

from pydantic import model_validator

from ambitengine import AnyModel, Grid, Points, Refusal, moments, output_shape
from ambitengine.schema import Flag, Real, Schema
from service.limits import Limits
from service.operations.base import Operation
from service.replies import Matrix, Reply, Vector


class MomentsRequest(Schema):
    """A model, and the points or grid at which to take its moments."""

    model: AnyModel
    """The process or field."""
    points: Points | None = None
    """Coordinate lists in the model's axis order; with one axis, bare numbers do. Give this or `grid`."""
    grid: Grid | None = None
    """In place of `points`: a grid's points, or for `cox` its cells, with the model's last axis running fastest."""
    powers: tuple[Real, ...] | None = None
    """One power for each point. Asks for `mixed_moment`, the mean of the product of the outputs to these powers."""
    absolute: Flag = False
    """Take the mixed moment of the outputs' absolute values."""

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.points is None) == (self.grid is None):
            raise Refusal("give exactly one of `points` and `grid`", "/points")
        return self


class MomentsReply(Reply):
    """Moments of the model's output. One that does not exist is null, and `notes` says why."""

    mean: Vector
    """The mean at each point."""
    variance: Vector
    """The variance at each point."""
    skewness: Vector
    """The third cumulant over the variance to the power 3/2, at each point."""
    excess_kurtosis: Vector
    """The fourth cumulant over the squared variance, at each point."""
    covariance: Matrix
    """The covariance of each pair of points."""
    correlation: Matrix
    """The correlation of each pair of points."""
    mixed_moment: float | None = None
    """With `powers`, E Π outputᵢ^powersᵢ."""
    method: str
    """How the moments were computed."""
    error: float
    """The largest estimated numerical error, each relative to the scale of its own quantity."""
    notes: tuple[str, ...]
    """Anything else to know about this result."""


def _check(request: MomentsRequest, limits: Limits) -> None:
    count = math.prod(output_shape(request.model, request.grid, request.points))
    limits.require_output(
        4 * count + 2 * count**2, "/points" if request.grid is None else "/grid", "ask for fewer points"
    )


def _run(request: MomentsRequest) -> MomentsReply:
    """Compute the first four moments at each point, the covariances between points, and any mixed moment."""
    result = moments(request.model, request.points, grid=request.grid, powers=request.powers, absolute=request.absolute)
    fields = {name: getattr(result, name) for name in MomentsReply.model_fields}
    return MomentsReply(**{name: value for name, value in fields.items() if value is not None})


OPERATION = Operation(
    name="moments",
    summary="Compute moments",
    request=MomentsRequest,
    reply=MomentsReply,
    check=_check,
    run=_run,
)
