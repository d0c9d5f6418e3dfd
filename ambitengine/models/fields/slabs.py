"""Any sites under a space kernel: one even lattice of nodes, in slabs of time that end at the sites' own times.

A set begins abruptly at its site's time. With that edge between two slabs, what is left is smooth, or nearly so.
"""

import math
from functools import cached_property

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.audit import SiteAudit
from ambitengine.models.fields.neighbours import MOST_ENTRIES, PAIR_SECONDS, scheme_on
from ambitengine.sampling.lattice_rules import kronecker
from ambitengine.sampling.ranges import expand
from ambitengine.sampling.sparse import ENTRY_SECONDS, SparseScheme

_MOST_NODES = 2**21
_LONGEST_TAIL = 20


class Slabs:
    def __init__(self, audit: SiteAudit) -> None:
        field, sites, tolerance = audit.field, audit.sites, audit.tolerance
        self.audit, self.field, self.sites, self.tolerance = audit, field, sites, tolerance
        times, shape = sites.coordinates[0], field.shape
        self.reach, self.radius = field.extent(times, tolerance)
        self.bulk = field.square_profile(times).box(0.2)
        self.sides = np.array([np.ptp(axis) + 2 * self.radius for axis in sites.coordinates[1:]])
        self.start, times = times.min(), times - times.min()
        ends = times - self.reach if self.reach >= shape.last_lag else []
        self.edges = np.unique(np.concatenate([[-self.reach], times, ends]))

    @property
    def _suits(self) -> bool:
        """Even nodes are wasted on a long tail, and miss a singularity or a sharp rim."""
        shape = self.field.shape
        rimless = shape.half_width is None or (shape.is_separable and self.radius < 0.99 * shape.widest)
        compact = self.reach < _LONGEST_TAIL * self.bulk[0] and self.radius < _LONGEST_TAIL * self.bulk[1]
        return rimless and compact and bool(np.isfinite(shape.value_range).all())

    @cached_property
    def _trials(self) -> list[tuple[float, float]]:
        """The volume of a node and the length of a slab: ever less, for as long as memory allows."""
        if not self._suits or len(self.edges) > _MOST_NODES:
            return []
        dimension, (lag, radius) = len(self.sides), self.bulk
        least = max(self._seen / MOST_ENTRIES, self._whole / _MOST_NODES)
        bulk = lag * (2 * radius) ** dimension
        volume = bulk / (3**dimension / math.sqrt(4 * self.tolerance))
        if not 0 < least < volume:
            return []
        volumes = np.maximum(volume / 4.0 ** np.arange(math.ceil(math.log(3 * volume / least, 4))), least)
        return [(each, lag * (each / bulk) ** (1 / (dimension + 1)) / 2) for each in volumes]

    @property
    def _seen(self) -> float:
        return self.sites.size * self.reach * (2 * self.radius) ** len(self.sides)

    @property
    def _whole(self) -> float:
        return float(np.ptp(self.edges) * self.sides.prod())

    @property
    def applies(self) -> bool:
        return bool(self._trials)

    @property
    def path_seconds(self) -> float:
        volume = self._trials[:2][-1][0]
        return (self._whole * self.field.basis.draw_seconds(volume) + self._seen * ENTRY_SECONDS) / volume

    @property
    def setup_seconds(self) -> float:
        return 0.02 + 4 * PAIR_SECONDS * self._seen / self._trials[:2][-1][0] + self.audit.seconds

    def build(self) -> SparseScheme | None:
        box = self.reach, self.radius
        schemes = (
            scheme_on(self.field, self.sites, box, self._nodes(*trial), self.audit.matching) for trial in self._trials
        )
        return self.audit.best(schemes, patience=2)

    def _nodes(self, volume: float, step: float) -> tuple[Array, Array]:
        """(axes, N) places from the sites' lowest corner, sorted by time, and measures of at most `volume`."""
        cuts = np.ceil(np.diff(self.edges) / step).astype(np.intp)
        piece, gap = expand(0 * cuts, cuts)
        lengths = (np.diff(self.edges) / cuts)[gap]
        times = self.edges[gap] + (piece + 0.5) * lengths
        counts = np.ceil(lengths * self.sides.prod() / volume).astype(np.intp)
        budget.require("the lattice of nodes", floats=20.0 * counts.sum())
        index, slab = expand(0 * counts, counts)
        # Each slab's nodes are shifted, so that the slabs do not all err alike.
        unit = [(index + kronecker(len(counts), 2)[1, slab]) / counts[slab]]
        unit += list(kronecker(len(slab), len(self.sides))[1:]) if len(self.sides) > 1 else []
        density = np.nan_to_num(self.field.activity(times + self.start), posinf=0.0).clip(0)
        measure = (density * lengths * self.sides.prod() / counts)[slab]
        place = np.vstack([times[slab], np.array(unit) * self.sides[:, None] - self.radius])
        return place[:, measure > 0], measure[measure > 0]
