"""Bases made from other bases, and the union of them all."""

import math
from decimal import Decimal
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ambitengine.arrays import Array, Rng
from ambitengine.bases.base import Basis, ExponentialRange, Jumps
from ambitengine.bases.continuous import Gamma, Gaussian, InverseGaussian, NormalInverseGaussian
from ambitengine.bases.counting import CompoundPoisson, NegativeBinomial, Poisson, Skellam
from ambitengine.bases.lattice import common_span
from ambitengine.bases.series import total
from ambitengine.bases.stable import Stable


class BasisSum(Basis):
    """The sum of independent bases: K = Σ Kᵢ."""

    type: Literal["sum"] = "sum"
    """The kind of basis."""
    terms: Annotated[tuple["AnyBasis", ...], Field(min_length=1, max_length=32)]
    """The bases to add."""

    def _log_laplace(self, z: Array) -> Array:
        return sum((term._log_laplace(z) for term in self.terms), np.zeros_like(z))

    @property
    def exponential_range(self) -> ExponentialRange:
        ranges = [term.exponential_range for term in self.terms]
        low, high = max(each.low for each in ranges), min(each.high for each in ranges)
        return ExponentialRange(low, high, all(low in each for each in ranges), all(high in each for each in ranges))

    def _cumulants(self, count: int) -> list[Decimal]:
        return [total(list(each)) for each in zip(*(term._cumulants(count) for term in self.terms), strict=True)]

    @property
    def tail_index(self) -> float:
        return min(term.tail_index for term in self.terms)

    @property
    def _span(self) -> float | None:
        spans = [part._span for part in self.parts() if part.jump_rate or part.drift]
        return None if None in spans else common_span(span for span in spans if span)

    @property
    def has_upward_jumps(self) -> bool:
        return any(term.has_upward_jumps for term in self.terms)

    @property
    def has_downward_jumps(self) -> bool:
        return any(term.has_downward_jumps for term in self.terms)

    @property
    def activity_index(self) -> float:
        return max(term.activity_index for term in self.terms)

    @property
    def jump_rate(self) -> float:
        return sum(term.jump_rate for term in self.terms)

    @property
    def drift(self) -> float:
        return sum(term.drift for term in self.terms) if self.activity_index < 1 else 0.0

    @property
    def gaussian_moments(self) -> tuple[float, float] | None:
        first, *others = self.parts()
        return None if others else first.gaussian_moments

    def parts(self) -> tuple[Basis, ...]:
        parts = [part for term in self.terms for part in term.parts()]
        moments = [each for part in parts if (each := part.gaussian_moments)]
        mean, variance = sum((each[0] for each in moments), 0.0), sum((each[1] for each in moments), 0.0)
        others = tuple(part for part in parts if not part.gaussian_moments)
        if others and not mean and not variance:
            return others
        return (Gaussian.model_construct(mean=mean, variance=variance), *others)

    def jumps(self, measure: float) -> Jumps | None:
        parts = self.parts()
        streams = [stream for part in parts if (stream := part.jumps(measure))]
        rate = sum(stream.rate for stream in streams)
        if len(streams) < len(parts) or not 0 < rate < math.inf:
            return None
        edges = np.cumsum([stream.rate / rate for stream in streams[:-1]])

        def draw(rng: Rng, count: int) -> Array:
            sources, sizes = np.searchsorted(edges, rng.random(count), side="right"), np.empty(count)
            for index, stream in enumerate(streams):
                chosen = np.flatnonzero(sources == index)
                sizes[chosen] = stream.draw(rng, chosen.size)
            return sizes

        return Jumps(rate, draw)

    def _tilted(self, theta: float) -> Basis:
        return BasisSum.model_construct(terms=tuple(term._tilted(theta) for term in self.terms))

    def _sample(self, rng: Rng, measure: Array, shape: tuple[int, ...]) -> Array:
        first, *others = self.parts()
        values = first._sample(rng, measure, shape)
        for part in others:
            values += part._sample(rng, measure, shape)
        return values

    def draw_seconds(self, measure: float) -> float:
        return sum(part.draw_seconds(measure) for part in self.parts())

    @property
    def sampling_error(self) -> float:
        return sum(term.sampling_error for term in self.terms)


AnyBasis = Annotated[
    Gaussian
    | Poisson
    | Gamma
    | InverseGaussian
    | NormalInverseGaussian
    | Stable
    | NegativeBinomial
    | Skellam
    | CompoundPoisson
    | BasisSum,
    Field(discriminator="type"),
]
