"""What the law of one real variable U answers."""

from abc import ABC, abstractmethod

from ambitengine.arrays import Array
from ambitengine.numerics.estimate import Estimate


class Law(ABC):
    """Methods take one-dimensional arrays, and raise NoFormula if they cannot converge."""

    discrete: bool = False

    @property
    @abstractmethod
    def mean(self) -> Estimate:
        """NaN if there is none."""

    @abstractmethod
    def cf(self, theta: Array) -> Estimate: ...

    @abstractmethod
    def cdf(self, x: Array) -> Estimate:
        """P(U ≤ x)."""

    @abstractmethod
    def sf(self, x: Array) -> Estimate:
        """P(U > x)."""

    @abstractmethod
    def atom(self, x: Array) -> Estimate:
        """P(U = x)."""

    @abstractmethod
    def density(self, x: Array) -> Estimate:
        """Of the continuous part."""

    @abstractmethod
    def quantile(self, p: Array) -> Estimate:
        """inf{x: F(x) ≥ p}."""

    @abstractmethod
    def call(self, strikes: Array) -> Estimate:
        """E(U − K)⁺."""

    @abstractmethod
    def put(self, strikes: Array) -> Estimate:
        """E(K − U)⁺."""

    def pdf(self, x: Array) -> Estimate:
        """The mass if the law is discrete, else the density of its continuous part."""
        return self.atom(x) if self.discrete else self.density(x)
