"""Classes of sites that share one law, so that the model is asked about one site of each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ambitengine.arrays import Array
from ambitengine.errors import Refusal
from ambitengine.inference.fitting.sample import Sample, latent_of
from ambitengine.inference.fitting.template import TREND_FIELDS, Template, objects, pointer_to
from ambitengine.models.base import Model
from ambitengine.models.modulated import ModulatedModel

REPLICATED = 30
"""With so many values at each coordinate, a few coordinates are enough."""

_MOST_PER_AXIS = {1: 24, 2: 6, 3: 4, 4: 3}
_MOST_PHASES = 168
_LEAST_POOL = 400
_MOST_WIDENING = 6
_PERIODIC_TYPES = ("cosine", "sum", "product")
_SEASONAL_FIELDS = {"activity", "level", "mean"}


@dataclass(frozen=True, eq=False)
class Classes:
    labels: Array
    """(P,) each site's class, or −1 if it has none."""
    off_centre: Array
    """(P,) how badly each site would stand for its class."""
    pooled: bool = False
    """Whether a class holds sites whose laws differ a little."""


def _cycles(template: Template, model: Model) -> tuple[list[float], bool]:
    """The periods with which the law changes in time, and whether it repeats exactly at known ones."""
    periods, repeating = [], not any(slot.field == "period" and not slot.is_trend for slot in template.slots)
    for path, part in objects(model.model_dump()):
        if path and path[0] in TREND_FIELDS and latent_of(model) is not None:
            continue
        if _SEASONAL_FIELDS.isdisjoint(path):
            repeating &= part.get("start") is None and part.get("type") != "growth"
        elif part["type"] == "cosine":
            periods.append(part["period"])
            turns = max(periods) / np.array(periods)
            if np.abs(turns - turns.round()).max() > 1e-3 and repeating:
                detail = "cycles of the noise can be fitted only if each period divides the longest; change this one"
                raise Refusal(detail, pointer_to((*path, "period")))
        repeating &= _SEASONAL_FIELDS.isdisjoint(path) or part["type"] in _PERIODIC_TYPES
    return periods, repeating


def _pools(coordinates: Array, count: int, widening: bool = False) -> Classes:
    """Of equal width, or each as wide as all before it."""
    shares = (coordinates - coordinates.min()) / np.ptp(coordinates)
    shares = (
        np.interp(shares, [0, *2.0 ** np.arange(1 - count, 1)], np.arange(count + 1)) if widening else count * shares
    )
    labels = np.minimum(shares.astype(int), count - 1)
    centres = np.bincount(labels, shares) / np.maximum(np.bincount(labels), 1)
    return Classes(labels, np.abs(shares - centres[labels]), True)


def _phases(times: Array, periods: list[float], repeating: bool, sample: Sample) -> Classes:
    fold = max(periods)
    steps = fold / sample.spacings[0]
    most = min(_MOST_PHASES, (24 if repeating else 12) * round(fold / min(periods)))
    exact = bool(sample.is_even(0) and repeating and abs(steps - round(steps)) < 1e-9 * steps and steps < 2 * most + 1)
    count = max(round(steps), 1) if exact else most
    phases = (times - times.min()) / fold * count
    labels = phases.round().astype(np.int64) % count
    if exact:
        return Classes(labels, np.zeros(len(times)))
    off = phases - phases.round()
    off = np.abs(off - (np.bincount(labels, off) / np.maximum(np.bincount(labels), 1))[labels])
    eras = _pools(times, 1 if repeating else 4)
    return Classes(labels + count * eras.labels, off + 0.2 * eras.off_centre, True)


def _chosen(places: Array, most: int) -> Classes:
    """A class for each of a few of the distinct places."""
    distinct, index = np.unique(places, return_inverse=True)
    labels = np.full(len(distinct), -1)
    kept = np.unique(np.linspace(0, len(distinct) - 1, most).round().astype(int))
    labels[kept] = np.arange(len(kept))
    return Classes(labels[index], np.zeros(len(places)))


def is_replicated(sample: Sample) -> bool:
    places = math.prod(sample.shape[axis] for axis in sample.changing) if sample.sites.is_grid else len(sample.points)
    return sample.count >= REPLICATED * places or sample.repeats >= 8


def classes_of(sample: Sample, template: Template, model: Model) -> Classes:
    size, changing = len(sample.points), sample.changing
    if changing and is_replicated(sample) and not sample.sites.is_grid:
        return _chosen(np.arange(size), 36)
    parts: list[Any] = []
    for axis in changing:
        coordinates, most = sample.points[:, axis], _MOST_PER_AXIS[len(changing)]
        periods, repeating = _cycles(template, model) if axis == 0 else ([], False)
        if periods and sample.extents[0] > 2 * max(periods):
            parts.append(_phases(coordinates, periods, repeating, sample))
        elif is_replicated(sample):
            parts.append(_chosen(coordinates, most))
        elif changing == [0] and isinstance(model, ModulatedModel) and model.activity.constant and not model.nesting:
            # Only the start makes the law change, and ever more slowly. Few large pools beat many small ones.
            count = int(np.clip(math.log2(2 * sample.count / _LEAST_POOL), 3, _MOST_WIDENING))
            parts.append(_pools(coordinates, count, widening=True))
        else:
            affordable = int((sample.count / _LEAST_POOL) ** (1 / len(changing)))
            parts.append(_pools(coordinates, min(max(affordable, 3), most)))
    labels, used = np.zeros(size, np.int64), np.ones(size, bool)
    for part in parts:
        labels, used = labels * (part.labels.max() + 1) + part.labels, used & (part.labels >= 0)
    off_centre = sum((part.off_centre for part in parts), np.zeros(size))
    return Classes(np.where(used, labels, -1), off_centre, any(part.pooled for part in parts))
