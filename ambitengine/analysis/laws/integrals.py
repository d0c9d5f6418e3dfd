"""κ(z) = ∫ K(z·g) for an integral against a basis, where g = Σ weightsᵢfᵢ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ambitengine import budget
from ambitengine.analysis.laws.exponent import Exponent
from ambitengine.analysis.laws.law import EPSILON, nearest_index
from ambitengine.analysis.laws.rules import Rule, transform
from ambitengine.analysis.laws.superposition import superposed_rule
from ambitengine.arrays import Array
from ambitengine.bases import Basis
from ambitengine.bases.lattice import common_span
from ambitengine.errors import NoFormula
from ambitengine.functions import FLAT
from ambitengine.models.curves.law import CurveLaw
from ambitengine.models.curves.loading import Loading
from ambitengine.models.integral import Integral
from ambitengine.models.sections import SectionedIntegral
from ambitengine.models.sup_ou import GammaRates, MixedOU
from ambitengine.numerics.estimate import Estimate
from ambitengine.numerics.quadrature import TOLERANCE

_MOST_VALUES = 1024
_ADAPTIVE_AT_ONCE = 96
_MOST_BANDS = 2048
_SLOWEST_QUADRATURE = 1.5


@dataclass(frozen=True, eq=False)
class Integrand:
    """g = Σ weightsᵢfᵢ."""

    integral: Integral
    points: Array
    weights: Array

    def combined(self, f: Array) -> Array:
        g = self.weights @ f
        # What is left when terms cancel is rounding, and would hide an atom.
        return g if len(f) == 1 else np.where(np.abs(g) < 8 * EPSILON * (np.abs(self.weights) @ np.abs(f)), 0, g)

    def integrate(self, function: Callable[[Array], Array], tolerance: float = TOLERANCE) -> Estimate:
        """The Q integrals of a function from N values of g to (Q, N) values."""
        if self.steps is not None:
            values = function(self.steps.values)
            return Estimate(values @ self.steps.masses, 1e-14 * (np.abs(values) @ self.steps.masses))
        if self._superposed:
            fine, coarse = (function(rule.values) @ rule.masses for rule in self._superposed)
            return Estimate(fine, np.where(np.isfinite(fine), np.abs(fine - coarse), 0))
        return self._adaptive(function, tolerance)

    @cached_property
    def _superposed(self) -> list[Rule]:
        integral = self.integral
        if isinstance(integral, MixedOU) and isinstance(integral.rates, GammaRates) and len(self.points) > 1:
            return [superposed_rule(integral.rates, self.points[:, 0], self.weights, order) for order in (8, 7)]
        return []

    def _adaptive(self, function: Callable[[Array], Array], tolerance: float = TOLERANCE) -> Estimate:
        return self.integral.integrate(self.points[None], lambda f: function(self.combined(f)), tolerance)[:, 0]

    @cached_property
    def curve(self) -> CurveLaw | None:
        """The integral, if it is a forward curve's and g is a function of time multiplied by one of space."""
        integral = self.integral
        if isinstance(integral, CurveLaw) and not integral.loading.is_flat:
            return integral if integral.loading.is_shared or not np.ptp(self.points[:, 1]) else None
        return None

    def rule(self, probe: Callable[[Array], Array], tolerance: float) -> Rule:
        """A rule that integrates a function of g, and the like of it."""
        assert isinstance(self.integral, SectionedIntegral)
        if self.curve is None:
            masses, f, _ = self.integral.rule(self.points, lambda f: probe(self.combined(f)), tolerance)
            return Rule(self.combined(f), masses)
        # Two single integrals cost far less than a double one.
        loading, x = self.curve.loading, self.points[:1, 1]
        largest = np.abs(loading.rule(x, lambda b: np.tanh(b) ** 2, 1e-2).values).max()
        line = replace(self.curve, loading=Loading())
        masses, f, _ = line.rule(self.points, lambda f: probe(largest * self.combined(f)), tolerance)
        factor = self.combined(f)
        strips = loading.rule(x, lambda b: probe(np.abs(factor).max() * b[0]), tolerance)
        budget.require("the characteristic function", floats=12.0 * len(factor) * len(strips.measure))
        return Rule(np.outer(factor, strips.values[0]).ravel(), np.outer(masses, strips.measure).ravel())

    @cached_property
    def explodes(self) -> tuple[bool, bool]:
        """Whether an unbounded integrand leaves no exponential moment at all above 0, and below."""
        if np.isfinite(self.integral.integrand_range).all():
            return False, False
        up, down = self.integral.log_laplace(self.points[None], np.outer([1e-30, -1e-30], self.weights)).value[:, 0]
        return up == np.inf, down == np.inf

    def require_affordable(self) -> None:
        count, integral = len(self.points), self.integral
        if (
            isinstance(integral, SectionedIntegral)
            and not self.is_flat
            and (100 + 32 * count) * integral.instant_seconds(count) > _SLOWEST_QUADRATURE
        ):
            raise NoFormula("the transform of so many points of this model takes longer than simulation")

    @property
    def is_flat(self) -> bool:
        return self.heights is not None

    @cached_property
    def heights(self) -> Array | None:
        """Each point's weighted integrand, if it is constant on that point's ambit set."""
        integral, (low, high) = self.integral, self.integral.integrand_range
        if low == high:
            return self.weights * low
        if integral.basis.jump_rate == math.inf or any(
            end.integrand.order != FLAT.order for end in integral.extremities
        ):
            return None
        # A weight by time or a profile by angle differs between points, and may still leave a lattice or atoms.
        heights = []
        for point in self.points:
            seen: set[float] = set()

            def noted(f: Array, seen: set[float] = seen) -> Array:
                seen.update(np.unique(f[f != 0])[:2].tolist())
                return f * f

            integral.integrate(point[None, None], noted)
            if len(seen) > 1:
                return None
            heights.append(sum(seen))
        return self.weights * heights

    @cached_property
    def steps(self) -> Rule | None:
        """The values of g and the measure on which it takes each, if they are few."""
        if self.heights is None:
            return None
        seen = [self.heights]

        def noted(g: Array) -> Array:
            seen.append(np.unique(g))
            return np.abs(g)[None]

        if len(self.points) > 1:
            self._adaptive(noted)
        values = np.unique(np.concatenate([[0.0], *seen]))
        slack = 64 * EPSILON * np.abs(values).max()
        values = values[(np.diff(values, prepend=-np.inf) > slack) | (values == 0)]
        if len(values) > _MOST_VALUES:
            return None

        def marks(g: Array) -> Array:
            index = nearest_index(values, g)
            index[np.abs(values[index] - g) > 4 * slack] = len(values)
            return ((index == np.arange(len(values) + 1)[:, None]) & (g != 0)).astype(float)

        *masses, unseen = self._adaptive(marks, 1e-12).value
        kept = (np.array(masses) > 0) & (values != 0)
        return None if unseen else Rule(values[kept], np.array(masses)[kept])

    @cached_property
    def signs(self) -> tuple[bool, bool]:
        """Whether g is anywhere above 0, and below."""
        one_sign = self.integral.integrand_range[0] >= 0 and not np.ptp(np.sign(self.weights))
        if one_sign and self.moments.value.any():
            return bool(self.weights[0] > 0), bool(self.weights[0] < 0)
        up, down = self.integrate(lambda g: np.tanh(np.stack([g, -g]).clip(0)) ** self._safe_power, 1e-2).value > 0
        return bool(up), bool(down)

    @property
    def _safe_power(self) -> float:
        return 1.0 if self.has_mean else 2.0

    @property
    def has_mean(self) -> bool:
        return all(end.converges(1) for end in self.integral.extremities)

    @cached_property
    def moments(self) -> Estimate:
        """∫g and ∫g², or 0 in place of one that diverges."""
        wanted = np.array([[self.has_mean], [self.integral.has_covariance]])
        if self.curve and len(self.points) == 1:
            found = self.curve.factorised.integrate(self.points[None], lambda f: np.where(wanted, [f[0], f[0] ** 2], 0))
            return found[:, 0] * self.weights ** np.array([1, 2])
        return self.integrate(lambda g: np.where(wanted, np.stack([g, g * g]), 0), 1e-11)

    @cached_property
    def typical(self) -> float:
        """The size of g where it matters most."""
        first, second = self.integrate(lambda g: np.stack([g * g, g * g * np.abs(g).clip(max=1e3)]), 1e-2).value
        return float(second / first) if 0 < second < math.inf else 1.0

    @cached_property
    def extent(self) -> float:
        """The measure on which g is not 0; inf if it only fades away."""
        if isinstance(self.integral, MixedOU):
            return math.inf
        whole, faint = self.integrate(lambda g: np.stack([g != 0, (g != 0) & (np.abs(g) < 1e-200)]) * 1.0, 1e-3).value
        if whole > 1e12 or faint > 1e-3 * whole:
            return float(whole) if self.is_flat else math.inf
        found = self.integrate(lambda g: (g != 0)[None] * 1.0, 1e-12)
        return float(found.value[0]) if found.error[0] < 1e-6 * whole else math.inf


class Noise(Exponent):
    """∫ g dL, for the sum L of some independent bases.

    κ is summed over two fixed rules, and their gap is its error. Where they disagree it is integrated adaptively.
    """

    def __init__(self, integrand: Integrand, parts: Sequence[Basis]) -> None:
        self.integrand, self.parts = integrand, parts
        integral, (up, down) = integrand.integral, integrand.signs
        self.tail_index = min(
            [*(part.tail_index for part in parts), *(end.highest_power for end in integral.extremities)]
        )
        first, second = (sum(part.cumulant(order) for part in parts) for order in (1, 2))
        self.mean = integrand.moments[0] * (first if self.tail_index > 1 else math.nan)
        self.variance = float(integrand.moments.value[1] * second) if self.tail_index > 2 else math.nan
        rising = not all(part.support.nonpositive for part in parts)
        falling = not all(part.support.nonnegative for part in parts)
        self.rises, self.falls = (up and rising) or (down and falling), (up and falling) or (down and rising)
        spans, heights = [part.support.span for part in parts], integrand.heights
        unit = heights is not None and heights.any() and common_span(heights[heights != 0].tolist())
        if unit and all(spans) and (span := common_span(span for span in spans if span)):
            self.span = unit * span
        self._largest_jump, period = np.max([_resonance(part) for part in parts], axis=0)
        if self._largest_jump:
            self.pitch, self.horizon = self._largest_jump * integrand.typical, 2.5 * period / integrand.typical
        self._rules: dict[float, tuple[Rule, Rule]] = {}
        self._scale: float | None = None
        # Both rules may share a limit to their accuracy, which the variance shows.
        doubt = float(integrand.moments.error[1] / integrand.moments.value[1])
        self._doubt = doubt if doubt > 1e-9 and self.tail_index > 2 else 1e-14
        self._aim = max(3e-8 if integrand.points.shape[1] > 1 else 3e-9, self._doubt)

    @cached_property
    def jump_mass(self) -> float:
        rate = sum(math.inf if part.drift else part.jump_rate for part in self.parts)
        return rate * self.integrand.extent if rate < math.inf else rate

    def __call__(self, z: Array, roughly: bool = False) -> Estimate:
        if (steps := self.integrand.steps) is not None:
            self.spend(len(z) * (len(steps.values) + 8))
            value = steps.exponent(self.parts, z)
            return Estimate(value, 2e-15 * np.abs(value))
        value, error = np.zeros_like(z), np.full(len(z), np.inf)
        reaches = self._reaches(z, roughly)
        for reach in np.unique(reaches[np.isfinite(reaches)]):
            rows = reaches == reach
            fine, coarse = self._rules_within(reach)
            self.spend(rows.sum() * (len(fine.values) + len(coarse.values)))
            value[rows] = fine.exponent(self.parts, z[rows])
            gap = np.abs(value[rows] - coarse.exponent(self.parts, z[rows]))
            error[rows] = np.where(value[rows] == np.inf, 0, np.maximum(gap, self._doubt * np.abs(value[rows])))
        left = np.flatnonzero(~(error <= (1e-4 if roughly else 2 * self._aim) * np.abs(value)))
        left = left[np.argsort(np.abs(z[left]))]
        for first in range(0, len(left), _ADAPTIVE_AT_ONCE):
            rows = left[first : first + _ADAPTIVE_AT_ONCE]
            found = self._adaptively(z[rows], 1e-5 if roughly else self._aim / 30)
            value[rows], error[rows] = found.value, found.error
        if not np.iscomplexobj(z):
            up, down = self.integrand.explodes
            value[(up & (z > 0)) | (down & (z < 0)) | np.isnan(value)] = np.inf
        return Estimate(value, error)

    def _adaptively(self, z: Array, tolerance: float) -> Estimate:
        def transforms(g: Array) -> Array:
            self.spend(len(g) * (len(z) + len(self.integrand.points) / 2))
            return transform(self.parts, np.outer(z, g))

        return self.integrand.integrate(transforms, tolerance)

    def _reaches(self, z: Array, roughly: bool) -> Array:
        """For each z, the largest |z| that its rule is made for; inf where no rule would pay."""
        if self._scale is None:
            usable = isinstance(self.integrand.integral, SectionedIntegral) and not self.integrand.is_flat
            if not usable or (len(z) < 8 and not roughly and not self.integrand.curve):
                return np.full(len(z), np.inf)
            self._scale = math.inf  # Finding the spread may itself ask for κ.
            self._scale = 1 / self.spread
        if self._scale == math.inf:
            return np.full(len(z), np.inf)
        tiers = (
            np.exp2([5.0, 7, 8, 9, 10, 11, 11.5]) / self.pitch if self.pitch else self._scale * np.exp2([8.0, 20, 50])
        )
        return np.append(tiers, np.inf)[np.searchsorted(tiers, np.abs(z))]

    def _rules_within(self, reach: float) -> tuple[Rule, Rule]:
        if reach not in self._rules:
            order = 18 if self.pitch else 9
            self._rules[reach] = self._rule(reach, self._aim / 300, order), self._rule(reach, self._aim / 30, order - 2)
        return self._rules[reach]

    def _rule(self, reach: float, tolerance: float, order: int) -> Rule:
        assert self._scale
        probes = 1j * reach / 16.0 ** np.arange(max(2, math.log(4 * reach / self._scale, 16) + 1))
        step = 24 / (reach * self._largest_jump) if self.pitch else math.inf

        def probe(g: Array) -> Array:
            self.spend(len(g) * (len(probes) + len(self.integrand.points) / 2))
            return transform(self.parts, np.outer(probes, g))

        rule = self.integrand.rule(probe, tolerance)
        if len(rule.masses) < 8 * order or np.abs(rule.values).max() > _MOST_BANDS * step:
            return rule
        return min(rule, rule.compressed(order, step, 1 / reach), key=lambda each: len(each.values))


def _resonance(part: Basis) -> tuple[float, float]:
    """If K(iθ) oscillates, the size of the larger jumps and the θ of its first return; else zeros."""
    rate, span = part.jump_rate, part.support.span
    if not 0 < rate < math.inf:
        return 0.0, 0.0
    size = math.sqrt(part.cumulant(2) / rate)
    if not 0 < size < math.inf:
        return (span, 2 * math.pi / span) if span else (0.0, 0.0)
    if not span:
        decay = -part.log_laplace(1j * np.linspace(0, 32 / size, 256)).real
        if (np.maximum.accumulate(decay) - decay).max() < 0.02 * rate:
            return 0.0, 0.0
    largest = math.sqrt(part.cumulant(4) / part.cumulant(2))
    return largest if size < largest < math.inf else size, 2 * math.pi / max(span or size, size / 64)
