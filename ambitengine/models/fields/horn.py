"""Sites that lie close together beside their ambit sets: one lattice, stretched over the union of the sets.

It widens and thins smoothly into the past, so it has none of the seams at which nested lattices err.
"""

import math

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.sites import Sites
from ambitengine.sampling.lattice_rules import kronecker

_RUNGS = 512
_GRADING = 0.55


class Horn:
    """Slabs of time, from the latest site back. Each is a box in space with its own density of nodes."""

    def __init__(self, field: FieldGeometry, sites: Sites, tolerance: float, margins: Array) -> None:
        """Other nodes take care of what is within `margins` of a site on every axis."""
        self.field, shape = field, field.shape
        self.extent = np.array([np.ptp(axis) for axis in sites.coordinates])
        reach, radius = field.extent(sites.coordinates[0], tolerance)
        lags = np.geomspace(min(margins[0], reach) / 16, reach, _RUNGS)
        radii = np.minimum(shape.radius(lags), radius)
        density = self._density(lags, radii) * ((lags >= min(margins[0], reach)) | (radii > margins[1:].min()))
        self.ages = np.concatenate([np.linspace(0, self.extent[0], _RUNGS // 4), self.extent[0] + lags])
        youngest, oldest = np.searchsorted(lags, [self.ages[:-1] - self.extent[0], self.ages[1:]]).clip(0, _RUNGS - 2)
        self.sides = self.extent[1:, None] + 2 * np.maximum.accumulate(radii)[oldest + 1]
        self.density = np.maximum.accumulate(density[::-1])[::-1][youngest]
        self.passed = np.append(0, np.cumsum(self.density * np.diff(self.ages) * self.sides.prod(axis=0)))

    @staticmethod
    def suits(field: FieldGeometry, sites: Sites) -> bool:
        lag, radius = field.profile(sites.coordinates[0]).box(0.01)
        times, *places = (np.ptp(axis) for axis in sites.coordinates)
        return field.activity.constant is not None and times <= lag and max(places) <= 2 * radius

    def _density(self, lags: Array, radii: Array) -> Array:
        """Of the nodes at each lag, for one node in the box of a single set. It evens out the octaves' errors."""
        shape, powers = self.field.shape, self.field.powers
        volumes = lags * (2 * radii) ** shape.dimension
        sizes = np.abs(shape.kernel(lags))
        squares, tails = ((sizes / sizes.max()) ** power * volumes for power in (min(2, max(powers)), min(powers)))
        nodes = np.maximum(squares / squares.sum(), 0.03 * tails / tails.sum()) ** _GRADING
        return np.nan_to_num(nodes / (nodes.sum() * math.log(lags[1] / lags[0]) * volumes), posinf=0.0)

    @property
    def sets(self) -> float:
        """How many single sets' worth of nodes it has."""
        return float(self.passed[-1])

    def nodes(self, count: float) -> tuple[Array, Array]:
        """(axes, N) places from the sites' lowest corner, sorted by time, and their measures."""
        total = math.ceil(count * self.sets)
        budget.require("the lattice of nodes", floats=6.0 * len(self.extent) * total)
        unit = kronecker(total, len(self.extent))
        passed = (1 - unit[0]) * self.sets
        slab = np.searchsorted(self.passed, passed) - 1
        times = self.extent[0] - np.interp(passed, self.passed, self.ages)
        places = self.extent[1:, None] / 2 + (unit[1:] - 0.5) * self.sides[:, slab]
        return np.vstack([times, places]), (self.field.activity.constant or 0) * self.sets / total / self.density[slab]
