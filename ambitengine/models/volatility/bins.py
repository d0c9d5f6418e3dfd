"""Integrals of functionals of the integrands over each cell of a mesh."""

import math

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.curves.law import CurveLaw
from ambitengine.models.integral import Functional
from ambitengine.models.sections import SectionedIntegral
from ambitengine.models.volatility.mesh import Mesh
from ambitengine.numerics.quadrature import sum_by

_VALUES_AT_ONCE = 2**20


def binned(
    integral: SectionedIntegral, mesh: Mesh, groups: Array, functional: Functional, across: Functional | None = None
) -> Array:
    """(Q, B, cells) integrals for (B, P, D) groups of points.

    `across` may be given if functional(a·b) = functional(a)·across(b) for a curve's factors in time and in ξ.
    """
    points, index = np.unique(groups.reshape(-1, groups.shape[2]), axis=0, return_inverse=True)
    index = index.reshape(groups.shape[:2]).T

    def for_all(of: Functional) -> Functional:
        def each_group(f: Array) -> Array:
            values = of(f[index].reshape(len(index), len(groups) * f.shape[1]))
            return values.reshape(len(values) * len(groups), f.shape[1])

        return each_group

    if across is None or not isinstance(integral, CurveLaw):
        return _by_rule(integral, mesh, points, for_all(functional)).reshape(-1, len(groups), mesh.size)
    in_time = _by_rule(integral.line, mesh.along(0), points, for_all(functional))
    if 1 in mesh.axes:
        strips = integral.loading.rule(points[:, 1], for_all(across), 1e-9, mesh.along(1).edges[0])
        values = for_all(across)(strips.values) * strips.measure
        in_space = sum_by(mesh.along(1).locate((strips.position,) * 2), values, mesh.shape[-1])
    else:
        in_space = integral.loading.integrate(groups[:, :, 1], across, 1e-10).value.reshape(-1, 1)
    return (in_time[:, :, None] * in_space[:, None]).reshape(-1, len(groups), mesh.size)


def _by_rule(integral: SectionedIntegral, mesh: Mesh, points: Array, functional: Functional) -> Array:
    resolution = mesh.resolution(points.shape[1])
    measure, integrand, place = integral.rule(points, functional, 1e-5 if resolution.spacing else 1e-9, resolution)
    cell, total = np.broadcast_to(mesh.locate(place), measure.shape), 0 * functional(np.zeros((len(points), 1)))
    budget.spend("the moments under this volatility", 4e-8 * len(total) * len(cell))
    step = math.ceil(_VALUES_AT_ONCE / len(total))
    total = np.zeros((len(total), mesh.size), total.dtype)
    for nodes in (slice(first, first + step) for first in range(0, len(cell), step)):
        total += sum_by(cell[nodes], functional(integrand[:, nodes]) * measure[nodes], mesh.size)
    return total


def merged(bins: Array, mesh: Mesh) -> Array:
    """Bins of a mesh that was made by halving this one some times, added up over this one's cells."""
    parts = round((bins.shape[-1] / mesh.size) ** (1 / len(mesh.axes)))
    split = bins.reshape(-1, *(count for cells in mesh.shape for count in (cells, parts)))
    return split.sum(axis=tuple(range(2, split.ndim, 2))).reshape(*bins.shape[:-1], mesh.size)
