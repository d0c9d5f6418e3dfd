"""The distribution of a weighted sum of a model's outputs."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ambitengine import AnyModel, Points
from ambitengine.analysis.distribution import DistributionMethod, distribution
from ambitengine.schema import OpenProbability, Real, Schema
from service.limits import Limits
from service.operations.base import Operation
from service.replies import Matrix, Reply, Vector

_Places = Annotated[tuple[Real, ...], Field(max_length=100_000)]


class DistributionRequest(Schema):
    """A model, the weighted sum U of its outputs at some points, and where to read the law of U."""

    model: AnyModel
    """The process or field."""
    points: Points
    """Coordinate lists in the model's axis order; with one axis, bare numbers do."""
    weights: tuple[Real, ...] | None = None
    """One weight for each point. Without them, U is the average."""
    theta: _Places = ()
    """The arguments of the characteristic function."""
    x: _Places = ()
    """The values at which to give `pdf`, `cdf`, `sf` and `atom`."""
    probabilities: Annotated[tuple[OpenProbability, ...], Field(max_length=10_000)] = ()
    """The probabilities of the quantiles."""
    method: DistributionMethod = "auto"
    """`fourier` is deterministic or refused, `monte_carlo` simulates, and `auto` simulates only what it must."""


class DistributionReply(Reply):
    """The law of U = Σ weightsᵢ·outputᵢ. A value that is not finite is null, and `notes` says why."""

    cf: Matrix
    """E exp(iθU) for each `theta`, as a pair of its real and imaginary parts."""
    discrete: bool
    """Whether all of the probability lies in atoms."""
    pdf: Vector
    """At each `x`: the mass if the law is discrete, else the density of its continuous part."""
    cdf: Vector
    """P(U ≤ x) at each `x`."""
    sf: Vector
    """P(U > x) at each `x`, accurate where 1 − cdf would round to 0."""
    atom: Vector
    """P(U = x) at each `x`."""
    quantile: Vector
    """The least x with P(U ≤ x) ≥ p, for each of `probabilities`."""
    method: str
    """`fourier`, `monte_carlo`, or both joined by a plus sign."""
    error: float
    """The largest estimated error: absolute for probabilities and `cf`, relative for densities and quantiles."""
    errors: dict[str, Vector]
    """The estimated absolute error of each value, by the field's name. By Monte Carlo it is a standard error."""
    notes: tuple[str, ...]
    """Anything else to know about this result."""


def _check(request: DistributionRequest, limits: Limits) -> None:
    count = 3 * len(request.theta) + 8 * len(request.x) + 2 * len(request.probabilities)
    limits.require_output(
        count, "/x" if request.x else "/theta" if request.theta else "/probabilities", "ask for fewer"
    )


def _run(request: DistributionRequest) -> DistributionReply:
    """Compute the characteristic function, density, distribution function and quantiles of a weighted sum of values."""
    result = distribution(**dict(request))
    fields = {name: getattr(result, name) for name in DistributionReply.model_fields}
    return DistributionReply(**fields | {"cf": np.stack([result.cf.real, result.cf.imag], axis=1)})


OPERATION = Operation(
    name="distribution",
    summary="Compute a distribution",
    request=DistributionRequest,
    reply=DistributionReply,
    check=_check,
    run=_run,
)
