"""The stable basis."""

import math
from decimal import Decimal
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ambitengine.arrays import Array, Rng
from ambitengine.bases.base import Basis, ExponentialRange
from ambitengine.bases.continuous import Gaussian
from ambitengine.bases.series import ZERO
from ambitengine.schema import Correlation, Positive, Real


def half_turn_cosine(alpha: float) -> float:
    """cos(πα/2), accurate near α = 1."""
    return math.sin(math.pi / 2 * (1 - alpha))


class Stable(Basis):
    """The S1 stable law: K(iθ) = iθ·loc − |scale·θ|^α (1 − iβ sign(θ) tan(πα/2)).

    At α = 1 the tangent is replaced by −(2/π) log|θ|. Drawn by the method of Chambers, Mallows and Stuck.
    """

    type: Literal["stable"] = "stable"
    """The kind of basis."""
    alpha: Annotated[float, Field(strict=True, ge=0.01, le=2)]
    """α: moments exist below this order, and 2 is Gaussian."""
    beta: Correlation = 0
    """β, the skewness: 1 has only upward jumps and −1 only downward ones."""
    scale: Annotated[Positive, Field(le=1e150)] = 1
    """The scale on a set of measure 1."""
    loc: Real = 0
    """The location per unit of measure."""

    @property
    def _skew(self) -> float:
        """β tan(πα/2)."""
        return self.beta * math.sin(math.pi / 2 * min(self.alpha, 2 - self.alpha)) / half_turn_cosine(self.alpha)

    def _log_laplace(self, z: Array) -> Array:
        if self.alpha == 2:
            return z * (self.loc + self.scale * (self.scale * z))
        if abs(self.beta) == 1 and (not np.iscomplexobj(z) or z.real.any()):
            return self.loc * z + self._one_sided(-self.beta * z)
        if not np.iscomplexobj(z):
            return np.zeros_like(z)
        size = np.abs(z.imag)
        spread = (self.scale * size) ** self.alpha
        skew = -2 / math.pi * self.beta * np.log(np.where(size > 0, size, 1)) if self.alpha == 1 else self._skew
        values = (-spread).astype(complex)
        values.imag = self.loc * z.imag + (np.sign(z.imag) * skew * spread if self.beta else 0.0)
        return values

    def _one_sided(self, s: Array) -> Array:
        if self.alpha == 1:
            return 2 / math.pi * self.scale * s * np.log(np.where(s == 0, 1, s))
        return -((self.scale * s) ** self.alpha) / half_turn_cosine(self.alpha)

    @property
    def exponential_range(self) -> ExponentialRange:
        up, down = self.has_upward_jumps, self.has_downward_jumps
        return ExponentialRange(0.0 if down else -math.inf, 0.0 if up else math.inf, down, up)

    def _cumulants(self, count: int) -> list[Decimal]:
        return [Decimal(self.loc), 2 * Decimal(self.scale) ** 2, *[ZERO] * count][:count]

    @property
    def tail_index(self) -> float:
        return self.alpha if self.alpha < 2 else math.inf

    @property
    def has_upward_jumps(self) -> bool:
        return self.alpha < 2 and self.beta > -1

    @property
    def has_downward_jumps(self) -> bool:
        return self.alpha < 2 and self.beta < 1

    @property
    def activity_index(self) -> float:
        return self.alpha

    @property
    def drift(self) -> float:
        return self.loc if self.alpha < 1 else 0.0

    @property
    def gaussian_moments(self) -> tuple[float, float] | None:
        return (self.loc, 2 * self.scale * self.scale) if self.alpha == 2 else None

    def _tilted(self, theta: float) -> Basis:
        return Gaussian(mean=self.loc, variance=2 * self.scale * self.scale)._tilted(theta)

    def _sample(self, rng: Rng, measure: Array, shape: tuple[int, ...]) -> Array:
        if self.alpha == 2:
            values = rng.standard_normal(shape)
            values *= self.scale * np.sqrt(2 * measure)
        elif self.alpha == 1:
            values = self._sample_at_one(rng, self.scale * measure, shape)
        else:
            values = self._sample_off_one(rng, measure, shape)
        if self.loc:
            values += self.loc * measure
        return values

    def _sample_at_one(self, rng: Rng, scale: Array, shape: tuple[int, ...]) -> Array:
        angle = _open_angles(rng, shape)
        values = np.tan(angle)
        if self.beta:
            lever = 1 + 2 / math.pi * self.beta * angle
            # The logarithm of the scale is the shift that this law takes on when it is scaled.
            logs = np.log(np.where(scale > 0, scale, 1)) - np.log(
                rng.standard_exponential(shape) * np.cos(angle) / lever
            )
            values = lever * values + 2 / math.pi * self.beta * logs
        values *= scale
        return values

    def _sample_off_one(self, rng: Rng, measure: Array, shape: tuple[int, ...]) -> Array:
        alpha, skew = self.alpha, self._skew
        angle = _open_angles(rng, shape)
        turned = alpha * angle
        turned += math.atan(skew)
        # In logarithms, since measure^(1/α) can underflow where the rest overflows.
        logs = np.abs(np.cos(angle - turned))
        logs /= rng.standard_exponential(shape)
        np.log(logs, out=logs)
        logs *= 1 - alpha
        logs -= np.log(np.cos(angle, out=angle), out=angle)
        logs += np.log(measure) + (math.log(math.hypot(1, skew)) + alpha * math.log(self.scale))
        logs /= alpha
        values = np.exp(logs, out=logs)
        values *= np.sin(turned, out=turned)
        return np.copysign(values, self.beta, out=values) if alpha < 1 and abs(self.beta) == 1 else values

    def draw_seconds(self, measure: float) -> float:
        return 12e-9 if self.alpha == 2 else 25e-9 if self.alpha == 1 and not self.beta else 70e-9


def _open_angles(rng: Rng, shape: tuple[int, ...]) -> Array:
    """Uniform on (−π/2, π/2), never at an end."""
    angle = rng.random(shape)
    angle -= 0.5 - 2.0**-54
    angle *= math.pi * (1 - 2.0**-52)
    return angle
