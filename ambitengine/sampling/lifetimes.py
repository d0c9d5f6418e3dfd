"""A stationary trawl process with a constant kernel and finitely many jumps, on an even grid. Exact, O(n + jumps).

Only the number of steps that a jump is seen for matters then, and its law is a table of the areas that sets share.
"""

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.bases import Jumps
from ambitengine.sampling.ranges import add_to_ranges
from ambitengine.sampling.sampler import Sampler

_STEP_SECONDS = 2.5e-8
_JUMP_SECONDS = 5e-8
_WORK_PER_TILE = 2**15
_GUIDES = 2**12


class _Steps:
    """A whole number from 1 with P(it is above k) = survival[k], by inversion through a guide table."""

    def __init__(self, survival: Array) -> None:
        self.below = 1 - np.minimum.accumulate(survival / survival[0]) if survival[0] > 0 else np.zeros(1)
        self.guide = np.searchsorted(self.below, np.arange(_GUIDES + 1) / _GUIDES, side="right")
        self.is_split = np.diff(self.guide) > 0

    def draw(self, rng: Rng, count: int) -> Array:
        chance = rng.random(count)
        cell = (chance * _GUIDES).astype(np.intp)
        steps, unsure = self.guide[cell], np.flatnonzero(self.is_split[cell])
        steps[unsure] = np.searchsorted(self.below, chance[unsure], side="right")
        return steps


class Lifetimes(Sampler):
    """`shared[k]` is the area that two sets k steps apart have in common, for k up to the number of times."""

    method = "shot_noise"
    exact = True

    def __init__(self, jumps: Jumps, shared: Array) -> None:
        self.jumps, self.count = jumps, len(shared) - 1
        strips = np.maximum(-np.diff(shared), 0)
        self.at_start, self.each_step = jumps.rate * float(shared[0]), jumps.rate * float(strips[0])
        self.residual, self.life = _Steps(shared[:-1]), _Steps(strips)
        self.work = self.count * (1 + self.each_step) + self.at_start
        self.seconds = self.path_seconds(jumps, self.count, float(shared[0]), float(strips[0]))
        self.floats = self.count + 8 * self.at_start

    @staticmethod
    def path_seconds(jumps: Jumps, count: int, area: float, strip: float) -> float:
        return count * _STEP_SECONDS + jumps.rate * (area + count * strip) * _JUMP_SECONDS

    def draw(self, rng: Rng, paths: int) -> Array:
        values = np.empty((paths, self.count))
        rows = max(1, int(_WORK_PER_TILE / self.work))
        for first in range(0, paths, rows):
            self._fill(rng, values[first : first + rows])
        return values

    def _fill(self, rng: Rng, values: Array) -> None:
        """Tile by tile, so that the jumps in hand stay in the cache. `left` counts the steps of those carried on."""
        paths = len(values)
        tile = max(1, int(self.count * max(_WORK_PER_TILE, 2 * self.at_start) / self.work))
        path = np.repeat(np.arange(paths), rng.poisson(self.at_start, paths))
        left, sizes = self.residual.draw(rng, len(path)), self.jumps.draw(rng, len(path))
        for first in range(0, self.count, tile):
            budget.checkpoint()
            width = min(tile, self.count - first)
            unborn = int(first == 0)
            fresh = np.repeat(np.arange(paths), rng.poisson(self.each_step * (width - unborn), paths))
            born = rng.integers(unborn, max(width, unborn + 1), len(fresh))
            stop = np.concatenate([left, born + self.life.draw(rng, len(fresh))])
            born = np.concatenate([np.zeros(len(path), np.intp), born])
            path, sizes = np.concatenate([path, fresh]), np.concatenate([sizes, self.jumps.draw(rng, len(fresh))])
            row = path * width
            summed = add_to_ranges(row + born, row + np.minimum(stop, width), sizes, paths * width)
            values[:, first : first + width] = summed.reshape(paths, width)
            alive = np.flatnonzero(stop > width)
            path, left, sizes = path[alive], stop[alive] - width, sizes[alive]
