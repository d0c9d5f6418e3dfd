"""What a field's scheme is held against: the model's covariances, and its mean, at chosen sites."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TypeVar

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.sites import Sites
from ambitengine.sampling.scheme import PairedScheme, Scheme

Audited = TypeVar("Audited", bound=PairedScheme)

_MOST_AUDIT_SECONDS = 1.0


class Audit:
    def __init__(
        self, field: FieldGeometry, sites: Sites, pairs: Callable[[], tuple[Array, Array]], tolerance: float
    ) -> None:
        self.field, self.sites, self.tolerance, self._pairs = field, sites, tolerance, pairs

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        return self._pairs()

    @cached_property
    def wanted(self) -> Array:
        first, second = (self.sites.at(index) for index in self.pairs)
        cheap = self.field.shape.is_flat_in_space and len(first) < 500
        return self.field.overlap(first, second, 1e-11 if cheap else max(self.tolerance / 20, 1e-11))

    def error(self, scheme: PairedScheme) -> float:
        if not self.field.has_covariance:
            return math.nan
        gap, largest = float(np.abs(scheme.covariance(*self.pairs) - self.wanted).max()), float(self.wanted.max())
        if not math.isfinite(gap):
            return math.inf
        return gap / largest if largest > 0 else 0.0

    def best(self, schemes: Iterable[Audited], patience: int = 3) -> Audited | None:
        """The first of ever finer schemes that meets the tolerance, or the nearest once they stop improving."""
        best, waited = None, 0
        for scheme in schemes:
            budget.checkpoint()
            scheme.error = self.error(scheme)
            if not self.tolerance < scheme.error < math.inf:
                return scheme
            waited = 0 if best is None or scheme.error < 0.85 * best.error else waited + 1
            best = scheme if best is None or scheme.error < best.error else best
            if waited >= patience:
                break
        return best


def needed_nodes(field: FieldGeometry, tolerance: float) -> float:
    """Roughly how many lattice nodes one ambit set needs. Sharp edges need far more than smooth kernels do."""
    dimension = field.shape.dimension
    nodes = (7.0, 40.0, 80.0)[dimension - 1] / tolerance
    return nodes / 5 if field.shape.half_width is None else nodes


def absolute_integrals(field: FieldGeometry, points: Array) -> Array:
    """∫|f| at each point."""
    times = points[:, 0] if field.activity.constant is None else np.zeros(len(points))
    distinct, index = np.unique(times, return_inverse=True)
    groups = np.pad(distinct[:, None, None], ((0, 0), (0, 0), (0, field.shape.dimension)))
    return field.integrate(groups, np.abs).value[0, index]


def site_masses(scheme: Scheme) -> Array:
    """Σ measure·integrand at each site."""
    cells = scheme.cells
    return scheme.combine(lambda index: np.full((1, *cells[index].shape), cells[index].measure), 1)[0]


def scattered_pairs(field: FieldGeometry, sites: Sites) -> tuple[Array, Array]:
    """Every variance, and as many of the neighbouring and other pairs as quadrature can afford."""
    first, second = sites.audited_pairs()
    affordable = max(60, round(_MOST_AUDIT_SECONDS / (0.2 * field.pair_seconds)))
    kept = first == second
    kept[np.random.default_rng(0).permutation(np.flatnonzero(~kept))[:affordable]] = True
    return first[kept], second[kept]
