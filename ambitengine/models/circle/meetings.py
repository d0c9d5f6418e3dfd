"""The instants at which the ends of two arcs pass each other. Quadrature is slow to find these kinks alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ambitengine.arrays import Array
from ambitengine.models.circle.arcs import TURN, distance
from ambitengine.models.circle.monotone import at_least
from ambitengine.models.circle.terms import Term
from ambitengine.numerics.panels import Domain

_MOST_ARCS = 12
_MOST_BREAKS = 48
_SIGNS = np.array([1.0, 1, -1, -1])


def with_meetings(domain: Domain, groups: Array, terms: Sequence[Term]) -> Domain:
    """Only ends that have changed sides between one break and the next are found, and only if the arcs are few."""
    count = groups.shape[1] * len(terms)
    if domain.breaks is None or not 1 < count <= _MOST_ARCS or domain.breaks.shape[1] > _MOST_BREAKS:
        return domain
    point, kind = np.divmod(np.arange(count), len(terms))

    def arcs(group: Array, arc: Array, time: Array) -> Array:
        lag = np.maximum(groups[group, point[arc], 0] - time, 0)
        return np.select([kind[arc] == index for index in range(len(terms))], [term.arc(time, lag) for term in terms])

    low, high = domain.low[:, None], np.maximum(domain.low, domain.high)[:, None]
    edges = np.sort(np.fmin(np.fmax(np.hstack([low, high, domain.breaks]), low), high), axis=1)
    widths = arcs(*np.broadcast_arrays(np.arange(len(groups))[:, None, None], np.arange(count), edges[..., None]))
    first, second = np.triu_indices(count, 1)
    apart = distance(groups[:, point[first], 1] - groups[:, point[second], 1])
    levels = np.stack([apart, TURN - apart, apart, -apart], axis=-1)
    sums = widths[..., first, None] + _SIGNS * widths[..., second, None]
    sides = np.sign(sums - levels[:, None])
    group, edge, pair, way = np.nonzero(sides[:, 1:] * sides[:, :-1] < 0)
    if not len(group):
        return domain

    def curves(rows: Array, time: Array) -> Array:
        ours, its = (arcs(group[rows], side[pair[rows]], time) for side in (first, second))
        return ours + _SIGNS[way[rows]] * its

    ends = sums[group, edge, pair, way], sums[group, edge + 1, pair, way]
    start, stop = at_least(curves, levels[group, pair, way], edges[group, edge], edges[group, edge + 1], ends)
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    found = np.full((len(groups), rank.max() + 1), np.nan)
    found[group, rank] = np.where(ends[0] > ends[1], stop, start)
    return replace(domain, breaks=np.hstack([domain.breaks, found]))
