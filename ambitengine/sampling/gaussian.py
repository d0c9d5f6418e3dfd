"""Centred Gaussian vectors from their covariance: by a factor of the matrix, or by circulant embedding."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.sampling.sampler import ROUNDING, Sampler

NORMAL_SECONDS = 1.2e-8
PRODUCT_SECONDS = 1e-10
"""One multiply-add within a matrix product."""
FFT_SECONDS = 1.2e-8
"""One value of a real transform."""


class Factored(Sampler):
    """By pivoted Cholesky, which also takes a singular matrix and needs only as many normals as its rank."""

    method = "cholesky"

    def __init__(self, covariance: Array) -> None:
        size = len(covariance)
        budget.require("factoring the covariance", seconds=self.setup_seconds(size), floats=4 * size * size)
        deviation = np.sqrt(np.maximum(covariance.diagonal(), 0))
        unit = np.where(deviation > 0, deviation, 1.0)
        triangle, pivots, rank, _ = lapack.dpstrf(covariance / unit / unit[:, None], tol=1e-13)
        self.factor = np.empty((rank, size))
        self.factor[:, pivots - 1] = np.triu(triangle[:rank])
        self.factor *= deviation
        gap = np.abs(self.factor.T @ self.factor - covariance).max()
        self.error = float(gap / covariance.max()) if gap else 0.0
        self.exact = self.error <= ROUNDING
        self.seconds, self.floats = rank * (NORMAL_SECONDS + size * PRODUCT_SECONDS), rank + size

    @staticmethod
    def setup_seconds(size: float) -> float:
        return size * size * (size * PRODUCT_SECONDS + 3e-8)

    @staticmethod
    def path_seconds(size: float) -> float:
        return size * (NORMAL_SECONDS + size * PRODUCT_SECONDS)

    def draw(self, rng: Rng, paths: int) -> Array:
        return rng.standard_normal((paths, len(self.factor))) @ self.factor


class Circulant(Sampler):
    """A stationary field on an even grid, as a corner of a periodic one (Wood and Chan; Dietrich and Newsam).

    `covariance` holds the lags 0 … m of each axis, is even in each, and sets the period to 2m. Negative eigenvalues
    are clipped, and `error` measures what that and the wrapping do to the `wanted` covariance of the grid's lags.
    """

    method = "circulant"

    def __init__(self, covariance: Array, wanted: Array) -> None:
        self.shape = wanted.shape
        self.period = tuple(2 * (count - 1) for count in covariance.shape)
        cells = math.prod(self.period)
        spectrum = fft.dctn(covariance, type=1)
        realised = covariance if spectrum.min() >= 0 else fft.idctn(np.maximum(spectrum, 0, out=spectrum), type=1)
        for axis, (count, period) in enumerate(zip(self.shape, self.period, strict=True)):
            realised = realised.take(_folded(count, period), axis)
        gap = np.abs(realised - wanted).max()
        self.error = float(gap / wanted.flat[0]) if gap else 0.0
        self.exact = self.error <= ROUNDING
        amplitude = np.sqrt(spectrum / (2 * cells))
        # The real transform keeps only the real part of its first and last planes.
        amplitude[..., [0, -1]] *= math.sqrt(2)
        for axis, period in enumerate(self.period[:-1]):
            amplitude = amplitude.take(_folded(period, period), axis)
        self.amplitude = amplitude
        self.seconds, self.floats = cells * (NORMAL_SECONDS + FFT_SECONDS), 3 * cells

    @staticmethod
    def path_seconds(shape: tuple[int, ...]) -> float:
        return math.prod(2.0 * count for count in shape) * (NORMAL_SECONDS + FFT_SECONDS)

    def draw(self, rng: Rng, paths: int) -> Array:
        modes = rng.standard_normal((paths, *self.amplitude.shape, 2)).view(complex)[..., 0]
        modes *= self.amplitude
        for axis, count in enumerate(self.shape[:-1], start=1):
            modes = fft.ifft(modes, axis=axis, norm="forward", overwrite_x=True)[
                (slice(None),) * axis + (slice(count),)
            ]
        field = fft.irfft(modes, self.period[-1], norm="forward", overwrite_x=True)
        return field[..., : self.shape[-1]].reshape(paths, -1)


def _folded(count: int, period: int) -> Array:
    lags = np.arange(count)
    return np.minimum(lags, period - lags)


def embed(covariance_at: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...], tolerance: float) -> Circulant:
    """The best embedding of a few sizes. `covariance_at(counts)` is the covariance at the first lags of each axis."""
    halves = tuple(fft.next_fast_len(max(count - 1, 1), real=True) for count in shape)
    budget.require("the circulant embedding", floats=4 * math.prod(2 * half for half in halves))
    covariance = covariance_at(tuple(half + 1 for half in halves))
    wanted = covariance[tuple(map(slice, shape))]
    best = Circulant(covariance[tuple(slice(half + 1) for half in _shortened(covariance, shape))], wanted)
    while not best.exact:
        halves = tuple(2 * half for half in halves)
        cells = math.prod(2 * half for half in halves)
        # Padding is worth little once the tolerance is met, and never more than a few times the grid's own cost.
        if cells > max(2**12, 4 * wanted.size) * (2 if best.error <= tolerance else 16):
            break
        budget.require("the circulant embedding", floats=4 * cells)
        padded = Circulant(covariance_at(tuple(half + 1 for half in halves)), wanted)
        best = padded if padded.error < best.error else best
    return best


def _shortened(covariance: Array, shape: tuple[int, ...]) -> list[int]:
    """Half periods: a covariance that dies within the grid needs only its own range as a margin."""
    alive = np.abs(covariance) > 1e-14 * covariance.flat[0]
    halves = []
    for axis, count in enumerate(shape):
        others = tuple(other for other in range(alive.ndim) if other != axis)
        extent = int(np.flatnonzero(alive.any(axis=others)).max(initial=0)) + 1
        halves.append(min(covariance.shape[axis] - 1, fft.next_fast_len(max(extent, (count + extent) // 2), real=True)))
    return halves
