"""Fields at any sites: a cloud of nodes, dense near the sites and thin far from them, and the jumps of shot noise."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, vstack

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.bases import Jumps
from ambitengine.models.fields.audit import Audit, absolute_integrals, needed_nodes
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.fields.shape import Shape
from ambitengine.models.sites import Sites
from ambitengine.numerics.quadrature import sum_by
from ambitengine.sampling.lattice_rules import lattice
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.shot_noise import NEGLIGIBLE
from ambitengine.sampling.sparse import ENTRY_SECONDS, SparseScheme

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

PAIR_SECONDS = 2.5e-8
"""One value of the integrand."""

_LEAF = 64
_VALUES_AT_ONCE = 2**18
_MOST_ENTRIES = 4e7
_MOST_AUDIT_SECONDS = 1.0


class Neighbours:
    """Sites in small, compact groups, so that a node is tried only against the groups that may see it."""

    def __init__(self, shape: Shape, points: Array, lag: float, radius: float) -> None:
        self.shape, self.points, self.lag, self.radius = shape, points, lag, radius
        scaled = points / [lag, *[2 * radius] * shape.dimension]
        pending, self.leaves = [np.arange(len(points))], []
        while pending:
            rows = pending.pop()
            if len(rows) <= _LEAF:
                self.leaves.append(rows)
                continue
            budget.checkpoint()
            some = scaled[rows]
            order = np.argpartition(some[:, np.argmax(np.ptp(some, axis=0))], len(rows) // 2)
            pending += np.split(rows[order], [len(rows) // 2])

    def blocks(self, nodes: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some sites, the nodes near them and the (sites, nodes) integrand, for (axes, N) nodes sorted by time."""
        for leaf in self.leaves:
            low, high = self.points[leaf].min(axis=0), self.points[leaf].max(axis=0)
            first, stop = np.searchsorted(nodes[0], [low[0] - self.lag, high[0]])
            places = nodes[1:, first:stop].T
            near = first + np.flatnonzero(
                ((places >= low[1:] - self.radius) & (places <= high[1:] + self.radius)).all(axis=1)
            )
            chosen, step = nodes[:, near], max(1, _VALUES_AT_ONCE // max(len(near), 1))
            for start in range(0, len(leaf), step):
                budget.checkpoint()
                rows = leaf[start : start + step]
                lags, *gaps = (self.points[rows, axis, None] - chosen[axis] for axis in range(len(nodes)))
                distances = np.abs(gaps[0]) if len(gaps) == 1 else np.sqrt(sum(gap * gap for gap in gaps))
                yield rows, near, self.shape.value(lags, distances)


class Cloud:
    """Nested boxes of lags about every site. The shell between two boxes has a lattice as dense as its mass deserves."""

    def __init__(
        self,
        field: FieldGeometry,
        sites: Sites,
        tolerance: float,
        excluded: Callable[[Sequence[Array]], Array] | None = None,
    ) -> None:
        self.field, self.sites, self.tolerance, self.excluded = field, sites, tolerance, excluded
        self.origin = np.array([axis.min() for axis in sites.coordinates])
        self.extent = np.array([np.ptp(axis) for axis in sites.coordinates])
        self.profile = field.profile(sites.coordinates[0])
        self.shells = self._shells()

    def _shells(self) -> list[tuple[Array, float]]:
        """The sides of each box, and the number of nodes in it relative to the box that holds the bulk."""
        profile, shape = self.profile, self.field.shape
        least = 0.02 * min(self.tolerance, 1e-2)
        shares = 0.25 ** np.arange(1, math.ceil(math.log(least, 0.25)) + 1)
        boxes = []
        in_time, in_space = shape.kernel.asymptote("zero").grows, shape.space_kernel.asymptote("zero").grows
        bulk = profile.box(0.25)
        for share in shares[-3::-1] if in_time or in_space else ():
            lag = max(profile.lags.core(share), 1e-11 * self.extent[0]) if in_time else bulk[0]
            radius = max(profile.radii.core(share), 1e-11 * self.extent[1:].max()) if in_space else profile.box(0.02)[1]
            boxes.append((lag, min(radius, profile.widest_until(lag)) or radius, share))
        boxes += [(*profile.box(share), 4 * share) for share in shares]
        if shape.is_constant and math.isfinite(shape.last_lag * shape.widest):
            boxes.append((shape.last_lag, shape.widest, shares[-1]))
        shells: list[tuple[Array, float]] = []
        for lag, radius, share in boxes:
            sides = np.array([lag, *[2 * radius] * shape.dimension])
            if shells and np.prod(sides / shells[-1][0]) < 2:
                inner, weight = shells.pop()
                shells.append((np.maximum(sides, inner), weight))
            else:
                shells.append((np.maximum(sides, shells[-1][0]) if shells else sides, share**0.5))
        return shells

    def _boxes_covered(self, sides: Array) -> float:
        """Roughly how many boxes' worth the union of the sites' boxes is."""
        bounding = float(np.prod(1 + self.extent / sides))
        if self.sites.is_grid or self.sites.size > 10**5:
            return min(bounding, self.sites.size)
        tiles = np.unique(np.floor((self.sites.points - self.origin) / sides), axis=0)
        return min(bounding, self.sites.size, 2.0 * len(tiles))

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """The nodes in all, and the entries of the matrix, for each node in the bulk's box."""
        covered = [self._boxes_covered(sides) for sides, _ in self.shells]
        total = sum(boxes * weight for boxes, (_, weight) in zip(covered, self.shells, strict=True))
        return total, self.sites.size * total / covered[-1]

    @property
    def most_nodes(self) -> float:
        return max(min(_MOST_ENTRIES / self._sizes[1], 2**22 / self._sizes[0], 2**19), 300)

    @property
    def expected_nodes(self) -> float:
        return min(needed_nodes(self.field, self.tolerance), self.most_nodes)

    @property
    def path_seconds(self) -> float:
        nodes, entries = self._sizes
        draw = self.field.basis.draw_seconds(self.profile.volume / self.expected_nodes)
        return self.expected_nodes * (nodes * draw + entries * ENTRY_SECONDS / 3)

    @property
    def setup_seconds(self) -> float:
        nodes, entries = self._sizes
        return 0.02 + self.expected_nodes * (nodes * 5e-6 + entries * 4 * PAIR_SECONDS) + 3e-5 * self.sites.size

    def _nodes(self, count: float) -> tuple[Array, Array]:
        """(axes, N) places from the origin, sorted by time, and their measures."""
        from scipy.spatial import cKDTree  # Slow to import, and seldom needed.

        points = self.sites.points - self.origin
        places, measures, inner = [], [], None
        for sides, weight in self.shells:
            budget.checkpoint()
            centres = points / sides - np.eye(len(sides))[0] / 2
            tree = cKDTree(np.unique(centres.round(12), axis=0))
            corners = np.unique(np.floor(centres - 0.5), axis=0)
            steps = np.indices((2,) * len(sides)).reshape(len(sides), -1).T
            tiles = np.unique((corners[:, None] + steps).reshape(-1, len(sides)), axis=0)
            unit = lattice(max(8, round(count * weight)), len(sides)).T
            kept = []
            for some in np.array_split(tiles, 1 + len(tiles) * len(unit) // 2**20):
                nodes = (some[:, None] + unit).reshape(-1, len(sides))
                nodes = nodes[_covered(tree, nodes)] * sides
                kept.append(nodes if inner is None else nodes[~_covered(inner[0], nodes / inner[1])])
            places.append(np.concatenate(kept))
            measures.append(np.full(len(places[-1]), np.prod(sides) / len(unit)))
            inner = tree, sides
        place, measure = np.concatenate(places), np.concatenate(measures)
        measure *= np.nan_to_num(self.field.activity(place[:, 0] + self.origin[0]), posinf=0.0).clip(0)
        if self.excluded is not None:
            measure[self.excluded(tuple((place + self.origin).T))] = 0
        order = np.flatnonzero(measure > 0)
        order = order[np.argsort(place[order, 0])]
        return place[order].T.copy(), measure[order]

    def scheme(self, count: float) -> SparseScheme:
        budget.require("the cloud of nodes", floats=count * (20 * self._sizes[0] + 3 * self._sizes[1]))
        place, measure = self._nodes(count)
        lag, width, *_ = self.shells[-1][0]
        rows, blocks = [], []
        for some, near, values in Neighbours(self.field.shape, self.sites.points - self.origin, lag, width / 2).blocks(
            place
        ):
            row, column = np.nonzero(values)
            starts = np.searchsorted(row, np.arange(len(some) + 1)).astype(np.int32)
            blocks.append(
                csr_array((values[row, column], near[column].astype(np.int32), starts), (len(some), len(measure)))
            )
            rows.append(some)
        integrand = vstack(blocks, "csr")[np.argsort(np.concatenate(rows))]
        del blocks
        seen = np.bincount(integrand.indices, minlength=len(measure)) > 0
        indices = (np.cumsum(seen, dtype=np.int32) - 1)[integrand.indices]
        integrand = csr_array((integrand.data, indices, integrand.indptr), (self.sites.size, int(seen.sum())))
        measure = measure[seen]
        if self.excluded is None and 1 in self.field.powers:
            self._match_means(measure, integrand)
        return SparseScheme(measure, integrand, tuple(place[:, seen] + self.origin[:, None]))

    def _match_means(self, measure: Array, integrand: csr_array) -> None:
        """Scale in place so that ∫|f| is right at each site; or on average, for a constant that must stay as it is."""
        wanted, found = absolute_integrals(self.field, self.sites.points), abs(integrand) @ measure
        if not self.field.shape.is_constant:
            integrand.data *= np.where(found > 0, wanted / found, 1.0).clip(0.5, 2).repeat(np.diff(integrand.indptr))
        elif found.any():
            measure *= wanted.sum() / found.sum()

    def _pairs(self) -> tuple[Array, Array]:
        first, second = self.sites.audited_pairs()
        affordable = max(60, round(_MOST_AUDIT_SECONDS / (0.2 * self.field.pair_seconds)))
        kept = (first == second) & (self.field.activity.constant is not None)
        others = np.flatnonzero(~kept)
        kept[np.random.default_rng(0).permutation(others)[:affordable]] = True
        return first[kept], second[kept]

    def build(self) -> SparseScheme | None:
        audit = Audit(self.field, self.sites, self._pairs, self.tolerance)

        def schemes() -> Iterator[SparseScheme]:
            count = self.expected_nodes
            while True:
                scheme = self.scheme(count)
                yield scheme
                if count > self.most_nodes / 1.5:
                    return
                count = min(count * float(np.clip(1.3 * scheme.error / self.tolerance, 1.6, 8)), self.most_nodes)

        return audit.best(schemes())


def _covered(tree: "cKDTree", nodes: Array) -> Array:
    return np.isfinite(tree.query(nodes, p=np.inf, distance_upper_bound=0.5)[0])


class FieldShotNoise(Sampler):
    """Σ size·f(jump) over the jumps in a box that holds every site's set. Exact."""

    method = "shot_noise"
    exact = True

    def __init__(self, field: FieldGeometry, sites: Sites, jumps: Jumps) -> None:
        self.field, self.sites, self.jumps = field, sites, jumps
        times, shape = sites.coordinates[0], field.shape
        self.lag, self.radius = field.profile(times, [min(1.0, *field.powers)]).box(NEGLIGIBLE)
        if math.isfinite(shape.last_lag * shape.widest):
            self.lag, self.radius = shape.last_lag, shape.widest
        self.origin = np.array([axis.min() for axis in sites.coordinates])
        extent = np.array([np.ptp(axis) for axis in sites.coordinates])
        margin = np.array([self.lag, *[2 * self.radius] * shape.dimension])
        self.corner, self.sides = -margin * [1, *[0.5] * shape.dimension], extent + margin
        self.busiest = field.activity.bounds(times.min() - self.lag, times.max())[1]
        self.expected = jumps.rate * self.busiest * float(np.prod(self.sides))
        leaf = extent * min(1, _LEAF / sites.size) ** (1 / max(1, np.count_nonzero(extent)))
        tried = self.expected * float(np.prod((leaf + margin) / self.sides)) * sites.size
        scanned = self.expected * (leaf[0] + self.lag) / self.sides[0] * sites.size / _LEAF
        self.seconds = (
            self.expected * 2e-7
            + tried * PAIR_SECONDS
            + scanned * 3e-8
            + sites.size * min(3e-6, 1e-11 * sites.size + 2e-8)
        )
        self.floats = 12 * self.expected + sites.size

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.field.shape, self.sites.points - self.origin, self.lag, self.radius)

    def draw(self, rng: Rng, paths: int) -> Array:
        count = rng.poisson(self.expected * paths)
        unit = rng.random((len(self.sides), count))
        unit[0].sort()
        places = self.corner[:, None] + self.sides[:, None] * unit
        path, sizes = rng.integers(paths, size=count), self.jumps.draw(rng, count)
        if self.field.activity.constant is None:
            sizes = sizes * (rng.random(count) * self.busiest < self.field.activity(places[0] + self.origin[0]))
        values = np.empty((paths, self.sites.size))
        for rows, near, integrand in self.neighbours.blocks(places):
            integrand *= sizes[near]
            values[:, rows] = sum_by(path[near], integrand, paths).T
        return values
