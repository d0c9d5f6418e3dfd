"""Paths of modulated integrals: draw V on its mesh, then give each scheme noise that V has scaled."""

import math
from collections.abc import Sequence

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.models.volatility.mesh import Mesh
from ambitengine.models.volatility.terms import LEBESGUE, Term
from ambitengine.numerics.quadrature import sum_by
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.scheme import Scheme

_LOOKUP_SECONDS = 6e-9


class ModulatedScheme:
    def __init__(self, term: Term, scheme: Scheme, mesh: Mesh) -> None:
        self.term, self.scheme = term, scheme
        cells = float(sum(cells.size for cells in scheme.cells))
        budget.require("the modulated noise", seconds=cells * 3e-8, floats=cells)
        self.lookups = [
            _padded(mesh.locate(cells.place()), len(cells.shape)).astype(np.int32) for cells in scheme.cells
        ]
        self.seconds = (
            scheme.seconds
            + cells * _LOOKUP_SECONDS
            + sum(cells.draw_seconds(term.integral.basis) for cells in scheme.cells)
        )
        self.floats = scheme.floats + 4 * max((cells.size for cells in scheme.cells), default=0)

    def draw(self, rng: Rng, modulation: Array) -> Array:
        """For (paths, mesh cells) values of V."""
        basis, paths = self.term.integral.basis, len(modulation)
        factors = np.sqrt(modulation) if self.term.amplitude else modulation

        def noise(index: int) -> Array:
            budget.checkpoint()
            cells, factor = self.scheme.cells[index], factors[:, self.lookups[index]]
            shape = (paths, *cells.shape)
            if basis == LEBESGUE:
                return np.multiply(factor, cells.measure, out=np.empty(shape))
            if not self.term.amplitude:
                return basis.sample(rng, np.broadcast_to(factor * cells.measure, shape), shape)
            drawn = basis.sample(rng, cells.measure, shape)
            return np.multiply(drawn, factor, out=drawn)

        return self.scheme.combine(noise, paths)

    def standard_noise(self, rng: Rng, paths: int, size: int) -> tuple[list[Array], Array, Array]:
        """Brownian noise for every batch; its standardised total in each of `size` mesh cells; and their measures."""
        batches, totals, measures = [], np.zeros((paths, size)), np.zeros(size)
        for cells, lookup in zip(self.scheme.cells, self.lookups, strict=True):
            index = np.broadcast_to(lookup, cells.shape).ravel()
            batches.append(rng.standard_normal((paths, *cells.shape)) * np.sqrt(cells.measure))
            totals += sum_by(index, batches[-1].reshape(paths, -1), size)
            measures += np.bincount(index, np.broadcast_to(cells.measure, cells.shape).ravel(), size)
        return batches, totals / np.sqrt(np.where(measures > 0, measures, 1)), measures

    def draw_correlated(self, rng: Rng, modulation: Array, driver: Array, correlation: Array) -> Array:
        """The same for a Gaussian basis whose total in each mesh cell has `correlation` with the standard `driver`."""
        mean, variance = self.term.integral.basis.gaussian_moments or (0.0, 0.0)
        batches, totals, measures = self.standard_noise(rng, len(modulation), modulation.shape[1])
        wanted = correlation * driver + np.sqrt(1 - correlation**2) * totals
        shift, volatility = (wanted - totals) / np.sqrt(np.where(measures > 0, measures, 1)), np.sqrt(modulation)

        def noise(index: int) -> Array:
            lookup, measure = self.lookups[index], self.scheme.cells[index].measure
            centred = math.sqrt(variance) * (batches[index] + measure * shift[:, lookup]) * volatility[:, lookup]
            return (
                centred + mean * measure * (volatility if self.term.amplitude else modulation)[:, lookup]
                if mean
                else centred
            )

        return self.scheme.combine(noise, len(modulation))


def _padded(index: Array, dimensions: int) -> Array:
    return index.reshape((1,) * (dimensions - index.ndim) + index.shape)


class ModulatedSampler(Sampler):
    def __init__(self, schemes: Sequence[ModulatedScheme], modulator: Sampler) -> None:
        self.schemes, self.modulator = schemes, modulator
        self.method = f"{schemes[0].scheme.method}+modulation"
        self.seconds = modulator.seconds + sum(scheme.seconds for scheme in schemes)
        self.floats = 3 * modulator.floats + max(scheme.floats for scheme in schemes)
        self.notes = tuple(note for scheme in schemes for note in scheme.scheme.notes)

    def draw(self, rng: Rng, paths: int) -> Array:
        modulation = self.modulator.draw(rng, paths)
        return np.sum([scheme.draw(rng, modulation) for scheme in self.schemes], axis=0)
