"""Fields at any sites: a cloud of nodes, dense near the sites and thin far from them."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.audit import SiteAudit, needed_nodes
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.fields.matching import Matching
from ambitengine.models.fields.neighbours import MOST_ENTRIES, PAIR_SECONDS, scheme_on
from ambitengine.models.fields.profile import Profile
from ambitengine.models.sites import Sites
from ambitengine.sampling.frames import Frame
from ambitengine.sampling.lattice_rules import lattice
from ambitengine.sampling.sparse import ENTRY_SECONDS, SparseScheme

_MOST_SHELLS = 100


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
        return max(min(MOST_ENTRIES / self._sizes[1], 2**22 / self._sizes[0], 2**19), 300)

    @property
    def expected_nodes(self) -> float:
        # The worst of many sites sets the error, and a sharp rim meets the seams between the lattices.
        excess = 2 if self.field.shape.half_width is None else 8
        return min(excess * needed_nodes(self.field, self.tolerance), self.most_nodes)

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

    def scheme(self, count: float, matching: Matching | None = None) -> SparseScheme:
        budget.require("the cloud of nodes", floats=count * (20 * self._sizes[0] + 3 * self._sizes[1]))
        lag, width, *_ = self.shells[-1][0]
        return scheme_on(self.field, self.sites, (lag, width / 2), self.nodes(count), matching)

    def build(self, audit: SiteAudit) -> SparseScheme | None:
        def schemes() -> Iterator[SparseScheme]:
            count = self.expected_nodes
            while True:
                scheme = self.scheme(count, audit.matching)
                yield scheme
                if count > self.most_nodes / 1.5:
                    return
                count = min(count * float(np.clip(1.3 * scheme.error / self.tolerance, 1.6, 8)), self.most_nodes)

        return audit.best(schemes())
