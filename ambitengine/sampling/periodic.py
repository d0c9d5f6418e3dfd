"""Fields on rows of evenly spaced angles round a circle, where the FFT needs no padding."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.sampling.gaussian import FFT_SECONDS, NORMAL_SECONDS
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.scheme import Cells, Noise, PairedScheme

MODE_SECONDS = 4e-9
"""One complex multiply-add on arrays."""


@dataclass(frozen=True, eq=False)
class Readout:
    """Where each site is read in a (rows, angles) field."""

    rows: int
    angles: int
    index: Array

    def read(self, spectra: Array) -> Array:
        """From (paths, rows, frequencies) transforms to (paths, sites) values."""
        return fft.irfft(spectra, self.angles).reshape(len(spectra), -1)[:, self.index]

    def pairs(self, first: Array, second: Array) -> list[tuple[int, int, Array, Array]]:
        """Pairs of sites by their two rows: the rows, which of the pairs have them, and the lags of those."""
        (row, here), (other, there) = (np.divmod(self.index[sites], self.angles) for sites in (first, second))
        key = row * self.rows + other
        order = np.argsort(key, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
        return [(int(row[run[0]]), int(other[run[0]]), run, (here[run] - there[run]) % self.angles) for run in runs]


class PeriodicGaussian(Sampler):
    """From (rows, rows, angles // 2 + 1) covariances that are even in the lag: one small factor for each frequency."""

    method = "periodic_circulant"

    def __init__(self, covariance: Array, readout: Readout) -> None:
        self.readout, count = readout, readout.angles
        spectrum = fft.irfft(covariance, count, norm="forward")[..., : count // 2 + 1].transpose(2, 0, 1)
        # In units of each row's deviation, so that rounding in a large row does not swamp a small one.
        deviation = np.sqrt(covariance[..., 0].diagonal().clip(0))
        unit = np.where(deviation > 0, deviation, 1.0)
        values, vectors = np.linalg.eigh(spectrum / unit / unit[:, None])
        values[values < 1e-14 * values.max()] = 0
        self.factor = vectors * np.sqrt(values)[:, None] * deviation[:, None]
        # The real transform keeps only the real part of its first frequency, and of its last for an even count.
        self.amplitude = np.sqrt(count / np.where(2 * np.arange(len(values)) % count, 2.0, 1.0))[:, None, None]
        self.seconds, self.floats = self.path_seconds(readout.rows, count), 5 * readout.rows * count

    @staticmethod
    def path_seconds(rows: int, angles: int) -> float:
        return rows * angles * (NORMAL_SECONDS + 2 * FFT_SECONDS + rows * 5e-10)

    def covariance(self, first: Array, second: Array) -> Array:
        found = np.empty(len(first))
        for row, other, run, lags in self.readout.pairs(first, second):
            spectrum = (self.factor[:, row] * self.factor[:, other]).sum(axis=1)
            found[run] = fft.irfft(spectrum, self.readout.angles)[lags]
        return found

    def draw(self, rng: Rng, paths: int) -> Array:
        modes = self.factor @ rng.standard_normal((*self.factor.shape[:2], 2 * paths))
        modes *= self.amplitude
        return self.readout.read(modes.view(complex).transpose(2, 1, 0))


@dataclass(frozen=True, eq=False)
class Rings:
    """n rings of noise, each with Q cells between one angle of the field and the next, and R filters that read them."""

    measure: Array
    """(n, Q)."""
    ring: Array
    """The ring that each filter reads."""
    spectra: Array
    """(R, Q, frequencies) transforms of the filters' stencils."""
    mixing: csr_array
    """(rows, R) weights of the filters in each row of the field."""

    def seen_from(self, row: int) -> Array:
        """The (n, Q · frequencies) transforms of one row's stencils."""
        entries = slice(*self.mixing.indptr[row : row + 2])
        filters, shape = self.mixing.indices[entries], (len(self.measure), len(self.ring))
        gather = csr_array((self.mixing.data[entries], (self.ring[filters], filters)), shape)
        return gather @ self.spectra.reshape(len(self.ring), -1)


class PeriodicScheme(PairedScheme):
    """Each row is a sum of circular convolutions of rings of noise."""

    method = "periodic_fft"

    def __init__(self, batches: Sequence[Rings], readout: Readout) -> None:
        self.batches, self.readout, count = batches, readout, readout.angles
        self.cells = [Cells((*rings.measure.shape, count), rings.measure[..., None], tuple) for rings in batches]
        transformed = count * (readout.rows + sum(rings.measure.size for rings in batches))
        modes = sum(rings.spectra.size + rings.mixing.nnz * count / 4 for rings in batches)
        self.seconds = transformed * FFT_SECONDS + modes * MODE_SECONDS
        self.floats = 4 * readout.rows * count + 4 * max((rings.spectra.size for rings in batches), default=0)

    def combine(self, noise: Noise, paths: int) -> Array:
        total = np.zeros((self.readout.rows, paths * (self.readout.angles // 2 + 1)), complex)
        for index, rings in enumerate(self.batches):
            modes = fft.rfft(noise(index), overwrite_x=True).transpose(1, 2, 0, 3)
            filtered = sum(modes[rings.ring, cell] * rings.spectra[:, cell, None] for cell in range(modes.shape[1]))
            rows = np.flatnonzero(np.diff(rings.mixing.indptr))
            total.view(float)[rows] += rings.mixing[rows] @ np.reshape(filtered, (len(rings.ring), -1)).view(float)
        return self.readout.read(total.reshape(len(total), paths, -1).swapaxes(0, 1))

    def covariance(self, first: Array, second: Array) -> Array:
        pairs, found = self.readout.pairs(first, second), np.zeros(len(first))
        for rings in self.batches:
            sees = np.diff(rings.mixing.indptr) > 0
            held, ours = -1, np.zeros(0)
            for row, other, run, lags in pairs:
                if not (sees[row] and sees[other]):
                    continue
                budget.checkpoint()
                held, ours = row, ours if row == held else rings.seen_from(row)
                products = ours * (ours if other == row else rings.seen_from(other)).conj()
                spectrum = rings.measure.ravel() @ products.reshape(rings.measure.size, -1)
                found[run] += fft.irfft(spectrum, self.readout.angles)[lags]
        return found
