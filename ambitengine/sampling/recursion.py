"""Exponential kernels, whose whole past is one number: xᵢ = e^{−rate·gap} xᵢ₋₁ + innovationᵢ."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.functions.measures import integral
from ambitengine.numerics.quadrature import gauss_legendre
from ambitengine.sampling.scheme import Cells, Noise, PairedScheme
from ambitengine.sampling.timeline import Layer, Timeline

_STEP_SECONDS = 1e-8
# A gap is cut at these multiples of 1/rate, and a piece up to each width takes one Gauss node more.
_CUTS = np.array([0, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640])
_WIDTHS = np.array([0.05, 0.4, 2.0])


class Recursion:
    def __init__(self, times: Array, rate: float) -> None:
        self.rate = rate
        self.band = np.ones((2, len(times)), order="F")
        self.band[1, :-1] = -np.exp(-rate * np.diff(times))

    def run(self, innovations: Array) -> Array:
        """Along each row, in place where it can."""
        if self.rate == 0:
            return np.cumsum(innovations, axis=1, out=innovations)
        return lapack.dtbtrs(self.band, innovations.T, uplo="L", diag="U", overwrite_b=True)[0].T


class _Innovations:
    """Nodes within gaps that end at `ends`. They are Gauss nodes in y = e^{−rate·lag}, so m of them get the first
    2m cumulants exactly; one alone is exact for Gaussian noise."""

    def __init__(
        self, layer: Layer, timeline: Timeline, ends: Array, gaps: Array, precision: float, one_node: bool
    ) -> None:
        scale, rate = layer.kernel.exponential_form or (0.0, 0.0)
        self.even = timeline.activity.constant is not None and bool(
            np.ptp(gaps) <= 1e-9 * gaps[0] if len(gaps) > 1 else True
        )
        distinct = np.array([gaps.mean()]) if self.even else gaps
        if rate == 0:
            gap, lag, measure = np.arange(len(distinct)), distinct / 2, distinct
        else:
            last_cut = 0 if one_node else math.log(10 / precision) / min(timeline.powers)
            gap, lag, measure = _gauss_nodes(
                distinct * rate, _CUTS[last_cut >= _CUTS], _WIDTHS * (precision / 1e-3) ** 0.25, one_node
            )
            lag, measure = lag / rate, measure / rate
        activity = timeline.activity
        measure = layer.height * (
            integral(activity, ends - gaps, ends) if activity.constant is None else activity.constant * measure
        )
        self.values, self.firsts = scale * np.exp(-rate * lag), np.flatnonzero(np.diff(gap, prepend=-1))
        self.variances = np.broadcast_to(np.add.reduceat(self.values**2 * measure, self.firsts), gaps.shape)
        if self.even:
            self.cells = Cells(
                (len(lag), len(gaps)),
                measure[:, None] if len(lag) > 1 else float(measure[0]),
                lambda: (ends - lag[:, None],),
            )
        else:
            self.cells = Cells(lag.shape, measure, lambda: (ends[gap] - lag,))

    def of(self, noise: Array) -> Array:
        if self.even:
            return noise[:, 0] * self.values[0] if len(self.values) == 1 else np.einsum("pmn,m->pn", noise, self.values)
        noise *= self.values
        return noise if len(self.firsts) == len(self.values) else np.add.reduceat(noise, self.firsts, axis=1)


def _gauss_nodes(gaps: Array, cuts: Array, widths: Array, one_node: bool) -> tuple[Array, Array, Array]:
    """The gap, lag and measure of each node, in order of gap, for a rate of 1."""
    gap, piece = np.nonzero(gaps[:, None] > np.append(-1, cuts[1:]))
    near = cuts[piece]
    width = np.minimum(gaps[gap], np.append(cuts[1:], np.inf)[piece]) - near
    orders = np.ones(len(gap), int) if one_node else 1 + np.searchsorted(widths, width)
    pieces = []
    for order in np.unique(orders):
        rows = np.flatnonzero(orders == order)
        abscissae, weights = gauss_legendre(int(order))
        fall = -np.expm1(-width[rows, None])
        drop = fall * (1 + abscissae) / 2
        pieces.append(
            (
                gap[rows].repeat(order),
                (near[rows, None] - np.log1p(-drop)).ravel(),
                (fall * weights / 2 / (1 - drop)).ravel(),
            )
        )
    gap, lag, measure = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(gap, kind="stable")
    return gap[order], lag[order], measure[order]


class RecursiveScheme(PairedScheme):
    """Layers with exponential kernels, at any times. The activity is constant unless every rate is 0."""

    method = "recursion"

    def __init__(self, layers: Sequence[Layer], timeline: Timeline, precision: float, gaussian: bool) -> None:
        times, edges = timeline.times, timeline.edges
        self.times = _merged(times, edges[(edges > timeline.start) & (edges < times[-1])])
        self.wanted = np.searchsorted(self.times, times)
        budget.require("the recursion", floats=len(layers) * len(self.times) * (3 if timeline.step else 12))
        gaps = np.diff(self.times, prepend=timeline.start)
        ranges = [slice(1), slice(1, None)] if len(gaps) > 1 else [slice(1)]
        self.layers = [
            (
                Recursion(self.times, (layer.kernel.exponential_form or (0.0, 0.0))[1]),
                [_Innovations(layer, timeline, self.times[rows], gaps[rows], precision, gaussian) for rows in ranges],
            )
            for layer in layers
        ]
        self.cells = [part.cells for _, parts in self.layers for part in parts]
        self.exact = gaussian or all(recursion.rate == 0 for recursion, _ in self.layers)
        self.seconds, self.floats = len(layers) * len(self.times) * _STEP_SECONDS, 3 * len(self.times)

    def combine(self, noise: Noise, paths: int) -> Array:
        batches = iter(range(len(self.cells)))
        total: Array | None = None
        for recursion, parts in self.layers:
            values = recursion.run(np.concatenate([part.of(noise(next(batches))) for part in parts], axis=1))
            total = values if total is None else np.add(total, values, out=total)
        assert total is not None
        return total if len(self.wanted) == len(self.times) else total[:, self.wanted]

    def covariance(self, first: Array, second: Array) -> Array:
        first, second = self.wanted[first], self.wanted[second]
        total, lags = np.zeros(len(first)), self.times[second] - self.times[first]
        for recursion, parts in self.layers:
            innovations = np.concatenate([part.variances for part in parts])
            total += Recursion(self.times, 2 * recursion.rate).run(innovations[None])[0, first] * np.exp(
                -recursion.rate * lags
            )
        return total


def _merged(times: Array, edges: Array) -> Array:
    """The times, with those edges that are not one of them but for rounding."""
    if not len(edges):
        return times
    after = np.searchsorted(times, edges).clip(max=len(times) - 1)
    distance = np.minimum(np.abs(times[after] - edges), np.abs(times[np.maximum(after - 1, 0)] - edges))
    return np.union1d(times, edges[distance > 8 * np.spacing(np.abs(times[[0, -1]]).max())])
