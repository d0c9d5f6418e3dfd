"""Cumulants and Laplace transforms of modulated integrals, by conditioning on the modulator V.

Given V, each cumulant of Y is a weighted integral of a power of V, and the law of total cumulance combines them; at
second order that is Proposition 2 of Barndorff-Nielsen, Benth and Veraart, "Recent advances in ambit stochastics".
The integrals are sums over a few ever finer meshes, extrapolated to cells of no width.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.bases import Basis
from ambitengine.errors import NoFormula
from ambitengine.models.integral import Functional, Integral, monomials
from ambitengine.models.sites import Sites
from ambitengine.models.volatility.mesh import Mesh, MeshMaker
from ambitengine.models.volatility.modulator import Modulator
from ambitengine.models.volatility.terms import Term, weights_at
from ambitengine.numerics.combinatorics import Order
from ambitengine.numerics.estimate import Estimate
from ambitengine.numerics.quadrature import sum_by

GROUP_SECONDS = 0.03
MOST_CELLS = 3000
"""In the finest mesh; a covariance matrix of this size is held."""

_COARSE_TOLERANCE = 1e-3
_FAR_SHARE = 1e-7
_MAX_ORDER = 8
_FEW_CELLS = 64

Forms = dict[float, Array]
"""Σ weights·V^power over a mesh's cells, as weights by power."""


class OnMesh:
    """The terms at one group of (P, D) points, with V constant on the cells of one mesh."""

    def __init__(self, terms: Sequence[Term], modulator: Modulator, points: Array, mesh: Mesh) -> None:
        self.terms, self.modulator, self.points, self.mesh = terms, modulator, points, mesh
        self.forms = cache(self._forms)
        self.means = cache(lambda power: modulator.mean(mesh.centres.points, power))
        self.matrix = cache(lambda powers: modulator.covariance_matrix(mesh.centres, powers))

    def binned(self, term: Term, points: Array, functional: Functional) -> Array:
        """(Q, cells) integrals of the functional over each cell."""
        resolution = self.mesh.resolution(points.shape[1])
        measure, integrand, place = term.integral.rule(
            points, functional, 1e-5 if resolution.spacing else 1e-9, resolution
        )
        return sum_by(self.mesh.locate(place), functional(integrand) * measure, self.mesh.size)

    def _forms(self, order: Order) -> Forms:
        """The conditional cumulant of this order."""
        used = np.flatnonzero(order)
        forms: Forms = {}
        for term in self.terms:
            seed, power = term.integral.basis.cumulant(sum(order)), term.power(sum(order))
            if seed:
                weights = self.binned(term, self.points[used], lambda f: monomials(np.array(order)[None, used], f))[0]
                forms[power] = forms.get(power, 0) + seed * weights
        return forms

    def cumulant(self, order: Order) -> float:
        variables = [index for index, power in enumerate(order) for _ in range(power)]
        total = 0.0
        for partition in _partitions(variables):
            orders = [tuple(np.bincount(block, minlength=len(order)).tolist()) for block in partition]
            if all(any(term.integral.basis.cumulant(sum(block)) for term in self.terms) for block in orders):
                total += self._joint([self.forms(block) for block in orders])
        return total

    def _joint(self, blocks: Sequence[Forms]) -> float:
        if len(blocks) == 1:
            return sum(float(weights @ self.means(power)) for power, weights in blocks[0].items())
        if len(blocks) == 2:
            return sum(
                float(left @ self.matrix((a, b)) @ right)
                for a, left in blocks[0].items()
                for b, right in blocks[1].items()
            )
        linked = self.modulator.linked
        if (
            any(forms.keys() != {1} for forms in blocks)
            or not linked
            or linked.link != "identity"
            or not isinstance(linked.latent, Integral)
        ):
            raise NoFormula("the higher cumulants of this volatility have no formula")
        weights, seed = np.array([forms[1] for forms in blocks]), linked.latent.basis.cumulant(len(blocks))
        used = np.flatnonzero(weights.any(axis=0))
        if not (seed and len(used)):
            return 0.0
        found = linked.latent.integrate(
            self._few_points(used), lambda f: (weights[:, used] @ f).prod(axis=0, keepdims=True), 1e-7
        )
        return seed * float(found.value[0, 0])

    def _few_points(self, used: Array) -> Array:
        if len(self.mesh.axes) > 1:
            raise NoFormula("the joint law of a volatility field at many points has no formula")
        return self.mesh.centres.points[None, used]

    def exponents(self, z: Array) -> Array:
        """(terms, Q, cells) weights with log E(exp Σ zᵢYᵢ | V) = Σ weights·V."""
        transforms = [partial(_transform, term.integral.basis, z) for term in self.terms]
        return np.array(
            [self.binned(term, self.points, each) for term, each in zip(self.terms, transforms, strict=True)]
        )

    def log_laplace(self, z: Array) -> Array:
        parts, linked = self.exponents(z), self.modulator.linked
        infinite = ~np.isfinite(parts).all(axis=(0, 2))
        parts[:, infinite] = 0
        weights = parts.sum(axis=0)
        # A drift that compensates the variance leaves only the error of the quadrature.
        weights[np.abs(weights) < 1e-7 * np.abs(parts).sum(axis=0)] = 0
        used = np.flatnonzero(weights.any(axis=0))
        if not len(used):
            return np.where(infinite, np.inf, weights[:, 0])
        if linked and linked.link == "identity":
            centres = self._few_points(used)
            with self.modulator.blamed():
                own = linked.latent.log_laplace(centres, weights[:, used]).value[:, 0]
                return np.where(infinite, np.inf, own + weights[:, used] @ linked.level_at(centres[0]).value)
        bounded = not np.iscomplexobj(z) and bool((weights <= 0).all()) and self.modulator.model.support.nonnegative
        if linked and linked.link == "exp" and not np.iscomplexobj(z) and (infinite | (weights > 0).any(axis=1)).all():
            return np.full(len(z), np.inf)
        raise NoFormula("the Laplace transform of a volatility with a link has no formula", exists=bounded)


def _transform(basis: Basis, z: Array, integrand: Array) -> Array:
    return basis.log_laplace(z @ integrand)


def _partitions(items: list[int]) -> Iterator[list[list[int]]]:
    if not items:
        yield []
        return
    for rest in _partitions(items[1:]):
        yield [items[:1], *rest]
        for index, block in enumerate(rest):
            yield [*rest[:index], items[:1] + block, *rest[index + 1 :]]


class Conditioning:
    """The terms at one group of (P, D) points, in the limit of fine meshes."""

    def __init__(self, terms: Sequence[Term], modulator: Modulator, points: Array) -> None:
        self.terms, self.modulator, self.points = terms, modulator, points

    @cached_property
    def levels(self) -> list[OnMesh]:
        sites, _ = Sites.scattered(self.points)
        maker = MeshMaker(
            self.modulator,
            weights_at(self.terms, sites.points[-1]),
            replace(sites, steps=(None,) * len(sites.steps)),
            _COARSE_TOLERANCE,
        )
        maker.far_share = _FAR_SHARE if len(self.modulator.axes) == 1 else 1e-5
        coarse = maker.make(
            most_cells=min(
                MOST_CELLS / 4 ** len(self.modulator.axes),
                32 + 8 * sites.size if len(self.modulator.axes) == 1 else math.inf,
            )
        )
        if coarse.axes == (0,):
            # The integrands jump at the points' own times, so those must be edges for the error to fall evenly.
            times, [edges] = sites.coordinates[0], coarse.edges
            coarse = (
                replace(coarse, edges=(np.union1d(edges[edges < times[-1]], times[times > edges[0]]),))
                if edges[0] < times[-1]
                else coarse
            )
        budget.require("the volatility's moments", floats=100.0 * coarse.size**2)
        meshes = [coarse]
        cheap = coarse.size <= _FEW_CELLS and self.modulator.matrix_seconds(8 * coarse.size) < 1
        while len(meshes) < (4 if len(coarse.axes) == 1 and cheap else 3):
            meshes.append(meshes[-1].halved())
        return [OnMesh(self.terms, self.modulator, self.points, mesh) for mesh in meshes]

    def cumulants(self, orders: Sequence[Order]) -> Estimate:
        if max(map(sum, orders)) > _MAX_ORDER:
            raise NoFormula(f"under a volatility, cumulants past order {_MAX_ORDER} have too many terms")
        return _extrapolated(np.array([[level.cumulant(order) for order in orders] for level in self.levels]))

    def log_laplace(self, z: Array) -> Estimate:
        return _extrapolated(np.array([level.log_laplace(z) for level in self.levels]))


def _extrapolated(values: Array) -> Estimate:
    """The limit of values on ever finer meshes: Richardson's for a smooth V, Aitken's for a rough one, whose order
    of convergence is lower and unknown. The one that has settled more is taken, and its last change is the error."""
    with np.errstate(all="ignore"):
        changes = np.diff(values, axis=0)
        ratios = np.nan_to_num(np.abs(changes[:-1] / changes[1:]), nan=4.0).clip(1.3, 6)
        richardson, aitken = values[1:] + changes / 3, values[2:] + changes[1:] / (ratios - 1)
        best, error = richardson[-1], np.abs(richardson[-1] - richardson[-2])
        doubt = np.abs(aitken[-1] - (aitken[-2] if len(aitken) > 1 else best))
        rough = (doubt < error) & (ratios[-1] < 3.3)
        best, error = np.where(rough, aitken[-1], best), np.where(rough, doubt + 0.05 * np.abs(changes[-1]), error)
    finite = np.isfinite(values).all(axis=0)
    return Estimate(np.where(finite, best, values.sum(axis=0)), np.where(finite, error + 1e-9 * np.abs(best), 0.0))
