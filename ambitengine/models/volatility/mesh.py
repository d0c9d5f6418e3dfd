"""The cells on which a modulator is held constant: as fine, and as far back, as a tolerance needs.

Holding V constant on a cell of width w that carries a share a of a weight ∫ weight·V changes that integral's variance
by about a²·γ(w)/3, where γ is V's variogram. Cells are halved until these add up to less than the tolerance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.errors import NoFormula, Refusal
from ambitengine.models.sections import SectionedIntegral
from ambitengine.models.sites import Sites
from ambitengine.models.target import Resolution
from ambitengine.models.volatility.modulator import Modulator

_MAX_LADDER = 2**13
_CELLS_ALWAYS_ALLOWED = 2**13
_CELLS_PER_SITE = 32
_PROFILE_CELLS = {1: 64, 2: 16, 3: 8}


@dataclass(frozen=True, eq=False)
class Mesh:
    """A tensor grid of cells over some axes of the modulated model. The outermost cells reach on for ever."""

    axes: tuple[int, ...]
    edges: tuple[Array, ...]
    error: float = 0.0
    """The estimate that its fineness was chosen by."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def centres(self) -> Sites:
        return Sites.grid(*(edges[:-1] / 2 + edges[1:] / 2 for edges in self.edges))

    def resolution(self, dimension: int) -> Resolution:
        by_axis = dict(zip(self.axes, self.edges, strict=True))
        spacing = [float(np.diff(by_axis[axis]).min()) if axis in by_axis else math.inf for axis in range(1, dimension)]
        return Resolution(by_axis.get(0, np.zeros(0)), tuple(spacing) if by_axis.keys() - {0} else ())

    def locate(self, place: Sequence[Array]) -> Array:
        """The flat index of the cell at each place. A place on an edge, but for rounding, is in the cell before it."""
        index = np.zeros((), np.intp)
        for axis, edges in zip(self.axes, self.edges, strict=True):
            inner = edges[1:-1] + np.minimum(
                8 * np.spacing(np.abs(edges[1:-1]).clip(abs(edges[-1]))), np.diff(edges[1:]) / 2
            )
            index = index * (len(edges) - 1) + np.searchsorted(inner, place[axis])
        return index

    def halved(self) -> "Mesh":
        return replace(self, edges=tuple(np.sort(np.concatenate([e, e[:-1] / 2 + e[1:] / 2])) for e in self.edges))


@dataclass(frozen=True)
class Weight:
    """The weight |f|^power of an integral, and how much the variance of ∫ weight·V matters, per unit of γ."""

    integral: SectionedIntegral
    power: float
    importance: float


@dataclass(frozen=True)
class _Profile:
    """How some weights are spread along one axis, by distance from a site."""

    distances: Array
    cumulative: Array
    """(weights, distances), each rising to the square root of its importance."""
    variogram: Callable[[Array], Array]

    def errors(self, edges: Array) -> Array:
        shares = np.diff([np.interp(edges, self.distances, row) for row in self.cumulative], axis=1)
        return np.square(shares).sum(axis=0) * self.variogram(np.diff(edges)) / 3


class MeshMaker:
    def __init__(self, modulator: Modulator, weights: Sequence[Weight], sites: Sites, tolerance: float) -> None:
        self.modulator, self.weights, self.sites = modulator, weights, sites
        self.tolerance = tolerance / len(modulator.axes)
        times = sites.coordinates[0]
        self.site = sites.at(np.array([sites.size - sites.size // len(times) if sites.is_grid else sites.size - 1]))
        self.far_share = self.tolerance / 10
        """The error allowed for holding V constant beyond the mesh."""
        self.least_variogram = 0.0
        """Raised under leverage, whose error is of first order in a cell's width however smooth V is."""

    def make(self, even: bool = False, most_cells: float | None = None) -> Mesh:
        most_cells = most_cells or max(
            _CELLS_ALWAYS_ALLOWED * 4 ** (len(self.modulator.axes) - 1), _CELLS_PER_SITE * self.sites.size
        )
        profiles = [self._time_profile() if axis == 0 else self._space_profile(axis) for axis in self.modulator.axes]
        even = even or len(profiles) > 1
        tolerance = self.tolerance
        while True:
            budget.checkpoint()
            plans = [
                self._axis(axis, profile, tolerance, even)
                for axis, profile in zip(self.modulator.axes, profiles, strict=True)
            ]
            cells = math.prod(count for count, _, _ in plans)
            if cells <= most_cells or tolerance > 1e3:
                break
            tolerance *= 2
        budget.require("the volatility's grid", floats=4 * cells)
        edges = [
            np.unique(np.maximum(make(), lowest))
            for (_, make, _), lowest in zip(plans, self.modulator.lowest, strict=True)
        ]
        edges = [each if len(each) > 1 else each[0] + np.array([0, max(1e-9, abs(each[0]) * 1e-9)]) for each in edges]
        return Mesh(self.modulator.axes, tuple(edges), sum(error for _, _, error in plans))

    def _nodes(self, weight: Weight, resolution: Resolution) -> tuple[Array, tuple[Array, ...]]:
        measure, integrand, place = weight.integral.rule(
            self.site, lambda f: np.abs(f) ** weight.power, 1e-4, resolution
        )
        return measure * np.abs(integrand[0]) ** weight.power, place

    def _profile(self, axis: int, distances: Array, rows: list[Array], shortest: float, longest: float) -> _Profile:
        lags = np.geomspace(shortest, max(longest, 2 * float(np.ptp(self.sites.coordinates[axis]))), 32)
        origin = np.maximum(self.site[0, list(self.modulator.axes)], self.modulator.lowest)
        values, unit = self.modulator.roughness(origin, self.modulator.axes.index(axis), lags)
        values = np.maximum.accumulate(values)
        # The scale is E(∫ weight·V)², to which the pairs of places within any one lag add at least this much.
        shares = rows[0] / (rows[0][-1] or 1.0)
        near = (np.interp(distances[1:] + lags[:, None], distances, shares) - shares[1:]) @ np.diff(shares)
        unit += float((2 * near * (values[-1] - values)).max()) if len(self.modulator.axes) == 1 else 0.0
        logs = np.log((values / (unit or 1.0)).clip(1e-30, 1e30))

        def variogram(widths: Array) -> Array:
            return np.maximum(np.exp(np.interp(np.log(widths), np.log(lags), logs)), self.least_variogram)

        return _Profile(distances, np.array(rows), variogram)

    def _time_profile(self) -> _Profile:
        now = self.site[0, 0]
        lags = np.zeros(0)
        for weight in self.weights:
            lags = np.append(lags, now - self._nodes(weight, Resolution())[1][0])
        shortest = max(float(np.median(lags)) * 1e-6 if len(lags) else 0.0, 1024 * np.spacing(abs(now)), 1e-90)
        longest = max(float(lags.max(initial=0)) * 2, 4 * shortest)
        ladder = np.concatenate(
            [[0], np.geomspace(shortest, longest, min(600, 2 + round(6 * math.log(longest / shortest))))]
        )
        rows = []
        for weight in self.weights:
            mass, place = self._nodes(weight, Resolution(now - ladder[::-1]))
            binned = np.bincount(np.searchsorted(ladder[1:-1], now - place[0]), mass, len(ladder) - 1)
            cumulative = np.concatenate([[0], np.cumsum(self._with_trend(binned, ladder))])
            rows.append(cumulative / (cumulative[-1] or 1.0) * math.sqrt(weight.importance))
        used = ladder[max(np.searchsorted(row, row[-1] * (1 - 1e-9)) for row in rows)]
        return self._profile(0, ladder, rows, shortest, max(used, 2 * shortest))

    def _with_trend(self, binned: Array, ladder: Array) -> Array:
        """Weights by lag, scaled by the size of a modulator that changes over time."""
        rows = np.flatnonzero(binned > 1e-14 * binned.sum())
        if self.modulator.is_stationary or len(rows) < 2:
            return binned
        points = np.tile(np.maximum(self.site[0, list(self.modulator.axes)], self.modulator.lowest), (len(rows), 1))
        own = self.modulator.axes.index(0)
        points[:, own] -= ladder[rows] / 2 + ladder[rows + 1] / 2
        try:
            sizes = np.abs(self.modulator.mean(np.maximum(points, self.modulator.lowest)))
        except NoFormula:
            return binned
        if np.isnan(sizes).any() or not sizes.any():
            return binned
        scaled = binned.copy()
        scaled[rows] *= np.maximum(sizes / sizes[0], 1) if sizes[0] else 1
        if math.isinf(self.weights[0].integral.earliest) and not scaled[rows[-1]] <= max(
            1e-4 * scaled.sum(), 10 * binned[rows[-1]]
        ):
            raise Refusal(
                "this model grows into the past too fast for this kernel; give a start", self.modulator.pointer
            )
        return scaled

    def _space_profile(self, axis: int) -> _Profile:
        low, high = self._box(self.site)
        count = _PROFILE_CELLS[len(low)]
        edges = np.linspace(low[axis - 1], high[axis - 1], count + 1)
        rows = []
        for weight in self.weights:
            mass, place = self._nodes(weight, Resolution(spacing=tuple((high - low) / count)))
            cumulative = np.concatenate(
                [[0], np.cumsum(np.bincount(np.searchsorted(edges[1:-1], place[axis]), mass, count))]
            )
            rows.append(cumulative / (cumulative[-1] or 1.0) * math.sqrt(weight.importance))
        width = edges[-1] - edges[0]
        return self._profile(axis, edges - edges[0], rows, width * 1e-4, width)

    def _box(self, points: Array) -> tuple[Array, Array]:
        boxes = [weight.integral.space_box(points, 0.3 * math.sqrt(self.tolerance)) for weight in self.weights]
        low, high = np.min([low for low, _ in boxes], axis=0), np.max([high for _, high in boxes], axis=0)
        for name, axis, lowest in zip(
            self.modulator.model.axes or (), self.modulator.axes, self.modulator.lowest, strict=False
        ):
            if axis and low[axis - 1] < lowest:
                raise Refusal(
                    f"this model is read at {name} = {low[axis - 1]:g}, but is defined only from {lowest:g} on",
                    self.modulator.pointer,
                )
        return low, np.maximum(high, low + 1e-9 * np.maximum(np.abs(low), 1e-80))

    def _axis(
        self, axis: int, profile: _Profile, tolerance: float, even: bool
    ) -> tuple[float, Callable[[], Array], float]:
        """The number of cells, a maker of their edges, and the error. Widths are the grid's step times powers of 2."""
        coordinates = np.unique(self.sites.coordinates[axis])
        origin, unit = float(coordinates[0]), self.sites.steps[axis] or 1.0
        if axis:
            corners = np.array([[each.min(), each.max()] for each in self.sites.coordinates]).T
            low, high = (float(end[axis - 1]) for end in self._box(corners))
            reach = float(profile.distances[-1])
        else:
            # What lies beyond the first cell is modulated by that cell's value, which only its own variance notices.
            beyond = np.linalg.norm(profile.cumulative[:, -1:] - profile.cumulative, axis=0)
            reach = float(
                profile.distances[np.argmax(beyond**2 * profile.variogram(profile.distances[-1:]) <= self.far_share)]
                or profile.distances[1]
            )
            low, high = (
                max(origin - reach, min(weight.integral.earliest for weight in self.weights)),
                float(coordinates[-1]),
            )
        width = unit * 2.0 ** math.ceil(math.log2(max(high - low, reach) / unit))

        def even_error(width: float) -> float:
            if width > reach:
                # Such a cell ties together sites whose ambit sets lie apart, by as much as V varies across it.
                return 10 * float(np.square(profile.cumulative[:, -1]).sum() * profile.variogram(np.array([width]))[0])
            return float(profile.errors(width * np.arange(math.ceil(reach / width) + 1)).sum())

        while even_error(width) > tolerance and reach / width < 2**14:
            width /= 2
        first, last = math.floor((low - origin) / width + 1e-9), math.ceil((high - origin) / width - 1e-9)
        evenly = (
            max(last - first, 1),
            lambda: origin + width * np.arange(min(first, last - 1), last + 1),
            even_error(width),
        )
        if even or axis:
            return evenly
        ladder = _graded(profile, unit * 2.0 ** math.ceil(math.log2(reach / unit)), tolerance)
        rungs = np.searchsorted(ladder[:-1], np.diff(coordinates, prepend=-math.inf))
        if evenly[0] <= 3 * (len(ladder) + min(rungs.sum() - len(ladder), (high - origin) / ladder[1])):
            return evenly

        def graded() -> Array:
            site, rung = np.nonzero(np.arange(len(ladder)) <= rungs[:, None])
            grain = np.append(np.diff(ladder), ladder[-1] - ladder[-2])[rung]
            edges = (
                origin
                + np.unique(np.ceil((coordinates[site] - origin - ladder[rung]) / grain - 1e-6) * (grain / unit)) * unit
            )
            return edges[edges >= edges[edges <= low].max(initial=-math.inf)]

        return (
            float(min(rungs.sum(), len(ladder) + (high - origin) / ladder[1])),
            graded,
            float(profile.errors(ladder).sum()),
        )


def _graded(profile: _Profile, reach: float, tolerance: float) -> Array:
    """Lags from 0 to `reach`, by halving the worst cells."""
    edges = np.array([0, reach])
    while len(edges) < _MAX_LADDER:
        errors = profile.errors(edges) * (np.diff(edges) > 2 * profile.distances[1])
        if errors.sum() <= tolerance:
            break
        worst = errors >= errors.max() / 3
        edges = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:])[worst] / 2]))
    return edges
