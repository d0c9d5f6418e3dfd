"""One draw a path."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ambitengine.arrays import Array
from ambitengine.bases import AnyBasis
from ambitengine.models.base import LinkedModel
from ambitengine.models.existence import Extremity
from ambitengine.models.integral import Functional, Integral
from ambitengine.models.sites import Sites
from ambitengine.models.target import Resolution
from ambitengine.numerics.estimate import Estimate
from ambitengine.numerics.quadrature import TOLERANCE
from ambitengine.sampling.sampler import Option
from ambitengine.sampling.scheme import MatrixScheme, Scheme


@dataclass(frozen=True)
class UnitSet(Integral):
    """Every point has the same ambit set, of measure 1."""

    def integrate(self, groups: Array, functional: Functional, tolerance: float = TOLERANCE) -> Estimate:
        with np.errstate(all="ignore"):
            return Estimate.of(functional(np.ones((groups.shape[1], 1))).repeat(len(groups), axis=1))

    @property
    def extremities(self) -> Sequence[Extremity]:
        return ()

    @property
    def integrand_range(self) -> tuple[float, float]:
        return 1.0, 1.0

    @property
    def stationary_axes(self) -> frozenset[int]:
        return frozenset(range(5))

    @property
    def pair_seconds(self) -> float:
        return 1e-8

    def direct_scheme(self, sites: Sites, tolerance: float, resolution: Resolution | None) -> Option[Scheme]:
        scheme = MatrixScheme(np.ones(1), np.ones((sites.size, 1)), ())
        scheme.exact = True
        return Option(lambda: scheme, 0.0, exact=True)


class RandomConstant(LinkedModel):
    """Y = L(A) for one set A of measure 1, the same at every point. As a variance it gives probability mixing.

    Barndorff-Nielsen, Benth and Veraart, "Recent advances in ambit stochastics", section 5.3.
    """

    type: Literal["random_constant"] = "random_constant"
    """Names this model."""
    basis: AnyBasis
    """The law of the draw."""

    @property
    def axes(self) -> None:
        return None

    @cached_property
    def latent(self) -> UnitSet:
        return UnitSet(self.basis)
