"""Fields at any sites: a cloud of nodes, dense near the sites and thin far from them, and the jumps of shot noise."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.bases import Jumps
from ambitengine.models.fields.audit import Audit, absolute_integrals, needed_nodes, scattered_pairs, tilt
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.fields.profile import Profile
from ambitengine.models.fields.shape import Shape
from ambitengine.models.fields.slabs import Slabs
from ambitengine.models.sites import Sites
from ambitengine.numerics.quadrature import sum_by
from ambitengine.sampling.frames import Frame
from ambitengine.sampling.lattice_rules import lattice
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.shot_noise import NEGLIGIBLE
from ambitengine.sampling.sparse import ENTRY_SECONDS, SparseScheme

PAIR_SECONDS = 2.5e-8
"""One value of the integrand."""

_LEAF = 64
_MOST_SHELLS = 100
_VALUES_AT_ONCE = 2**18
_MOST_ENTRIES = 2e7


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
    """Nested boxes about every site. The shell between two boxes has a lattice as dense as its mass deserves."""

    def __init__(
        self,
        field: FieldGeometry,
        sites: Sites,
        tolerance: float,
        excluded: Frame | None = None,
    ) -> None:
        self.field, self.sites, self.tolerance, self.excluded = field, sites, tolerance, excluded
        self.origin = np.array([axis.min() for axis in sites.coordinates])
        self.extent = np.array([np.ptp(axis) for axis in sites.coordinates])
        self.profile = field.profile(sites.coordinates[0])
        self.shells = self._shells()

    def _boxes(self) -> Iterator[Array]:
        """The sides of boxes that hold ever more of the mass."""
        profile, shape = self.profile, self.field.shape
        shares = 0.25 ** np.arange(1, math.ceil(math.log(min(self.tolerance, 1e-2), 0.25)) + 1)
        in_time, in_space = shape.kernel.asymptote("zero").grows, shape.space_kernel.asymptote("zero").grows
        boxes = []
        for share in shares[-3::-1] if in_time or in_space else shares[:1] if not shape.is_constant else ():
            lag = profile.lags.core(share if in_time or not in_space else 0.5)
            radius = profile.radii.core(share) if in_space else profile.box(0.1)[1]
            lag, radius = max(lag, 1e-11 * self.extent[0]), max(radius, 1e-11 * self.extent[1:].max())
            boxes.append((lag, min(radius, profile.widest_until(lag)) or radius))
        boxes += [profile.box(share) for share in shares]
        boxes.append(self.field.extent(self.sites.coordinates[0], self.tolerance))
        # A thin strip between an inner box and the set's end would be left to the sparse nodes of a far wider box.
        boxes = [(shape.last_lag if 2 * lag > shape.last_lag else lag, radius) for lag, radius in boxes]
        logs = np.maximum.accumulate(np.log([[lag, *[2 * radius] * shape.dimension] for lag, radius in boxes]))
        volumes = logs.sum(axis=1) + 1e-9 * np.arange(len(logs))
        count = min(round((volumes[-1] - volumes[0]) / math.log(2 + shape.dimension)), _MOST_SHELLS)
        for volume in np.linspace(volumes[-1], volumes[0], count + 1)[::-1]:
            yield np.exp([np.interp(volume, volumes, side) for side in logs.T])

    def _shells(self) -> list[tuple[Array, float]]:
        """The sides of each box, and its relative number of nodes, which evens out the shells' errors."""
        sides = np.array(list(self._boxes()))

        def masses(profile: Profile) -> Array:
            held = np.minimum(profile.lags.within(sides[:, 0]), profile.radii.within(sides[:, 1] / 2))
            return np.diff(held, prepend=0)

        squares = self.field.square_profile(self.sites.coordinates[0])
        weights = np.maximum(masses(squares), 0.03 * masses(self.profile)).clip(1e-9) ** 0.55
        reaches = sides * [1, *[0.5] * self.field.shape.dimension]
        wanted = np.ones(len(sides), bool) if self.excluded is None else (reaches > self.excluded.margins).any(axis=1)
        wanted[-1] = True
        return list(zip(sides[wanted], weights[wanted], strict=True))

    def _boxes_covered(self, sides: Array) -> float:
        """Roughly how many boxes' worth the union of the sites' boxes is."""
        bounding = float(np.prod(1 + self.extent / sides))
        if self.sites.is_grid:
            gaps = (np.diff(axis) / side for axis, side in zip(self.sites.coordinates, sides, strict=True))
            return math.prod(1 + float(np.minimum(gap, 1).sum()) for gap in gaps)
        if self.sites.size > 10**5:
            return min(bounding, self.sites.size)
        tiles = np.unique(np.floor((self.sites.points - self.origin) / sides), axis=0)
        return min(bounding, self.sites.size, 2.0 * len(tiles))

    @cached_property
    def _sizes(self) -> tuple[float, float]:
        """The nodes in all, and the entries of the matrix, for each node in the bulk's box."""
        covered = [self._boxes_covered(sides) for sides, _ in self.shells]
        total = sum(boxes * weight for boxes, (_, weight) in zip(covered, self.shells, strict=True))
        weights, volumes = np.array([(weight, np.log(sides).sum()) for sides, weight in self.shells]).T
        # A site sees the dense lattices of the other sites too, as far as its own set reaches.
        shared = np.minimum(np.exp(volumes[-1] - volumes), np.array(covered) * min(1, 2 / covered[-1]))
        return total, self.sites.size * float(weights @ np.maximum(shared, 1)) / 2

    @property
    def most_nodes(self) -> float:
        return max(min(_MOST_ENTRIES / self._sizes[1], 2**22 / self._sizes[0], 2**19), 300)

    @property
    def expected_nodes(self) -> float:
        return min(2 * needed_nodes(self.field, self.tolerance), self.most_nodes)

    @property
    def path_seconds(self) -> float:
        nodes, entries = self._sizes
        draw = self.field.basis.draw_seconds(self.profile.volume / self.expected_nodes)
        return self.expected_nodes * (nodes * draw + entries * ENTRY_SECONDS / 3)

    @property
    def setup_seconds(self) -> float:
        nodes, entries = self._sizes
        return 0.02 + self.expected_nodes * (nodes * 5e-6 + entries * 4 * PAIR_SECONDS) + 3e-5 * self.sites.size

    def _union(self, sides: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The tiles of this size that the sites' boxes touch, and a test for (N, axes) places in those boxes."""
        axes = [(axis - low) / side for axis, low, side in zip(self.sites.coordinates, self.origin, sides, strict=True)]
        axes[0] = axes[0] - 0.5
        if self.sites.is_grid:
            lines = [np.unique(np.floor(axis - 0.5)[:, None] + [0, 1]) for axis in axes]

            def on_grid(places: Array) -> Array:
                bounds = zip(axes, (places / sides).T, strict=True)
                return np.all([np.searchsorted(a, x - 0.5) < np.searchsorted(a, x + 0.5) for a, x in bounds], axis=0)

            return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(sides)), on_grid
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        centres = np.stack(axes, axis=1)
        tree, steps = KDTree(centres), np.indices((2,) * len(sides)).reshape(len(sides), -1).T
        tiles = (np.unique(np.floor(centres - 0.5), axis=0)[:, None] + steps).reshape(-1, len(sides))

        def near_points(places: Array) -> Array:
            scaled = places / sides
            inside = ((scaled > centres.min(axis=0) - 0.5) & (scaled < centres.max(axis=0) + 0.5)).all(axis=1)
            inside[inside] = np.isfinite(tree.query(scaled[inside], p=np.inf, distance_upper_bound=0.5)[0])
            return inside

        return np.unique(tiles, axis=0), near_points

    def nodes(self, count: float) -> tuple[Array, Array]:
        """(axes, N) places from the origin, sorted by time, and their measures."""
        places, measures, inner = [], [], None
        for sides, weight in self.shells:
            budget.checkpoint()
            tiles, covers = self._union(sides)
            budget.require("the cloud of nodes", floats=4 * len(sides) * count * weight * self._boxes_covered(sides))
            unit = lattice(max(13, round(count * weight)), len(sides)).T
            kept = []
            for some in np.array_split(tiles, 1 + len(tiles) * len(unit) // 2**20):
                nodes = (some[:, None] + unit).reshape(-1, len(sides)) * sides
                nodes = nodes[covers(nodes)]
                nodes = nodes if self.excluded is None else nodes[~self.excluded.holds(tuple((nodes + self.origin).T))]
                kept.append(nodes if inner is None else nodes[~inner(nodes)])
            places.append(np.concatenate(kept))
            measures.append(np.full(len(places[-1]), np.prod(sides) / len(unit)))
            inner = covers
        place, measure = np.concatenate([np.zeros((0, len(self.origin))), *places]), np.concatenate([[], *measures])
        measure *= np.nan_to_num(self.field.activity(place[:, 0] + self.origin[0]), posinf=0.0).clip(0)
        order = np.flatnonzero(measure > 0)
        order = order[np.argsort(place[order, 0])]
        return place[order].T.copy(), measure[order]

    def scheme(self, count: float) -> SparseScheme:
        budget.require("the cloud of nodes", floats=count * (20 * self._sizes[0] + 3 * self._sizes[1]))
        return self._scheme_on(*self.nodes(count))

    def _scheme_on(self, place: Array, measure: Array) -> SparseScheme:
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
        field, points, lengths = self.field, self.sites.points, np.diff(integrand.indptr)
        wanted = absolute_integrals(field, points)
        if field.shape.is_constant:
            measure *= wanted.sum() / (abs(integrand) @ measure).sum() if len(measure) else 1.0
            return
        squares = field.overlap(points, points, 1e-8) if field.has_covariance else None
        for site in np.flatnonzero(lengths):
            row = slice(*integrand.indptr[site : site + 2])
            sizes, masses = np.abs(integrand.data[row]), measure[integrand.indices[row]]
            factors = np.ones(len(sizes))
            if squares is not None:
                # The sparse outer shells carry the error of the mean; tilting them spares the variance.
                first, second = masses * sizes / (masses @ sizes), masses * sizes**2 / (masses @ sizes**2)
                faint = 1 / (1 + 4 * sizes / (first @ sizes))
                gap = np.log(wanted[site] / (masses @ sizes)) - np.log(squares[site] / (masses @ sizes**2)) / 2
                leverage = (first - second) @ faint
                factors = np.exp(tilt(gap, leverage) * faint)
            integrand.data[row] *= factors * np.nan_to_num(wanted[site] / (masses @ (sizes * factors)), nan=1.0).clip(
                0.2, 5
            )

    def build(self) -> SparseScheme | None:
        audit = Audit(self.field, self.sites, lambda: scattered_pairs(self.field, self.sites), self.tolerance)

        def schemes() -> Iterator[SparseScheme]:
            count = self.expected_nodes
            while True:
                scheme = self.scheme(count)
                yield scheme
                if count > self.most_nodes / 1.5:
                    return
                count = min(count * float(np.clip(1.3 * scheme.error / self.tolerance, 1.6, 8)), self.most_nodes)

        slabs = Slabs(self.field, self.sites, self.tolerance)
        even = audit.best((self._scheme_on(*nodes) for nodes in slabs.trials(_MOST_ENTRIES)), patience=2)
        if even is not None and even.error <= 3 * self.tolerance:
            return even
        return min(filter(None, (even, audit.best(schemes()))), key=lambda scheme: scheme.error)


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
        leaf = extent * min(1, _LEAF / sites.size) ** (1 / max(1, int(np.count_nonzero(extent))))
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
