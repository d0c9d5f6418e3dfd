"""Which parameters the data can tell apart, and the sandwich covariance of their estimates."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ambitengine import budget
from ambitengine.analysis.simulation import plan
from ambitengine.arrays import Array
from ambitengine.errors import NoFormula, Refusal
from ambitengine.inference.fitting.classes import REPLICATED
from ambitengine.inference.fitting.pairs import SecondOrder
from ambitengine.inference.fitting.sample import Sample, unlinked
from ambitengine.inference.fitting.search import Estimator, Search, Solution
from ambitengine.models.base import Model

_SINGULAR = 2e-5
_REPLICAS = 64
_LEAST_REPLICAS = 24


def confounded(curvature: Array, threshold: float = _SINGULAR) -> Array:
    """Which coordinates take part in a change that leaves the criterion as it is."""
    sizes = np.sqrt(np.maximum(np.diag(curvature), 0))
    idle = ~(sizes > 1e-5)
    live = np.flatnonzero(~idle)
    values, vectors = np.linalg.eigh(curvature[np.ix_(live, live)] / np.outer(sizes[live], sizes[live]))
    idle[live] = np.linalg.norm(vectors[:, values < threshold**2], axis=1) > 1e-3
    return idle


def unidentified(search: Search, point: Array, prediction: Array) -> Array:
    """`confounded` at a point. Central differences are paid for only if forward ones leave a doubt."""
    for central in (False, True):
        curvature = search.criterion.linearise(prediction, search.slopes(point, prediction, central))[1]
        found = confounded(np.nan_to_num(curvature), _SINGULAR if central else 1e-3)
        if not found.any():
            break
    return found


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Array
    """Of the coordinates, with zeros for those that are not `determined`."""
    determined: Array
    method: str
    notes: tuple[str, ...] = ()


def _independent_blocks(sample: Sample, model: Model) -> int | None:
    """The most blocks that the model makes nearly independent, if they are enough."""
    if sample.repeats >= REPLICATED:
        return sample.repeats
    # The correlation does not show the memory of a volatility.
    for count in (32,) if model.nesting else (128, 64, 32):
        pieces = sample.tiles(count)
        cut = np.flatnonzero(pieces > 1)
        if pieces.prod() * sample.repeats < count:
            continue
        lags = np.diag(sample.extents / pieces)[cut]
        middle = (sample.points.min(axis=0) + sample.points.max(axis=0)) / 2
        first, second = np.tile(middle, (2 * len(cut), 1)), middle + np.concatenate([lags / 8, lags])
        if model.counts_cells:
            first, second = (_corners(sample, each) for each in (first, second))
        try:
            _, _, one, other, covariance = SecondOrder(sample, np.array([first, second])).of(model)
        except NoFormula:
            return None
        if (np.abs(covariance) / np.sqrt(one) / np.sqrt(other) < np.repeat([0.05, 3e-4], len(cut))).all():
            return count
    return None


def _corners(sample: Sample, points: Array) -> Array:
    edges = sample.sites.coordinates
    return np.column_stack(
        [edges[a][:-1].take(np.searchsorted(edges[a], points[:, a]), mode="clip") for a in sample.axes]
    )


def _simulated_gradients(estimator: Estimator, solution: Solution, sample: Sample, model: Model) -> Array | None:
    """The gradient on data sets drawn from the fitted model, with the same gaps. None if they would take too long."""
    allowed, rows = 3 + 3e-5 * sample.values.size, sample.repeats
    grid = dict(zip(sample.names, sample.sites.coordinates, strict=True)) if sample.sites.is_grid else None
    try:
        # A limit of its own, so that the choice does not depend on the caller's.
        with replace(budget.current(), seconds=allowed, on_progress=None).applied():
            planned = plan(model, grid=grid, points=None if grid else sample.points, paths=_LEAST_REPLICAS * rows)
        count = int(np.clip(allowed / 3 / (planned.seconds_per_path * rows), _LEAST_REPLICAS, _REPLICAS))
        batch, gradients = max(1, 2**21 // sample.values.size), []
        for first in range(0, count, batch):
            drawn = planned.draw(0, min(batch, count - first) * rows, first * rows).reshape(-1, *sample.values.shape)
            for values in np.where(sample.known, unlinked(model, drawn), np.nan):
                budget.checkpoint()
                gradients.append(estimator.gradient_on(solution.prediction, solution.slopes, values))
    except (Refusal, NoFormula):
        return None
    finite = np.array(gradients)[np.isfinite(gradients).all(axis=1)]
    return finite if len(finite) >= 0.8 * count else None


def uncertainty_of(estimator: Estimator, solution: Solution, sample: Sample, model: Model) -> Uncertainty:
    """From blocks of the data where they are independent, which holds even if the model is wrong.

    Otherwise each standard error is the larger of that and a parametric bootstrap's, which sees long memory.
    """
    curvature = estimator.linearise(solution.prediction, solution.slopes)[1]
    determined = ~solution.pinned
    determined[determined] = ~confounded(curvature[np.ix_(determined, determined)], 1e-6)
    inverse, kept = np.zeros(curvature.shape), np.ix_(determined, determined)
    sizes = np.sqrt(np.outer(np.diag(curvature), np.diag(curvature)))[kept]
    inverse[kept] = np.linalg.inv(curvature[kept] / sizes) / sizes

    count = _independent_blocks(sample, model)
    shifts = estimator.scores(solution.prediction, solution.slopes, sample.blocks(count or 32)) @ inverse
    covariance = shifts.T @ shifts * len(shifts) / max(len(shifts) - 1, 1)
    if count is not None:
        return Uncertainty(covariance, determined, "repeats" if sample.repeats >= REPLICATED else "blocks")
    gradients = _simulated_gradients(estimator, solution, sample, model)
    if gradients is None:
        note = (
            "The standard errors may be too small: they come from blocks of the data that are not known to be "
            "independent, since the fitted model could not be simulated cheaply enough."
        )
        return Uncertainty(covariance, determined, "blocks", (note,))
    shifts = gradients @ inverse / math.sqrt(len(gradients))
    simulated = shifts.T @ shifts
    return Uncertainty(simulated + np.diag(np.diag(covariance - simulated).clip(0)), determined, "simulation")
