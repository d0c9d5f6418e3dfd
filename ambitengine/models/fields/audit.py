"""What a field's scheme is held against: the model's covariances, and its mean, at chosen sites."""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property
from typing import TypeVar

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.models.fields.geometry import FieldGeometry
from ambitengine.models.sites import Sites
from ambitengine.numerics.interpolation import at_many
from ambitengine.sampling.scheme import PairedScheme, Scheme
from ambitengine.sampling.stencil_covariances import at_every_lag, at_every_site
from ambitengine.sampling.stencils import StencilScheme

Audited = TypeVar("Audited", bound=PairedScheme)

_MOST_AUDIT_SECONDS = 1.0
_CLOSED_FORM_SECONDS = 1e-5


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
        return self.field.overlap(first, second, self._precision)

    @property
    def _precision(self) -> float:
        cheap = self.field.shape.is_flat_in_space and len(self.pairs[0]) < 500
        return 1e-11 if cheap else max(self.tolerance / 20, 1e-11)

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
            if scheme.error <= self.tolerance:
                scheme.error = self.confirmed(scheme)
            if not self.tolerance < scheme.error < math.inf:
                return scheme
            waited = 0 if best is None or scheme.error < 0.85 * best.error else waited + 1
            best = scheme if best is None or scheme.error < best.error else best
            if waited >= patience:
                break
        if best is not None:
            best.error = self.confirmed(best)
        return best

    def confirmed(self, scheme: PairedScheme) -> float:
        """Its error, after any checks that are too costly for every trial."""
        return scheme.error


class GridAudit(Audit):
    """The sampled pairs screen the trials. A stencil scheme that is to be used is then checked in bulk."""

    def confirmed(self, scheme: PairedScheme) -> float:
        assert isinstance(scheme, StencilScheme)
        frame, largest = scheme.frame, float(self.wanted.max())
        gaps = []
        if self.field.activity.constant is None or frame.pads != frame.reaches:
            gaps = [at_every_site(scheme, lag) - wanted for lag, wanted in self._near.items()]
            largest = max(float(wanted.max()) for wanted in self._near.values())
        elif self.field.pair_seconds < _CLOSED_FORM_SECONDS and self.field.shape.dimension == 1:
            found = at_every_lag(scheme)
            gaps = [found - self._at_lags(frame.steps, found.shape[1:])]
        return max([scheme.error, *(float(np.abs(gap).max()) / largest for gap in gaps if largest > 0)])

    @cached_property
    def _at_lags(self) -> Callable[[tuple[float, ...], tuple[int, ...]], Array]:
        return cache(self.field.lag_overlap)

    @cached_property
    def _near(self) -> dict[tuple[int, ...], Array]:
        """The model's variances, and covariances of neighbours on each axis, by the earlier site's time."""
        field, sites, size = self.field, self.sites, len(self.sites.shape)
        steps = np.array([step or 0.0 for step in sites.steps])

        def along(lag: Array) -> Array:
            def at(times: Array) -> Array:
                points = np.outer(times, np.eye(size)[0])
                return field.overlap(points, points + lag * steps, self._precision)

            times = sites.coordinates[0][: sites.shape[0] - lag[0] if field.activity.constant is None else 1]
            return at_many(at, times, max(self._precision, self.tolerance / 100), field.kinks)

        lags = [np.zeros(size, int), *np.eye(size, dtype=int)[steps > 0]]
        return {tuple(lag.tolist()): along(lag).reshape(-1, *[1] * (size - 1)) for lag in lags}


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


def tilt(gap: Array, leverage: Array) -> Array:
    """The log of the factor on faint nodes that closes a gap between the logs of the mean and the deviation.

    `leverage` is their share of the mean less their share of the variance. Where it is small, little is done.
    """
    return np.nan_to_num(gap * leverage / (leverage**2 + 1e-4)).clip(-1, 1)


def scattered_pairs(field: FieldGeometry, sites: Sites) -> tuple[Array, Array]:
    """Every variance, a grid's every two neighbours, and as many other pairs as quadrature can afford."""
    first, second = sites.audited_pairs()
    affordable = max(60, round(_MOST_AUDIT_SECONDS / (0.2 * field.pair_seconds)))
    kept = first == second
    if sites.is_grid:
        kept |= np.isin(second - first, np.cumprod([1, *sites.shape[:0:-1]]))
    kept[np.random.default_rng(0).permutation(np.flatnonzero(~kept))[:affordable]] = True
    return first[kept], second[kept]
