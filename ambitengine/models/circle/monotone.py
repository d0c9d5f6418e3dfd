"""Where functions turn, and where they cross a level in between."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.functions import Function

Curves = Callable[[Array, Array], Array]
"""(which curve, argument) → value."""

_ROUNDS = 150
_ZOOMS = 12
_SAMPLES_PER_PERIOD = 16


def turns(curves: Curves, grid: Array) -> Array:
    """The local extremes of the curves that are sampled on the rows of `grid`, padded with each row's last argument."""
    values = curves(np.arange(len(grid))[:, None], grid)
    change = np.diff(values, axis=1)
    slope = np.sign(np.nan_to_num(change)) * ~(np.abs(change) < 1e-14 * np.abs(values[:, 1:]))
    latest = np.maximum.accumulate((slope != 0) * np.arange(slope.shape[1]), axis=1)
    row, column = np.nonzero(np.take_along_axis(slope, latest, 1)[:, :-1] * slope[:, 1:] < 0)
    low, high, falling = grid[row, latest[row, column]], grid[row, column + 2], slope[row, column + 1, None]
    each = np.arange(len(row))
    for _ in range(_ZOOMS if len(row) else 0):
        tried = np.linspace(low, high, 17, axis=1)
        best = np.argmin(falling * curves(row[:, None], tried), axis=1).clip(1, 15)
        low, high = tried[each, best - 1], tried[each, best + 1]
    rank = each - np.searchsorted(row, row)
    found = grid[:, -1:].repeat(rank.max(initial=-1) + 1, axis=1)
    found[row, rank] = (low + high) / 2
    return found


def at_least(curves: Curves, level: Array, low: Array, high: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
    """The part of each [low, high] where a monotone curve, with the values `ends` there, is at `level` or above."""
    starts, finishes = ends[0] >= level, ends[1] >= level
    root = np.array(high, float)
    rows = np.flatnonzero(starts != finishes)
    left, right, left_gap, right_gap = low[rows], high[rows], (ends[0] - level)[rows], (ends[1] - level)[rows]
    # False position with the Illinois rule, which is exact at once on a straight line; then bisection by turns.
    for round_number in range(_ROUNDS):
        if not len(rows):
            break
        share = right_gap / (right_gap - left_gap)
        share = np.where((share > 0) & (share < 1) & (round_number < 12 or round_number % 2 == 1), share, 0.5)
        root[rows] = trial = right + share * (left - right)
        gap = curves(rows, trial) - level[rows]
        crossed = (gap >= 0) != (right_gap >= 0)
        left, left_gap = np.where(crossed, right, left), np.where(crossed, right_gap, left_gap / 2)
        going = (np.abs(gap) > 1e-13 * np.abs(level[rows])) & (np.abs(trial - left) > 1e-14 * np.abs(trial))
        rows, left, right, left_gap, right_gap = (part[going] for part in (rows, left, trial, left_gap, gap))
    return np.where(starts, low, root), np.where(finishes, high, root)


def sample_points(function: Function, horizon: float) -> Array:
    """Arguments from 0 to `horizon` that show every turn of the function."""
    if function.constant is not None:
        return np.array([0.0, horizon])
    count = 64 + _SAMPLES_PER_PERIOD * horizon / min(function.periods, default=np.inf)
    budget.require("following this many periods", seconds=count * 2e-6, floats=40 * count)
    return np.union1d(function.probes(0, horizon), np.linspace(0, horizon, round(count)))


@dataclass(frozen=True, eq=False)
class Stretches:
    """A curve on [0, horizon], cut where it turns."""

    curve: Callable[[Array], Array]
    edges: Array

    @classmethod
    def of(cls, curve: Callable[[Array], Array], grid: Array) -> Self:
        return cls(curve, np.union1d(grid[[0, -1]], turns(lambda _, u: curve(u), grid[None])))

    def crossings(self, level: float) -> Array:
        """The edges, and where the curve passes `level`."""
        low, high, values = self.edges[:-1], self.edges[1:], self.curve(self.edges)
        ends = at_least(lambda _, u: self.curve(u), np.full(len(low), level), low, high, (values[:-1], values[1:]))
        return np.union1d(self.edges, ends)
