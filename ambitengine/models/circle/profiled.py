"""A random field times a function of the angle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ambitengine.arrays import Array
from ambitengine.bases import Support
from ambitengine.models.latent import Latent
from ambitengine.models.sites import Sites
from ambitengine.models.target import Target
from ambitengine.numerics.combinatorics import Order
from ambitengine.numerics.estimate import Estimate
from ambitengine.sampling.sampler import Mapped, Sampler


def scaled_support(own: Support, low: float, high: float) -> Support:
    """After a factor that lies between `low` and `high`."""
    return Support(
        (low >= 0 and own.nonnegative) or (high <= 0 and own.nonpositive),
        (low >= 0 and own.nonpositive) or (high <= 0 and own.nonnegative),
        own.span * abs(low) if own.span and low == high != 0 else None,
    )


@dataclass(frozen=True)
class Profiled(Latent):
    inner: Latent
    factor: Callable[[Array], Array]
    """Of the angle."""
    bounds: tuple[float, float]

    def cumulants(self, groups: Array, orders: Sequence[Order]) -> Estimate:
        factors = np.prod(self.factor(groups[..., 1]) ** np.array(orders)[:, None], axis=2)
        return (self.inner.cumulants(groups, orders) * factors).replaced(factors == 0, 0.0)

    def log_laplace(self, groups: Array, z: Array) -> Estimate:
        return Estimate.join([self.inner.log_laplace(group[None], z * self.factor(group[:, 1])) for group in groups])

    def sampler(self, sites: Sites, target: Target) -> Sampler:
        factors = np.broadcast_to(self.factor(sites.along(1)), sites.shape).ravel()
        return Mapped(self.inner.sampler(sites, target), lambda values: values * factors, sites.size)

    @property
    def support(self) -> Support:
        return scaled_support(self.inner.support, *self.bounds)

    @property
    def tail_index(self) -> float:
        return self.inner.tail_index

    @property
    def is_gaussian(self) -> bool:
        return self.inner.is_gaussian

    @property
    def kinks(self) -> Array | None:
        return self.inner.kinks
