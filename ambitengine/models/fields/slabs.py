"""Any sites under a space kernel: one even lattice of nodes, in slabs of time that end at the sites' own times.

A set begins abruptly at its site's time. With that edge between two slabs, what is left is smooth, or nearly so.
"""

import math
from collections.abc import Iterator

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.sites import Sites
from ambitengine.sampling.lattice_rules import kronecker
from ambitengine.sampling.ranges import expand

_MOST_NODES = 2**21
_LONGEST_TAIL = 20


class Slabs:
    def __init__(self, field: FieldGeometry, sites: Sites, tolerance: float) -> None:
        self.field, self.sites, self.tolerance = field, sites, tolerance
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

    def trials(self, most_entries: float) -> Iterator[tuple[Array, Array]]:
        """Ever more nodes, for as long as memory allows."""
        if not self._suits:
            return
        dimension, (lag, radius) = len(self.sides), self.bulk
        seen = self.sites.size * self.reach * (2 * self.radius) ** dimension
        least = max(seen / most_entries, np.ptp(self.edges) * self.sides.prod() / _MOST_NODES)
        bulk = lag * (2 * radius) ** dimension
        volume = bulk / (3**dimension / math.sqrt(4 * self.tolerance))
        if not (0 < least < volume and len(self.edges) < _MOST_NODES):
            return
        while volume > least / 3:
            volume = max(volume, least)
            yield self._nodes(volume, lag * (volume / bulk) ** (1 / (dimension + 1)) / 2)
            volume /= 4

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
