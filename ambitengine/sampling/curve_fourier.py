"""A kernel as a damped Fourier series, each term of which rolls forward by one multiplication a step.

Eyjolfsson, "Approximating ambit fields via Fourier methods", section 5.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft
from scipy.linalg import lapack

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.functions import Function
from ambitengine.sampling.curve_lattice import LatticeSum, Steps
from ambitengine.sampling.curve_sums import chunks

_MODES_AT_ONCE = 8
_MOST_SAMPLES = 2**21


@dataclass(frozen=True)
class Series:
    """Re Σ coefficient·exp(exponent·u)."""

    coefficients: Array
    exponents: Array

    @staticmethod
    def of(kernel: Function, terms: int, damping: float, cutoff: float, reach: float, period: float) -> "Series":
        """The cosine series on [0, period] of h(u)·e^{damping·u}.

        h is the kernel from `cutoff` to `reach`. Below, it is the quintic with the kernel's value and two derivatives
        at `cutoff` at both its ends; above, the quintic that falls from them to 0.
        """
        samples = max(2**14, 64 * terms, 32 * period / cutoff if cutoff else 0)
        count = fft.next_fast_len(math.ceil(min(samples, _MOST_SAMPLES)), real=True)
        u = (np.arange(count) + 0.5) * (period / count)
        h = kernel(u)
        if cutoff:
            jet = _jet(kernel, cutoff, cutoff)
            h[u < cutoff] = _quintic(jet, jet, u[u < cutoff] / cutoff)
        width = period - reach
        h[u > reach] = _quintic(_jet(kernel, reach, width), np.zeros(3), (u[u > reach] - reach) / width)
        coefficients = fft.dct(h * np.exp(damping * u))[: terms + 1] / count
        coefficients[0] /= 2
        return Series(coefficients, 1j * np.pi / period * np.arange(terms + 1) - damping)

    def weights(self, x: Array) -> Array:
        """(maturities, terms): the series at u + x is the real part of these times the terms at u."""
        return self.coefficients * np.exp(x[:, None] * self.exponents)

    def table(self, lags: Array, x: Array) -> Array:
        """(lags, maturities)."""
        weights = self.weights(x).T
        pieces = [(np.exp(lags[k, None] * self.exponents) @ weights).real for k in chunks(len(lags), len(weights))]
        return np.concatenate([np.zeros((0, len(x))), *pieces])


def _jet(kernel: Function, at: float, unit: float) -> Array:
    """The value and two derivatives, in a variable that counts in `unit`."""
    step = 1e-3 * min(at, unit)
    below, value, above = kernel(at + step * np.array([-1.0, 0, 1]))
    return np.array([value, (above - below) / 2 * (unit / step), (above - 2 * value + below) * (unit / step) ** 2])


def _quintic(left: Array, right: Array, z: Array) -> Array:
    """With these values and derivatives at 0 and 1."""
    conditions = [polynomial.polyval(end, polynomial.polyder(np.eye(6), order)) for end in (0, 1) for order in range(3)]
    return polynomial.polyval(z, np.linalg.inv(conditions) @ np.concatenate([left, right]))


class FourierSum(LatticeSum):
    """Ŷ(t) = e^{zΔ}(Ŷ(t − Δ) + the step's noise) for each term, so a step's noise all counts from its beginning."""

    method = "fourier"

    def __init__(self, steps: Steps, series: Series) -> None:
        super().__init__(steps)
        (times, columns), modes, x = self.curve.shape, len(series.exponents), self.curve.maturities
        lags = steps.count + len(steps.past_lags) * times
        budget.require(
            "the fourier method",
            seconds=modes * (lags + columns) * 6e-8 + modes * lags * columns * 1e-9,
            seconds_per_path=steps.series_seconds(modes),
            floats=4.0 * columns * (modes + lags),
        )
        self.series, self.weights = series, series.weights(x)
        stencil = series.table(steps.step * np.arange(1, steps.count + 1), x).T
        self.firsts, self.heads = np.zeros(1, np.intp), stencil[:, :1].repeat(len(steps.offsets), axis=1)
        self.stencils = np.pad(stencil[None, :, 1:], ((0, 0), (0, 0), (1, 0)))
        self.knots = np.arange(max(times, 2))
        past_lags = steps.past_lags[:, None] + steps.step * self.knots
        self.past = series.table(past_lags.ravel(), x).reshape(*past_lags.shape, columns)
        self.first_state = np.exp((steps.past_lags - steps.lead * steps.step)[:, None] * series.exponents)

    def apply(self, driver: Array) -> Array:
        recent, past = self.split(driver)
        news, initial = recent[:, 0].sum(axis=1), past[:, 0] @ self.first_state
        values = np.zeros((len(driver) * self.curve.shape[0], self.curve.shape[1]))
        for first in range(0, len(self.series.exponents), _MODES_AT_ONCE):
            budget.checkpoint()
            modes = range(first, min(first + _MODES_AT_ONCE, len(self.series.exponents)))
            states = np.stack([self._rolled(mode, initial[:, mode], news) for mode in modes], axis=-1)
            weights = np.ascontiguousarray(self.weights[:, first : modes.stop].conj())
            values += np.ascontiguousarray(states).reshape(len(values), -1).view(float) @ weights.view(float).T
        return values.reshape(len(driver), -1)

    def _rolled(self, mode: int, initial: Array, news: Array) -> Array:
        """One term's (paths, times) states."""
        decay = np.exp(self.series.exponents[mode] * self.steps.step)
        band = np.ones((2, self.steps.count + 1), complex, order="F")
        band[1] = -decay
        sources = np.concatenate([initial[:, None], decay * news], axis=1)
        return lapack.ztbtrs(band, sources.T, uplo="L", diag="U", overwrite_b=True)[0].T[:, self.steps.lead :]
