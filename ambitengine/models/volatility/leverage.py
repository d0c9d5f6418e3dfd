"""Leverage: the noise of Y correlated with the noise that drives its variance."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ambitengine.arrays import Array, Rng
from ambitengine.models.base import LinkedModel
from ambitengine.models.causal import CausalIntegral
from ambitengine.models.sites import Sites
from ambitengine.models.target import Target
from ambitengine.models.volatility.mesh import Mesh
from ambitengine.models.volatility.noise import ModulatedSampler, ModulatedScheme
from ambitengine.models.volatility.terms import Term
from ambitengine.sampling.sampler import Sampler, cheapest


class DrivenVariance(Sampler):
    """A Gaussian-driven variance at the left edge of each mesh cell, as Itô's integral reads it, with its driver."""

    def __init__(self, model: LinkedModel, mesh: Mesh, tolerance: float) -> None:
        integral, [edges] = model.latent, mesh.edges
        assert isinstance(integral, CausalIntegral)
        self.size, self.early = mesh.size, int(np.searchsorted(edges, integral.start, side="right"))
        # The last edge is simulated too, so that the noise of the last cell is drawn.
        later = Sites.grid(edges[self.early :] if self.early < len(edges) else np.array([integral.start + 1]))
        scheme = cheapest(integral.scheme_options(later, Target(tolerance), mesh.resolution(1)), tolerance)
        # One cell more on each side takes the noise that lies outside the mesh.
        wider = replace(mesh, edges=(np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]]),))
        self.scheme = ModulatedScheme(Term(integral, True), scheme, wider)
        self.moments = integral.basis.gaussian_moments or (0.0, 0.0)
        self.link: Callable[[Array], Array] = model.linking(Sites.grid(edges[:-1]))
        self.method, self.error = scheme.method, scheme.error
        self.seconds, self.floats = (
            2 * self.scheme.seconds,
            sum(cells.size for cells in scheme.cells) + self.scheme.floats,
        )

    def draw_with_driver(self, rng: Rng, paths: int) -> tuple[Array, Array]:
        (mean, variance), scheme = self.moments, self.scheme.scheme
        batches, driver, measures = self.scheme.standard_noise(rng, paths, self.size + 2)
        latent = scheme.combine(
            lambda index: math.sqrt(variance) * batches[index] + mean * scheme.cells[index].measure, paths
        )
        unused = np.flatnonzero(measures == 0)
        driver[:, unused] = rng.standard_normal((paths, len(unused)))
        return self.link(np.pad(latent, ((0, 0), (self.early, 0)))[:, : self.size]), driver[:, 1:-1]

    def draw(self, rng: Rng, paths: int) -> Array:
        return self.draw_with_driver(rng, paths)[0]


class LeveragedSampler(ModulatedSampler):
    def __init__(self, schemes: Sequence[ModulatedScheme], variance: DrivenVariance, correlation: float) -> None:
        super().__init__(schemes, variance)
        self.variance = variance
        self.correlation = np.full(variance.size, correlation)
        self.seconds += schemes[0].seconds
        self.floats += sum(cells.size for cells in schemes[0].scheme.cells)

    def draw(self, rng: Rng, paths: int) -> Array:
        modulation, driver = self.variance.draw_with_driver(rng, paths)
        values = self.schemes[0].draw_correlated(rng, modulation, driver, self.correlation)
        for drift in self.schemes[1:]:
            values += drift.draw(rng, modulation)
        return values
