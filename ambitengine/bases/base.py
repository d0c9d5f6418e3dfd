"""What every Lévy basis tells the rest of the engine."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ambitengine.arrays import Array, Rng
from ambitengine.schema import Schema


@dataclass(frozen=True)
class Support:
    """Where a law lives. The default is the whole line."""

    nonnegative: bool = False
    nonpositive: bool = False
    span: float | None = None
    """Every value is a whole multiple of this; None if there is no such number."""

    @property
    def whole(self) -> bool:
        return self.span is not None and float(self.span).is_integer()


@dataclass(frozen=True)
class ExponentialRange:
    """The real θ for which E e^{θL} is finite."""

    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False

    def __contains__(self, theta: float) -> bool:
        on_edge = (theta == self.low and self.includes_low) or (theta == self.high and self.includes_high)
        return theta == 0 or self.low < theta < self.high or on_edge


@dataclass(frozen=True)
class Jumps:
    """A basis written as independent jumps that arrive at `rate` per unit of measure."""

    rate: float
    draw: Callable[[Rng, int], Array]
    """That many jump sizes, as floats."""


class Basis(Schema):
    """A homogeneous Lévy basis L. Everything but `sample` describes L(A) for a set A of measure 1."""

    @abstractmethod
    def log_laplace(self, z: Array) -> Array:
        """K(z) = log E e^{zL}, to full relative precision however small z is.

        Real z gives real values, +inf outside `exponential_range`. Complex z, with its real part in that range,
        gives the branch that is continuous from K(0) = 0; so K(iθ) is the log-characteristic function.
        """

    @property
    @abstractmethod
    def exponential_range(self) -> ExponentialRange: ...

    @abstractmethod
    def cumulant(self, order: int) -> float:
        """The cumulant of any order from 1, or NaN if the moment of that order does not exist."""

    @property
    def tail_index(self) -> float:
        """E|L|^p is finite exactly for p below this."""
        return math.inf

    @property
    @abstractmethod
    def support(self) -> Support: ...

    @property
    @abstractmethod
    def has_upward_jumps(self) -> bool: ...

    @property
    @abstractmethod
    def has_downward_jumps(self) -> bool: ...

    @property
    @abstractmethod
    def small_argument_order(self) -> float:
        """The p with |K(iθ)| ~ |θ|^p as θ → 0, logarithms aside: where a kernel f is small, |f|^p must be integrable."""

    @property
    @abstractmethod
    def large_argument_order(self) -> float:
        """The same as θ → ∞, for where a kernel is large: 2 with a Gaussian part, 0 for gamma or finitely many jumps."""

    @property
    def jump_rate(self) -> float:
        """The mass of the Lévy measure; inf with a Gaussian part too. L(A) has an atom exactly when it is finite."""
        return math.inf

    @property
    def drift(self) -> float:
        """For a basis of finite variation, what is left when the jumps are taken away; else 0."""
        return 0.0

    @property
    def gaussian_moments(self) -> tuple[float, float] | None:
        """The mean and variance if the basis is Gaussian (a variance of 0 included), else None."""
        return None

    def parts(self) -> "tuple[Basis, ...]":
        """Independent bases that add up to this one, so that each can take its own best sampler. One at most is Gaussian."""
        return (self,)

    def jumps(self, measure: float) -> Jumps | None:
        """The basis as finitely many jumps and nothing else, exact to rounding on sets of `measure` or more, or None."""
        return None

    @abstractmethod
    def sample(self, rng: Rng, measure: float | Array, shape: tuple[int, ...]) -> Array:
        """A new float array of independent draws of L(A). `measure` broadcasts to `shape`; a measure of 0 gives 0."""

    @abstractmethod
    def draw_seconds(self, measure: float) -> float:
        """The estimated time of one draw on a set of this measure."""

    @property
    def sampling_error(self) -> float:
        """A bound on the gap between the distribution function of `sample` and the true one; 0 if exact to rounding."""
        return 0.0
