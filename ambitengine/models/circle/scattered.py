"""Samplers for any sites: a cloud of nodes, and shot noise."""

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.bases import Jumps
from ambitengine.models.circle.arcs import TURN, Arcs, distance, wrapped
from ambitengine.models.circle.monotone import Stretches, sample_points
from ambitengine.models.circle.slabs import Seen, Slabs, matched
from ambitengine.models.sites import Sites
from ambitengine.numerics.quadrature import Nodes
from ambitengine.sampling.ranges import add_to_ranges, expand
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.shot_noise import NEGLIGIBLE
from ambitengine.sampling.sparse import ENTRY_SECONDS, SparseScheme

_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_ENTRIES = 3e7
_ENTRIES_AT_ONCE = 2**19
_STRONGEST_SINGULARITY = 0.85


def _runs(slabs: Slabs, sites: Sites) -> Array:
    """The sites of each time are those from one of these indices to the next."""
    if sites.is_grid:
        return sites.shape[1] * np.arange(len(slabs.times) + 1)
    return np.append(np.searchsorted(sites.coordinates[0], slabs.times), sites.size)


class Cloud:
    """Even angles on each ring, as many as its share of time deserves, and the integrand at those that a site sees."""

    def __init__(self, slabs: Slabs, sites: Sites) -> None:
        self.slabs, self.sites = slabs, sites
        self.depth = float(np.median((slabs.highs - slabs.lows).clip(0))) or float(slabs.times[-1]) or 1.0
        arcs = [min(term.width.bounds()[1], math.pi) for term in slabs.field.live_terms.values()]
        self.waste = min(max(2 * max(arcs) / slabs.arc_length, 1.0), 30.0)

    def _per_set(self, precision: float) -> float:
        return min(1.5 / precision, max(100.0, _MOST_ENTRIES / self.sites.size / self.waste))

    def costs(self, precision: float) -> tuple[float, float]:
        slabs = self.slabs
        entries = self.sites.size * (self._per_set(precision) * self.waste + 4 * slabs.viewers)
        sets = TURN / min(slabs.arc_length, TURN) * len(slabs.times) / slabs.viewers
        nodes = min(entries, self._per_set(precision) * sets)
        seconds = nodes * slabs.field.basis.draw_seconds(1e-3) + entries * ENTRY_SECONDS
        return seconds, 0.02 + entries * 2e-7 + len(slabs.times) * slabs.viewers * 2e-5

    def scheme(self, precision: float, totals: Array | None) -> tuple[SparseScheme, Array]:
        """The scheme and its ∫f at each site, which is brought to the `totals` of its time if they are given."""
        slabs, per_set = self.slabs, self._per_set(precision)
        nodes = slabs.rule(max(precision, 0.1 / per_set))
        instant = nodes.anchor + nodes.offset
        reach = np.diff(np.concatenate([instant[:1], (instant[1:] + instant[:-1]) / 2, instant[-1:]]))
        shares = np.clip(reach / self.depth, 0, 1) if len(nodes) > 8 else np.ones(len(nodes))
        counts = np.ceil(np.minimum(per_set * shares * TURN / min(slabs.arc_length, 1), 2.0**50))
        counts = counts.astype(np.int64) + 4 * slabs.field.highest_order + 1
        step = max(1, int(len(nodes) * _ENTRIES_AT_ONCE / (self.sites.size * per_set * self.waste)))
        blocks, measures, entries = [csr_array((self.sites.size, 0))], [np.zeros(0)], 0
        for first in range(0, len(nodes), step):
            rows = slice(first, first + step)
            block, measure = self._block(nodes.take(rows), counts[rows], first)
            entries += block.nnz
            budget.require("the cloud of nodes", seconds=entries * 2e-7, floats=6.0 * entries)
            blocks.append(block)
            measures.append(measure)
        integrand, measure = hstack(blocks, "csr"), np.concatenate(measures)
        if totals is not None:
            measure *= matched(measure, integrand, totals.repeat(np.diff(_runs(slabs, self.sites))))
        return SparseScheme(measure, integrand, ()), integrand @ measure

    def _block(self, nodes: Nodes, counts: Array, first: int) -> tuple[csr_array, Array]:
        seen, runs = Seen(self.slabs, nodes.anchor, nodes.offset), _runs(self.slabs, self.sites)
        if not seen.terms:
            return csr_array((self.sites.size, 0)), np.zeros(0)
        widest = np.max([term.widest for term in seen.terms], axis=0)
        site, pair = expand(runs[seen.time], np.where(widest > 0, runs[seen.time + 1], runs[seen.time]))
        ring = seen.node[pair]
        count, half = counts[ring], widest[pair] * counts[ring] / TURN
        centre = wrapped(self.sites.points[site, 1]) * count / TURN - (first + ring + 0.5) * _GOLDEN % 1
        low = np.ceil(centre - half).astype(np.int64)
        high = low + np.where(widest[pair] == math.pi, count, np.ceil(centre + half).astype(np.int64) - low)
        budget.require("the cloud of nodes", floats=14.0 * float((high - low).sum()))
        tick, owner = expand(low, high)
        distances = distance((tick - centre[owner]) * TURN / count[owner])
        values = np.sum([term.values(pair[owner], distances) for term in seen.terms], axis=0)
        starts = np.cumsum(counts) - counts
        used, column = np.unique(starts[ring[owner]] + tick % count[owner], return_inverse=True)
        measure = (nodes.weight * TURN / counts)[np.searchsorted(starts, used, side="right") - 1]
        return csr_array((values, (site[owner], column)), (self.sites.size, len(used))), measure


class CircleShotNoise(Sampler):
    """Σ size·f(jump). Each jump adds to one range of the sorted angles, for each harmonic. Exact."""

    method = "shot_noise"
    exact = True

    def __init__(self, slabs: Slabs, sites: Sites, jumps: Jumps) -> None:
        self.slabs, self.field, self.sites, self.jumps = slabs, slabs.field, sites, jumps
        self.edges, self.heights = self._staircase()
        self.masses = np.concatenate([[0], np.cumsum(self.heights * np.diff(self.edges))])
        self.expected = jumps.rate * TURN * float(self.masses[-1])
        seen = np.interp(slabs.highs, self.edges, self.masses) - np.interp(slabs.lows, self.edges, self.masses)
        drives = self.field.drives(slabs.times)
        waves = sum(2 * len(drive.term.orders) - 1 for drive in drives)
        each = sum(drive.seconds + 1.5e-7 for drive in drives) + 8e-8 * waves
        self.seconds = 1e-7 * self.expected + jumps.rate * TURN * float(seen.clip(0).sum()) * each
        self.seconds += waves * (sites.size * 5e-8 + len(slabs.times) * 3e-6)
        self.floats = (14 + 2 * waves) * self.expected + 6 * sites.size

    @staticmethod
    def suits(slabs: Slabs) -> bool:
        """False for arcs that are swept, and where jumps crowd so near s = 0 that floating point cannot place them."""
        return not slabs.field.is_swept and slabs.field.activity.asymptote("zero").power < _STRONGEST_SINGULARITY

    def _staircase(self) -> tuple[Array, Array]:
        """Edges in s, and between them heights that the activity stays under; 0 where no time sees the noise."""
        slabs, activity, last = self.slabs, self.field.activity, max(float(self.slabs.highs.max()), 1e-200)
        marks = [np.array([0, last]), slabs.lows, slabs.highs]
        growth = activity.asymptote("zero").power
        least = max(last * (NEGLIGIBLE / 1e3) ** (1 / (1 - growth)), 1e-300) if growth > 0 else 0.0
        if activity.constant is None:
            grid = sample_points(activity, last)
            marks += [grid, Stretches.of(activity, grid).edges, np.geomspace(least or last, last, 400)]
        edges = np.unique(np.concatenate(marks).clip(least, last))
        middles, heights = (edges[1:] + edges[:-1]) / 2, self.field.density(edges)
        live = slabs.highs > slabs.lows
        watched = np.searchsorted(np.sort(slabs.lows[live]), middles) > np.searchsorted(np.sort(slabs.highs[live]), middles)
        return edges, np.where(watched, np.fmax(heights[1:], heights[:-1]), 0.0)

    @cached_property
    def _circles(self) -> list[tuple[Array, Array]]:
        """For each time, its sites in the order of their angles, and those angles."""
        runs, circles = _runs(self.slabs, self.sites), []
        for first, stop in zip(runs[:-1], runs[1:], strict=True):
            angles = wrapped(self.sites.at(np.arange(first, stop))[:, 1])
            order = np.argsort(angles)
            circles.append((first + order, angles[order]))
        return circles

    def draw(self, rng: Rng, paths: int) -> Array:
        count = rng.poisson(self.expected * paths)
        mass = np.sort(1 - rng.random(count)) * self.masses[-1]
        stair = np.searchsorted(self.masses, mass) - 1
        time = self.edges[stair] + (mass - self.masses[stair]) / self.heights[stair]
        if self.field.activity.constant is None:
            time = time[rng.random(count) * self.heights[stair] < self.field.activity(time)]
        angle, path, size = TURN * rng.random(len(time)), rng.integers(paths, size=len(time)), self.jumps.draw(rng, len(time))
        values, drives = np.zeros((paths, self.sites.size)), self.field.drives(self.slabs.times)
        spans = np.searchsorted(time, np.stack([self.slabs.lows, self.slabs.highs], axis=1))
        for now, (first, stop), (sites, angles) in zip(self.slabs.times, spans, self._circles, strict=True):
            budget.checkpoint()
            rows = slice(first, stop)
            for drive in drives if stop > first else ():
                arcs = drive.across(np.full(stop - first, now), time[rows], now - time[rows])
                assert isinstance(arcs, Arcs)
                values[:, sites] += _spread(arcs, angle[rows], size[rows], path[rows], angles, paths)
        return values


def _spread(arcs: Arcs, centre: Array, size: Array, path: Array, angles: Array, paths: int) -> Array:
    """The (paths, angles) sums of the jumps' arcs. The circle is laid out twice, so that no range needs to wrap."""
    count, twice = len(angles), np.concatenate([angles, angles + TURN])
    start = np.mod(centre - arcs.widest, TURN)
    first = np.searchsorted(angles, start)
    stop = np.where(arcs.widest == math.pi, first + count, np.searchsorted(twice, start + 2 * arcs.widest))
    hit = np.flatnonzero(stop > first)
    first, stop, total = (first + 2 * count * path)[hit], (stop + 2 * count * path)[hit], np.zeros((paths, count))
    for order, amounts in zip(arcs.orders, arcs.coefficients[:, hit] * size[hit], strict=True):
        for wave in (np.cos, np.sin) if order else (np.cos,):
            sums = add_to_ranges(first, stop, amounts * wave(order * centre[hit]) if order else amounts, 2 * total.size)
            total += sums.reshape(paths, 2, count).sum(axis=1) * wave(order * angles)
    return total
