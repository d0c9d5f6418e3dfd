"""Scaling exponents of a cascade."""

from typing import Annotated

from pydantic import Field

from ambitengine import AnyModel
from ambitengine.analysis.scaling import scaling
from ambitengine.schema import Real, Schema
from service.limits import Limits
from service.operations.base import Operation
from service.replies import Matrix, Reply, Vector


class ScalingRequest(Schema):
    """A cascade, and the orders of the moments whose exponents are wanted."""

    model: AnyModel
    """A model of the type `cascade`."""
    orders: Annotated[tuple[Real, ...], Field(min_length=1)]
    """Any real orders."""


class ScalingReply(Reply):
    """The exponents. That of an infinite moment is null, and `notes` says so."""

    mu: Vector
    """For each order n: the n-th moment of the field's average over a length l falls as l^−μ(n)."""
    tau: Matrix
    """For each two orders m and n: the mixed moment of two points a distance l apart falls as l^−τ(m, n)."""
    critical_order: int | None
    """The least whole n from 2 to 1,000 at which μ(n) − μ(n − 1) reaches 1 or the n-th moment is infinite."""
    inner_length: float
    """The shortest distance in space at which moments scale."""
    outer_length: float
    """The longest distance in space at which moments scale."""
    notes: tuple[str, ...]
    """Anything else to know about this result."""


def _check(request: ScalingRequest, limits: Limits) -> None:
    count = len(request.orders)
    limits.require_output(count + count**2, "/orders", "ask for fewer orders")


def _run(request: ScalingRequest) -> ScalingReply:
    """Compute a cascade's multifractal and two-point exponents, and the range of distances in which they hold."""
    return ScalingReply(**vars(scaling(request.model, request.orders)))


OPERATION = Operation(
    name="scaling",
    summary="Compute a cascade's scaling exponents",
    request=ScalingRequest,
    reply=ScalingReply,
    check=_check,
    run=_run,
)
