"""Costly integrals over a curve's ambit sets at every site of a large grid, from their values at few."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from ambitengine.arrays import Array
from ambitengine.models.curves.law import CurveLaw
from ambitengine.models.sites import Sites
from ambitengine.numerics.interpolation import at_many
from ambitengine.sampling.curve_lattice import PlainLattice, Steps
from ambitengine.sampling.curve_nodes import Curve
from ambitengine.sampling.curve_sums import chunks

FEW_SITES = 500
_FEW_DATES = 1000


@dataclass(frozen=True, eq=False)
class RollingGrid(Sites):
    """A grid of a curve that only rolls down. An integral there is Φ(t + x) − Φ(start + x), so one axis is enough."""

    start: float
    knots: tuple[float, ...]
    """Of the kernel."""

    def tabulate(
        self,
        function: Callable[[Array], Array],
        constant_along: Collection[int],
        breaks: Array | None = None,
        tolerance: float = 1e-12,
    ) -> Array:
        times, x = self.coordinates
        early, ahead = int(np.searchsorted(times, self.start, side="right")), x - x[0]
        table = np.zeros(self.shape)
        if early == len(times):
            return table
        dates, index = _sums(times[early:], ahead, self.steps)
        dates, order = np.unique(np.concatenate([self.start + ahead, dates]), return_inverse=True)

        def accumulated(ends: Array) -> Array:
            """Φ, piece by piece: only the first piece can be singular, and each is itself a site's integral."""
            distinct, place = np.unique(np.append(self.start, ends), return_inverse=True)
            pieces = np.column_stack([self.start + np.diff(distinct), x[0] + (distinct[:-1] - self.start)])
            return np.append(0, np.cumsum(function(pieces) if len(pieces) else []))[place[1:]]

        kinks = self.start - x[0] + np.array(self.knots)
        values = (accumulated(dates) if len(dates) <= _FEW_DATES else at_many(accumulated, dates, tolerance, kinks))[
            order
        ]
        table[early:] = values[len(x) :][index] - values[: len(x)]
        return table


def _sums(times: Array, ahead: Array, steps: tuple[float | None, ...]) -> tuple[Array, Array]:
    """The values of time + ahead, few if the steps are commensurate, and the index of each pair's among them."""
    size = len(times) * len(ahead)
    if steps[0] and steps[1]:
        ratio = Fraction(steps[1] / steps[0]).limit_denominator(64)
        count = (len(times) - 1) * ratio.denominator + (len(ahead) - 1) * ratio.numerator + 1
        if count <= size and math.isclose(ratio, steps[1] / steps[0], rel_tol=1e-14):
            index = ratio.denominator * np.arange(len(times))[:, None] + ratio.numerator * np.arange(len(ahead))
            return times[0] + steps[0] / ratio.denominator * np.arange(count), index
    return (times[:, None] + ahead).ravel(), np.arange(size).reshape(len(times), -1)


def for_tables(law: CurveLaw, sites: Sites) -> Sites:
    """The same sites, with the fastest way to tabulate an integral over this law's ambit sets."""
    if law.rolls and law.start > -math.inf and sites.is_grid and sites.size > FEW_SITES:
        return RollingGrid(sites.coordinates, True, sites.steps, law.start, law.kernel.knots)
    return sites


def lattice_overlaps(curve: Curve, precision: float) -> dict[tuple[int, int], Array]:
    """∫ a·a′ between neighbours at evenly spaced times, by a fine rule that all of them share."""
    steps, (times, columns) = Steps.of(curve, precision), curve.shape
    tables = {(0, 0): np.empty((times, columns)), (0, 1): np.empty((times, columns - 1))}
    tables[1, 0] = np.empty((times - 1, columns))
    for some in chunks(columns, (len(steps.offsets) * steps.count + len(steps.past_lags) * times) / 8):
        wider = slice(some.start, some.stop + 1)
        lattice = PlainLattice(replace(steps, curve=replace(curve, maturities=curve.maturities[wider])))
        for (rows, across), table in tables.items():
            table[:, some if across else wider] = lattice.neighbours(rows, across)
    return tables


def neighbour_overlaps(law: CurveLaw, sites: Sites, tolerance: float, rows: int, across: int) -> Array:
    """∫ f·f′ between each site of a grid and the one `rows` times and `across` maturities on."""
    (times, x), moves = sites.coordinates, (rows, across)
    shifts = [step if move else 0.0 for step, move in zip(sites.steps, moves, strict=True)]
    if shifts[0] is not None and shifts[1] is not None:
        earlier = for_tables(law, Sites((times[: len(times) - rows], x[: len(x) - across]), True, sites.steps))
        shift = np.array(shifts)
        return earlier.tabulate(lambda at: law.overlap(at, at + shift), law.stationary_axes, law.kinks, tolerance)
    uneven = sites.coordinates[across]
    other, breaks = sites.coordinates[1 - across], law.kinks if across else None
    if across and law.stationary_axes:
        other = other[:1]
    table = at_many(partial(_across_gaps, law, uneven, across), other, tolerance, breaks)
    return table if across else table.T


def _across_gaps(law: CurveLaw, uneven: Array, axis: int, other: Array) -> Array:
    """(other, gaps) overlaps between neighbours on an uneven axis, at these coordinates on the other."""
    points = np.empty((len(other), len(uneven), 2))
    points[:, :, axis], points[:, :, 1 - axis] = uneven, other[:, None]
    return law.overlap(points[:, :-1].reshape(-1, 2), points[:, 1:].reshape(-1, 2)).reshape(len(other), -1)
