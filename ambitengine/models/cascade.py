"""Multifractal cascades in time and space."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from ambitengine.arrays import Array
from ambitengine.bases import AnyBasis
from ambitengine.errors import Refusal
from ambitengine.models.base import LinkedModel
from ambitengine.models.fields.audit import SiteAudit
from ambitengine.models.fields.funnel import Funnel
from ambitengine.models.fields.gridded import GridPlan
from ambitengine.models.fields.integral import MOST_SITES_ONE_BY_ONE, FieldIntegral
from ambitengine.models.fields.shape import Shape
from ambitengine.models.fields.staircase import Staircases, StaircaseScheme
from ambitengine.models.fields.sweep import Sweep
from ambitengine.models.links import Link
from ambitengine.models.sites import Sites
from ambitengine.models.target import Resolution, Target
from ambitengine.sampling.convolution import HEAVIEST_TAIL
from ambitengine.sampling.sampler import Mapped, Option, Sampler
from ambitengine.sampling.scheme import Noise, Scheme, site_masses
from ambitengine.sampling.stencils import StencilScheme
from ambitengine.schema import Positive

_LONGEST = 1e60
_WIDEST_RANGE = 1e8
"""Of decorrelation_time / inner_time. The wings lie at lags near the first and are as thin as the second."""
_LEAST_CURVATURE = 1e-7
_UNDERFLOW = 1e4
"""e to the minus this is 0 in floating point, with room for any rise of the other noise."""


class Cascade(LinkedModel):
    """Y(t, x) = L(S), on the set S that makes E e^{Y} e^{Y′} fall as a power of the distance in time and in space.

    With K the basis's log-Laplace transform, T the decorrelation time and c = exponent / (2(K(2) − 2K(1))), S has the
    half-width g(T − u) at lag u in [0, T]. g(s) is c / max(s, inner_time) up to outer_time, and then falls linearly to
    0 at T. Schmiegel, Barndorff-Nielsen and Eggers, "A class of spatio-temporal and causal stochastic processes, with
    application to multiscaling and multifractality", section 3.2.
    """

    type: Literal["cascade"] = "cascade"
    """Names this model."""
    basis: AnyBasis
    """The Lévy basis L. E e^{2L} must be finite."""
    exponent: Positive
    """τ(1, 1): within the scaling range, the two-point moment falls as the distance to the minus this."""
    inner_time: Positive
    """The shortest lag at which moments scale."""
    outer_time: Positive
    """The longest lag at which moments scale."""
    decorrelation_time: Positive
    """Values further apart in time than this are independent. At least `outer_time`."""
    link: Link = "exp"
    """What is applied to level + Y. The scaling laws are those of `exp`."""

    @model_validator(mode="after")
    def _check_scales(self) -> Self:
        if self.inner_time >= self.outer_time:
            raise Refusal(f"inner_time must be below outer_time, which is {self.outer_time:g}", "/inner_time")
        if self.decorrelation_time < self.outer_time:
            raise Refusal(
                f"decorrelation_time must not be below outer_time, which is {self.outer_time:g}", "/decorrelation_time"
            )
        if self.decorrelation_time > _WIDEST_RANGE * self.inner_time:
            raise Refusal(f"inner_time must be at least decorrelation_time / {_WIDEST_RANGE:g}", "/inner_time")
        self._require_curvature()
        for pointer, name, length in (
            ("/inner_time", "inner_time", self.inner_time),
            ("/decorrelation_time", "decorrelation_time", self.decorrelation_time),
            ("/exponent", "the inner length that the exponent and the basis give", self.inner_length),
            ("/exponent", "the outer length that the exponent and the basis give", self.outer_length),
        ):
            if not 1 / _LONGEST <= length <= _LONGEST:
                raise Refusal(f"{name} must lie between {1 / _LONGEST:g} and {_LONGEST:g}; use other units", pointer)
        return self

    def _require_curvature(self) -> None:
        if 2 not in self.basis.exponential_range:
            raise Refusal(
                "a cascade needs a finite E e^{2L}, but this basis has E e^{θL} finite only for θ in "
                f"{self.basis.exponential_range}; use a lighter upper tail (for a stable basis, beta = -1)",
                "/basis",
            )
        first, second = self.log_moments(np.array([1.0, 2.0])).tolist()
        if not math.isfinite(second):
            raise Refusal("E e^{2L} is too large for floating point; use a smaller scale", "/basis")
        if not second - 2 * first > _LEAST_CURVATURE * abs(first):
            raise Refusal(
                "a cascade needs K(2) > 2K(1), but for this basis the two are equal or too close to tell apart, so no "
                "ambit set gives the exponent; use a basis with more spread and less drift",
                "/basis",
            )

    def log_moments(self, orders: Array) -> Array:
        """K at these orders, up to a linear term, which no exponent depends on."""
        if self.basis.gaussian_moments is None:
            return self.basis.log_laplace(orders)
        with np.errstate(over="ignore"):
            return self.basis.gaussian_moments[1] / 2 * orders * orders

    @cached_property
    def area_per_log_scale(self) -> float:
        """2c: the area that the set gains as the scale grows by a factor e."""
        first, second = self.log_moments(np.array([1.0, 2.0])).tolist()
        return float(self.exponent / (second - 2 * first))

    @property
    def inner_length(self) -> float:
        return self.area_per_log_scale / self.outer_time

    @property
    def outer_length(self) -> float:
        return self.area_per_log_scale / self.inner_time

    @property
    def axes(self) -> tuple[str, ...]:
        return ("t", "x")

    @cached_property
    def latent(self) -> "CascadeIntegral":
        depth = self.decorrelation_time
        funnel = Funnel(size=self.area_per_log_scale / 2, inner=self.inner_time, outer=self.outer_time, depth=depth)
        return CascadeIntegral(self.basis, Shape(1, funnel, depth))

    def sampler(self, sites: Sites, target: Target) -> Sampler:
        if self.link != "exp":
            return super().sampler(sites, target)
        integral = replace(self.latent, highest_level=float(self.level_on(sites).max()))
        return Mapped(integral.sampler(sites, target), self.linking(sites), sites.size)


@dataclass(frozen=True)
class CascadeIntegral(FieldIntegral):
    """A field on a funnel, whose covariance has a closed form."""

    highest_level: float | None = None
    """Given if the paths are for the exp link."""

    @property
    def funnel(self) -> Funnel:
        assert isinstance(self.shape.half_width, Funnel)
        return self.shape.half_width

    @property
    def pair_seconds(self) -> float:
        return 1e-6

    def overlap(self, first: Array, second: Array, tolerance: float = 0.0) -> Array:
        return self.funnel.overlap(*np.abs(second - first).T)

    def lag_overlap(self, steps: Sequence[float], counts: tuple[int, ...]) -> Array:
        lags = Sites.grid(*(step * np.arange(count) for step, count in zip(steps, counts, strict=True))).points
        return self.overlap(np.zeros((1, 2)), lags).reshape(counts)

    def direct_scheme(self, sites: Sites, tolerance: float, resolution: Resolution | None) -> Option[Scheme]:
        # Every crossing of two curved edges is a kink that the quadrature must find.
        return replace(super().direct_scheme(sites, tolerance, resolution), setup=2.5e-3 * sites.size**2)

    def fast_schemes(self, sites: Sites, tolerance: float, resolution: Resolution | None) -> Iterator[Option[Scheme]]:
        # Running sums would carry the rounding of one huge draw to sites that do not see it.
        if not sites.is_grid or (self.highest_level is None and self.basis.tail_index < HEAVIEST_TAIL):
            yield from super().fast_schemes(sites, tolerance, resolution)
            return
        plans: list[Sweep | Staircases | GridPlan] = []
        if (stairs := Staircases(self.funnel, self.basis, sites, tolerance)).is_affordable:
            plans.append(stairs)
        if sites.is_even and sites.size > 1:
            plans.append(GridPlan(self, sites, tolerance, None, whole=True))
        if not plans or sites.size <= MOST_SITES_ONE_BY_ONE:
            plans.append(Sweep(SiteAudit(self, sites, tolerance), np.zeros(0)))
        yield from (Option(plan.build, plan.path_seconds, plan.setup_seconds) for plan in plans)

    def scheme_options(self, sites: Sites, target: Target, resolution: Resolution | None) -> Iterator[Option[Scheme]]:
        for option in super().scheme_options(sites, target, resolution):
            yield replace(option, build=partial(self._for_link, option))

    def _for_link(self, option: Option[Scheme]) -> Scheme | None:
        scheme = option.build()
        if scheme is None or self.highest_level is None:
            return scheme
        area, rate = self.overlap(np.zeros((1, 2)), np.zeros((1, 2)))[0], float(self.basis.log_laplace(np.ones(1))[0])
        floor = -_UNDERFLOW - max(self.highest_level, 0) - 2 * area * abs(rate)
        # Stencils alone give every site the same area, and are scaled to the model's.
        if scheme.exact or (isinstance(scheme, StencilScheme) and not scheme.far):
            return _Exponent(scheme, floor, 0.0)
        areas = scheme.variances.ravel() if isinstance(scheme, StaircaseScheme) else site_masses(scheme)
        return _Exponent(scheme, floor, rate * (area - areas))


class _Exponent(Scheme):
    """A scheme whose values will be exponentiated, where an absolute error becomes a relative one.

    A draw below `floor` takes the output to 0 wherever it is seen, so it is cut there, lest its rounding spoil the
    sums that do not see it. `shift` makes up for each site's error of area, so that E e^Y is exact.
    """

    def __init__(self, inner: Scheme, floor: float, shift: Array | float) -> None:
        self.inner, self.floor, self.shift, self.cells = inner, floor, shift, inner.cells
        self.method, self.exact, self.error, self.notes = inner.method, inner.exact, inner.error, inner.notes
        self.seconds, self.floats = inner.seconds, inner.floats

    def combine(self, noise: Noise, paths: int) -> Array:
        def floored(index: int) -> Array:
            drawn = noise(index)
            return np.maximum(drawn, self.floor, out=drawn)

        return self.inner.combine(floored, paths) + self.shift
