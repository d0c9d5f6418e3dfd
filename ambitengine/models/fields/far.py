"""The noise beyond a grid's box of cells: the far past, slow tails in space, and sets much larger than the grid."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from itertools import product
from operator import add

import numpy as np
from scipy.sparse import csr_array, vstack

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.audit import needed_nodes
from ambitengine.models.fields.cloud import Cloud
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.sites import Sites
from ambitengine.sampling.sparse import ENTRY_SECONDS
from ambitengine.sampling.stencils import FarField, Frame, shifted_views

_MOST_RUNS = 1.5e7
_FEW_KNOTS = 16
_MOST_KNOTS = 1024


def far_field(field: FieldGeometry, sites: Sites, frame: Frame, tolerance: float, fineness: float) -> FarField | None:
    count = needed_nodes(field, tolerance) * fineness
    if not field.shape.is_flat_in_space:
        return _interpolated(field, sites, frame, tolerance, count)
    cloud, lines = Cloud(field, sites, tolerance, frame), sites.size // sites.shape[-1]
    place, measure = cloud.nodes(min(count, 2**18))
    if len(measure) * lines > _MOST_RUNS:
        place, measure = cloud.nodes(min(count, 2**18) * _MOST_RUNS / (len(measure) * lines))
    return _by_runs(field, sites, cloud.origin, place, measure) if len(measure) else None


def _by_runs(field: FieldGeometry, sites: Sites, origin: Array, place: Array, measure: Array) -> FarField:
    """Without a space kernel, a node adds one value to a run of sites on each line along the last axis."""
    shape, counts = field.shape, sites.shape
    times, *between, along = (axis - low for axis, low in zip(sites.coordinates, origin, strict=True))
    budget.require("the far noise", floats=6.0 * len(measure) * sites.size / counts[-1])

    def runs(index: Sequence[int]) -> tuple[Array, Array, Array, Array]:
        """The nodes that a line sees, with the ends of their runs and their values."""
        lags, radii = at_time(index[0])
        aside = sum((axis[i] - row) ** 2 for axis, i, row in zip(between, index[1:], place[1:], strict=False))
        squares = radii**2 - aside
        near = np.flatnonzero(squares > outside)
        chords, centres = np.sqrt(squares[near]), place[-1, near]
        first, stop = np.searchsorted(along, centres - chords, "right"), np.searchsorted(along, centres + chords)
        near, first, stop = (each[first < stop].astype(np.int32) for each in (near, first, stop))
        factor = shape.space_kernel.constant or 0
        return near, first, stop, np.ones(len(near)) if shape.is_constant else shape.kernel(lags[near]) * factor

    @lru_cache(maxsize=1)
    def at_time(row: int) -> tuple[Array, Array]:
        lags = times[row] - place[0]
        return lags, shape.radius(lags)

    outside = np.maximum(along[0] - place[-1], place[-1] - along[-1]).clip(0) ** 2
    lines, blocks = {}, []
    for index in np.ndindex(counts[:-1]):
        budget.checkpoint()
        near, first, stop, weights = lines[index] = runs(index)
        closes = stop < counts[-1]
        entries = np.append(first, stop[closes]), np.append(near, near[closes])
        blocks.append(csr_array((np.append(weights, -weights[closes]), entries), (counts[-1], len(measure))))
    changes = vstack(blocks, "csr")

    def integrand(site: Sequence[int]) -> Array:
        lags, *gaps = (axis[i] - row for axis, i, row in zip((times, *between, along), site, place, strict=True))
        distances = np.sqrt(sum(gap * gap for gap in gaps))
        return 1.0 * shape.covers(lags, distances) if shape.is_constant else shape.value(lags, distances)

    @cache
    def products(lag: tuple[int, ...]) -> Array:
        found = np.empty(np.subtract(counts, lag))
        for index in np.ndindex(found.shape[:-1]):
            budget.checkpoint()
            ours, theirs = lines[index], lines[tuple(map(add, index, lag))]
            slot = np.full(len(measure), -1)
            slot[theirs[0]] = np.arange(len(theirs[0]))
            slot = slot[ours[0]]
            near, first, stop, weights = (each[slot >= 0] for each in ours)
            slot = slot[slot >= 0]
            first, stop = np.maximum(first, theirs[1][slot] - lag[-1]), np.minimum(stop, theirs[2][slot] - lag[-1])
            amounts = (first < stop) * measure[near] * weights * theirs[3][slot]
            opened, closed = (np.bincount(ends, amounts, counts[-1] + 1) for ends in (first, stop))
            found[index] = np.cumsum(opened - closed)[: found.shape[-1]]
        return found

    return FarField(
        measure,
        tuple(place + origin[:, None]),
        lambda noise: (changes @ noise.T).T.reshape(len(noise), *counts).cumsum(axis=-1),
        integrand,
        products,
        changes.nnz * 2 * ENTRY_SECONDS,
    )


def _knots(field: FieldGeometry, sites: Sites) -> list[Array]:
    """Indices on each axis: enough to follow the space kernel, and in time all, if the set has a sudden end."""
    radius = field.profile(sites.coordinates[0]).box(0.25)[1]
    times = sites.shape[0] if field.shape.last_lag < math.inf else _FEW_KNOTS
    wanted = [times, *(max(_FEW_KNOTS, 6 * np.ptp(axis) / radius) for axis in sites.coordinates[1:])]
    counts = np.minimum(wanted, sites.shape).astype(float)
    counts *= min(1.0, _MOST_KNOTS / math.prod(counts)) ** (1 / np.count_nonzero(counts > 1))
    return [
        np.unique(np.linspace(0, size - 1, max(2, round(count))).round().astype(int))
        for size, count in zip(sites.shape, counts, strict=True)
    ]


def _interpolated(field: FieldGeometry, sites: Sites, frame: Frame, tolerance: float, count: float) -> FarField | None:
    """With a space kernel the effect is smooth, so it is found on a coarser grid."""
    knots = _knots(field, sites)
    coarse = Sites.grid(*(axis[indices] for axis, indices in zip(sites.coordinates, knots, strict=True)))
    cloud = Cloud(field, coarse, tolerance, frame)
    scheme = cloud.scheme(min(count, cloud.most_nodes))
    if not len(scheme.measure):
        return None
    budget.require("the far noise", floats=3.0 * np.dot(sites.shape, coarse.shape))
    mixtures = []
    for indices, size in zip(knots, sites.shape, strict=True):
        position = np.interp(np.arange(size), indices, np.arange(len(indices)))
        mixtures.append(np.maximum(1 - np.abs(position[:, None] - np.arange(len(indices))), 0))

    def spread(noise: Array) -> Array:
        values = scheme.apply(noise).reshape(len(noise), *coarse.shape)
        return reduce(lambda known, weights: np.tensordot(known, weights, (1, 1)), mixtures, values)

    def integrand(site: Sequence[int]) -> Array:
        weights = reduce(np.multiply.outer, (each[index] for each, index in zip(mixtures, site, strict=True))).ravel()
        rows = np.flatnonzero(weights)
        return weights[rows] @ (scheme.integrand[rows] if scheme.dense is None else scheme.dense[rows])

    @cache
    def between_knots(shift: tuple[int, ...]) -> Array:
        """The covariance of each knot with the one at this shift; where there is none, it has no weight."""
        axes = tuple(range(len(shift)))
        if shift < (0,) * len(shift):
            return np.roll(between_knots(tuple(-each for each in shift)), np.negative(shift), axes)
        index = np.arange(coarse.size).reshape(coarse.shape)
        return scheme.covariance(index.ravel(), np.roll(index, np.negative(shift), axes).ravel()).reshape(coarse.shape)

    @cache
    def products(lag: tuple[int, ...]) -> Array:
        total = np.zeros(np.subtract(sites.shape, lag))
        for shift in product((-1, 0, 1), repeat=len(lag)):
            weights = [
                each[ours] * np.pad(each[theirs], ((0, 0), (1, 1)))[:, 1 + by :][:, : each.shape[1]]
                for each, ours, theirs, by in zip(mixtures, *shifted_views(lag), shift, strict=True)
            ]
            if all(each.any() for each in weights):
                total += reduce(lambda known, each: np.tensordot(known, each, (0, 1)), weights, between_knots(shift))
        return total

    return FarField(scheme.measure, scheme.place, spread, integrand, products, scheme.seconds)
