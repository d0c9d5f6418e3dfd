"""Lévy semistationary processes."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import numpy as np

from ambitengine.bases import AnyBasis
from ambitengine.functions import AnyFunction
from ambitengine.functions.composite import ONE
from ambitengine.models.causal import CausalIntegral
from ambitengine.models.curves.integral import CurveIntegral
from ambitengine.models.curves.loading import Loading
from ambitengine.models.modulated import Drift, ModulatedModel
from ambitengine.models.sites import Coordinate, Sites
from ambitengine.models.target import Resolution, Target
from ambitengine.models.volatility.terms import LEBESGUE
from ambitengine.sampling.curve_lattice import Steps
from ambitengine.sampling.sampler import Option
from ambitengine.sampling.scheme import Scheme


class SemistationaryIntegral(CausalIntegral):
    """A curve at x = 0 wherever the Fourier method could run, so that `direct` has the same noise as that has."""

    def scheme_options(self, sites: Sites, target: Target, resolution: Resolution | None) -> Iterator[Option[Scheme]]:
        spot = Sites((*sites.coordinates, np.zeros(1)), True, (*sites.steps, None))
        curve = CurveIntegral(self.basis, self.kernel, ONE, Loading(), self.activity, self.start)
        if target.method == "auto" or (target.method == "direct" and not Steps.suit(curve.curve(spot))):
            return super().scheme_options(sites, target, resolution)
        return curve.scheme_options(spot, target, resolution)


class Semistationary(ModulatedModel):
    """Y(t) = ∫ kernel(t − s) σ(s) L(ds) over start ≤ s ≤ t, plus a drift.

    An exponential kernel gives an Ornstein–Uhlenbeck process, a gamma kernel on a Gaussian basis a Brownian
    semistationary one, a power from a start a Riemann–Liouville one, and a constant from a start a Lévy process.
    Barndorff-Nielsen, Benth and Veraart, "Recent advances in ambit stochastics", section 3.7.
    """

    type: Literal["lss"] = "lss"
    """Names this model."""
    basis: AnyBasis
    """The Lévy basis L."""
    kernel: AnyFunction
    """The weight of the noise at each lag."""
    start: Coordinate | None = None
    """When the noise begins; Y is 0 until then. Null is the infinite past."""
    drift: Drift | None = None
    """A term with a random source and no noise of its own."""

    def require_shapes(self) -> None:
        self.kernel.require_defined(0, "/kernel")

    @property
    def axes(self) -> tuple[str, ...]:
        return ("t",)

    @property
    def is_line(self) -> bool:
        return True

    @cached_property
    def integral(self) -> CausalIntegral:
        start = -math.inf if self.start is None else self.start
        return SemistationaryIntegral(self.basis, self.kernel, activity=self.activity, start=start)

    @property
    def drift_term(self) -> tuple[Drift, CausalIntegral] | None:
        if self.drift is None:
            return None
        return self.drift, CausalIntegral(LEBESGUE, self.drift.kernel, start=self.integral.start)
