"""Statistics of a series or a field."""

import math
from typing import Any, Literal, TypeVar

from ambitengine.inference.data import Data
from ambitengine.inference.statistics import StatisticsOptions, statistics
from service.limits import Limits
from service.operations.base import Operation
from service.replies import Matrix, Reply, Vector

_ReplyT = TypeVar("_ReplyT", bound=Reply)


class StatisticsRequest(StatisticsOptions):
    """Data to describe."""

    data: Data
    """A series or a field, taken to be stationary."""


class CoarseMomentsReply(Reply):
    """Moments of the mean over a window of length l, and the exponents μ of their power laws l^(−μ)."""

    of: Literal["values", "squared_increments"]
    """What is averaged: the values, or their squared increments if any value is negative."""
    orders: Vector
    """The orders of the moments."""
    scales: Vector
    """The lengths of the windows, which double from one step."""
    moments: Matrix
    """For each order and scale, the moment over the mean to the power of the order."""
    exponents: Vector
    """μ for each order."""
    standard_errors: Vector
    """Of the exponents."""
    fitted_range: Vector
    """The shortest and longest scale to which the exponents were fitted."""
    misfit: Vector
    """For each order, the largest gap in that range between the log moments and their straight line."""


class AxisErrors(Reply):
    """Standard errors that allow for dependence, or null where there is no sound one."""

    autocorrelation: Vector | None = None
    """At each lag, for the first 64 lags."""
    variogram: Vector | None = None
    """At each lag, for the first 64 lags."""
    trawl_function: Vector | None = None
    """At each lag, for the first 64 lags."""
    hurst: float | None = None
    """Of `hurst`."""


class StatisticsErrors(AxisErrors):
    """Standard errors that allow for dependence, or null where there is no sound one."""

    mean: float | None
    """Of `mean`."""
    variance: float | None
    """Of `variance`."""
    skewness: float | None
    """Of `skewness`."""
    excess_kurtosis: float | None
    """Of `excess_kurtosis`."""
    tail_index: float | None
    """Of `tail_index`. It does not include the estimate's bias."""


class AxisReply(Reply):
    """How values depend on each other along one axis."""

    lags: Vector | None
    """From 0, in the axis's units. For uneven coordinates, the typical distance in each bin."""
    pairs: Vector | None
    """The number of pairs of known values at each lag."""
    autocorrelation: Vector | None
    """At each lag."""
    variogram: Vector | None
    """Half the mean squared difference at each lag."""
    hurst: float | None
    """The roughness: half the slope of the log variogram over the shortest lags."""
    trawl_function: Vector | None
    """Along time, the trawl function times the variance of the basis, averaged from each lag to the next."""
    scaling: CoarseMomentsReply | None
    """Coarse-grained moments and their exponents."""
    standard_errors: AxisErrors
    """Of the fields of the same names."""


class VolatilityReply(Reply):
    """The squared volatility of a Brownian semistationary process, relative to its mean over the series."""

    edges: Vector
    """The times that bound the windows."""
    relative_variance: Vector
    """The mean of σ² in each window, over its mean in all."""
    standard_errors: Vector
    """Of `relative_variance`."""
    accumulated: Vector
    """The share of ∫σ² that is reached by the end of each window."""
    p_value: float
    """Of the hypothesis that the process is Gaussian with a constant volatility."""


class TailReply(Reply):
    """What `tail_index` rests on."""

    centre: float
    """Sizes are distances from this: 0, or the median."""
    threshold: float
    """The size at which the tail was taken to begin."""
    count: int
    """The number of values beyond it."""
    counts: Vector
    """Other such numbers, for a Hill plot."""
    indices: Vector
    """The index from each of `counts`. A power tail shows as a level stretch."""
    shape: float
    """The extreme-value index: 1/`tail_index` for a power tail, and 0 or less for a light one."""
    shape_error: float
    """Its standard error."""


class FiniteMomentsReply(Reply):
    """A bootstrap test of whether each absolute moment is finite."""

    orders: Vector
    """The orders tested."""
    statistic: Vector
    """How far the resampled means are from a normal law."""
    p_value: Vector
    """Of the hypothesis that the moment is finite. For high orders and few values it is too small."""
    finite: tuple[bool | None, ...]
    """The test's answer at 1% where the tail's shape agrees with it, and otherwise null."""


class StatisticsReply(AxisReply):
    """Statistics of the data. For a field, those by lag are along its first axis. `notes` explains each null."""

    count: int
    """The number of known values."""
    gaps: int
    """The number of nulls."""
    mean: float
    """Of the known values."""
    variance: float
    """With the divisor `count` − 1."""
    skewness: float
    """The third central moment over the second to the power 3/2."""
    excess_kurtosis: float
    """The fourth central moment over the square of the second, less 3."""
    standard_errors: StatisticsErrors
    """Of the fields of the same names."""
    axes: dict[str, AxisReply] | None = None
    """For a grid with several axes, the statistics along each."""
    volatility: VolatilityReply | None
    """Realised volatility, for one evenly spaced series."""
    tail_index: float | None
    """Hill's estimate of α in P(size > x) ∝ x^(−α). Moments of lower order than α are finite."""
    tail: TailReply | None
    """What `tail_index` rests on."""
    finite_moments: FiniteMomentsReply | None
    """Which moments are finite."""
    notes: tuple[str, ...]
    """Anything else to know about this result."""


def _check(request: StatisticsRequest, limits: Limits) -> None:
    lags = min(request.max_lag or 0, max(request.data.array.shape))
    limits.require_output(8 * lags, "/max_lag", "ask for fewer lags")


def _as(reply: type[_ReplyT], result: object | None) -> _ReplyT | None:
    return None if result is None else reply(**{name: getattr(result, name) for name in reply.model_fields})


def _axis_fields(axis: Any) -> dict[str, Any]:
    fields = {name: getattr(axis, name, None) for name in AxisReply.model_fields}
    return fields | {"scaling": _as(CoarseMomentsReply, fields["scaling"])}


def _run(request: StatisticsRequest) -> StatisticsReply:
    """Describe data before choosing a model: moments, dependence, roughness, scaling, volatility and tails."""
    result = statistics(request.data, **{name: getattr(request, name) for name in StatisticsOptions.model_fields})
    axes = {name: _axis_fields(axis) for name, axis in result.axes.items()}
    first = next(iter(axes.values()), _axis_fields(None))
    return StatisticsReply(
        **{
            name: getattr(result, name) for name in ("count", "gaps", "mean", "variance", "skewness", "excess_kurtosis")
        },
        **first | {"standard_errors": result.standard_errors | (first["standard_errors"] or {})},
        axes={name: AxisReply(**fields) for name, fields in axes.items()} if len(request.data.grid or ()) > 1 else None,
        volatility=_as(VolatilityReply, result.volatility),
        tail_index=result.tail.index if result.tail else math.nan,
        tail=_as(TailReply, result.tail),
        finite_moments=_as(FiniteMomentsReply, result.finite_moments),
        notes=result.notes,
    )


OPERATION = Operation(
    name="statistics",
    summary="Describe data",
    request=StatisticsRequest,
    reply=StatisticsReply,
    check=_check,
    run=_run,
)
