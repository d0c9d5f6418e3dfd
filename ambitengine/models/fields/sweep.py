"""Any sites on a line, without a space kernel: Gauss nodes in time, each cut exactly at the ends of every set.

A site's value at one instant is a sum over a range of pieces, so running sums make the cost that of the pieces.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.audit import Audit, absolute_integrals, scattered_pairs
from ambitengine.models.fields.cuts import lens
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.sites import Sites
from ambitengine.numerics.quadrature import gauss_legendre, sum_by
from ambitengine.sampling.ranges import RunningSums, expand
from ambitengine.sampling.scheme import Cells, Noise, PairedScheme

_MOST_SIGHTINGS = 4e6
_SIGHTING_SECONDS = 1e-7


class SweepScheme(PairedScheme):
    """A sighting is an instant that a site sees. `times` count from the earliest site."""

    method = "sweep"

    def __init__(self, field: FieldGeometry, sites: Sites, times: Array, weights: Array, reach: float) -> None:
        origin = sites.points.min(axis=0)
        self.count, (when, self.where) = sites.size, (sites.points - origin).T
        self.weights = weights * np.nan_to_num(field.activity(times + origin[0]), posinf=0.0).clip(0)
        self.first, self.stop = np.searchsorted(times, when - reach), np.searchsorted(times, when)
        budget.require("the sweep", floats=20.0 * (self.stop - self.first).sum())
        instant, self.site = expand(self.first, self.stop)
        self.starts = np.cumsum(self.stop - self.first) - self.stop
        """Plus an instant, a site's sighting of it."""
        lags = when[self.site] - times[instant]
        self.radii = field.shape.radius(lags)
        self.values = field.shape.value(lags, np.zeros(1))
        if not field.shape.is_constant and 1 in field.powers:
            found = np.bincount(self.site, np.abs(self.values) * 2 * self.radii * self.weights[instant], self.count)
            self.values *= np.where(found > 0, absolute_integrals(field, sites.points) / found, 1.0)[self.site]
        ends = np.concatenate([self.where[self.site] - self.radii, self.where[self.site] + self.radii])
        order = np.lexsort((ends, np.tile(instant, 2)))
        owner, ends = np.tile(instant, 2)[order], ends[order]
        # A piece counts if some set covers it.
        covered = np.cumsum(np.where(order < len(instant), 1, -1))[:-1] > 0
        lengths = np.diff(ends)
        kept = covered & (lengths > 1e-13 * np.abs(ends[1:]))
        rank = np.empty(len(order), np.intp)
        rank[order] = np.concatenate([[0], np.cumsum(kept)])[: len(order)]
        self.low, self.high = rank.reshape(2, -1)
        owner, lengths, middles = owner[1:][kept], lengths[kept], (ends[1:] - lengths / 2)[kept]
        measure = self.weights[owner] * lengths
        if field.shape.is_constant and measure.any():
            found = 2 * abs(field.integrand_range[0]) * self.radii @ self.weights[instant]
            scale = absolute_integrals(field, sites.points).sum() / found
            measure, self.weights = measure * scale, self.weights * scale
        self.cells = [Cells(measure.shape, measure, lambda: (times[owner] + origin[0], middles + origin[1]))]
        self.seconds, self.floats = len(instant) * _SIGHTING_SECONDS, 3 * (len(instant) + len(measure))

    def combine(self, noise: Noise, paths: int) -> Array:
        return sum_by(self.site, RunningSums(noise(0)).between(self.low, self.high) * self.values, self.count)

    def covariance(self, first: Array, second: Array) -> Array:
        start, stop = np.maximum(self.first[first], self.first[second]), np.minimum(self.stop[first], self.stop[second])
        stop, found = np.maximum(start, stop), []
        for rows in np.array_split(np.arange(len(first)), 1 + (stop - start).sum() // 2**19):
            budget.checkpoint()
            instant, pair = expand(start[rows], stop[rows])
            one, other = self.starts[first[rows]][pair] + instant, self.starts[second[rows]][pair] + instant
            apart = np.abs(self.where[first[rows]] - self.where[second[rows]])[pair]
            shared = lens(1, self.radii[one], self.radii[other], apart) * self.weights[instant]
            found.append(np.bincount(pair, shared * self.values[one] * self.values[other], len(rows)))
        return np.concatenate(found)


class Sweep:
    def __init__(self, field: FieldGeometry, sites: Sites, tolerance: float, edges: Array) -> None:
        """The volatility changes at the times `edges`."""
        self.field, self.sites, self.tolerance = field, sites, tolerance
        times, self.repeats = np.unique(sites.coordinates[0], return_counts=True)
        self.repeats = self.repeats * (sites.size // len(sites.coordinates[0]))
        self.times, self.edges = times - times[0], edges - times[0]
        self.profile, self.reach = field.profile(times), field.extent(times, tolerance)[0]
        self.rungs = max(4, math.ceil(0.3 / math.sqrt(tolerance)))

    def _instants(self, rungs: int) -> tuple[Array, Array]:
        """Each site's lags step through its mass. They are rounded to powers of two, so that sites share them."""
        shape, spread = self.field.shape, self.profile.lags
        steps = np.arange(1, rungs) / rungs
        graded = steps**3 * (10 - 15 * steps + 6 * steps**2)
        ladder = np.interp(
            graded if shape.kernel.asymptote("zero").grows else steps, spread.within(spread.edges), spread.edges
        )
        tail = np.geomspace(ladder[-1], self.reach, 2 + round(math.log(max(self.reach / ladder[-1], 1)) * rungs / 6))
        near = ladder[0] * 0.25 ** np.arange(0 if shape.kernel.smooth_at_zero else 12)
        ladder = np.unique(np.concatenate([near, ladder, tail]).clip(1e-13 * self.times[-1], self.reach))
        grain = 2.0 ** np.floor(np.log2(np.minimum(np.diff(ladder, prepend=0), self.reach)))
        budget.require("the sweep", floats=4.0 * len(self.times) * (len(ladder) + len(shape.lag_knots)))
        # Where a set begins or ends abruptly, its own times must be edges.
        jumps = [
            lag
            for lag in (1e-300, shape.last_lag)
            if shape.radius(np.array([lag]))[0] > 1e-9 * self.profile.box(0.5)[1]
        ]
        knots = shape.lag_knots[: len(shape.lag_knots) * (len(shape.lag_knots) * len(self.times) <= 256)]
        own = np.concatenate([[lag * (lag > 1e-300) for lag in jumps], knots, [0] * (not shape.kernel.smooth_at_zero)])
        rounded = np.rint((self.times[:, None] - ladder) / grain) * grain
        ends = [-self.reach, self.times[-1]]
        edges = np.concatenate([rounded.ravel(), (self.times[:, None] - own).ravel(), self.edges, ends])
        edges = np.unique(edges.clip(ends[0], ends[1]))
        edges = edges[np.diff(edges, prepend=-np.inf) > 1e-14 * np.abs(edges)]
        halves = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + halves * (1 + gauss_legendre(2)[0])).ravel(), halves.repeat(2)

    def _sightings(self, instants: Array) -> float:
        return float(
            self.repeats @ (np.searchsorted(instants, self.times) - np.searchsorted(instants, self.times - self.reach))
        )

    @cached_property
    def expected_sightings(self) -> float:
        if self.sites.size * self.rungs > _MOST_SIGHTINGS:
            return 3.0 * self.sites.size * self.rungs
        return self._sightings(self._instants(self.rungs)[0])

    @property
    def path_seconds(self) -> float:
        return self.expected_sightings * (_SIGHTING_SECONDS + 2 * self.field.basis.draw_seconds(1e-3))

    @property
    def setup_seconds(self) -> float:
        return 0.01 + 2e-6 * self.expected_sightings + min(3 * self.sites.size * self.field.pair_seconds, 1.0)

    def build(self) -> SweepScheme | None:
        def schemes() -> Iterator[SweepScheme]:
            for round_number in range(12):
                times, weights = self._instants(round(self.rungs * 1.6**round_number))
                if round_number and self._sightings(times) > max(_MOST_SIGHTINGS, 3 * self.expected_sightings):
                    return
                yield SweepScheme(self.field, self.sites, times, weights, self.reach)

        return Audit(self.field, self.sites, lambda: scattered_pairs(self.field, self.sites), self.tolerance).best(
            schemes()
        )
