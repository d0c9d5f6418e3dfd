"""Laws whose characteristic function decays fast, by the midpoint rule."""

import numpy as np

from ambitengine.analysis.laws.law import Law
from ambitengine.arrays import Array
from ambitengine.errors import NoFormula
from ambitengine.models.latent import Latent
from ambitengine.numerics.estimate import Estimate


class Smooth(Law):
    """U = X, or e^X if `exponential`, for X = shift + Σ weightsᵢYᵢ."""

    def __init__(self, latent: Latent, points: Array, weights: Array, shift: float, exponential: bool) -> None:
        self.latent, self.points, self.weights = latent, points, weights
        self.shift, self.exponential = shift, exponential
        ladder = 2.0 ** np.arange(-20, 30)
        decay = -self._log(1j * ladder).real
        if decay[-1] < 30 or ladder[np.argmax(decay > 30)] > 200 * ladder[np.argmax(decay > 0.3)]:
            raise NoFormula("the characteristic function decays too slowly")
        scale = ladder[np.argmax(decay > 0.3)]
        self.step, self.width = scale / 64, 100 / scale
        self.theta = np.arange(self.step / 2, ladder[np.argmax(decay > 30)], self.step)
        self.phi = np.exp(self._log(1j * self.theta))
        self.centre = float(self._log(1e-4j * scale * np.ones(1)).imag[0] / (1e-4 * scale))

    def _log(self, z: Array) -> Array:
        return self.latent.log_laplace(self.points[None], np.outer(z, self.weights)).value[:, 0] + z * self.shift

    def _inner(self, x: Array) -> Array:
        x = np.log(np.maximum(x, 1e-300)) if self.exponential else np.asarray(x, float)
        return x.clip(self.centre - self.width, self.centre + self.width)

    def _sum(self, x: Array, factor: Array | float) -> Estimate:
        value = (np.exp(-1j * np.outer(x, self.theta)) @ (self.phi * factor)).real * self.step / np.pi
        return Estimate(value, np.full(len(value), 1e-9))

    @property
    def mean(self) -> Estimate:
        return Estimate.of(np.exp(self._log(np.ones(1)))[0] if self.exponential else self.centre)

    def cf(self, theta: Array) -> Estimate:
        if self.exponential:
            raise NoFormula("an exponential has no characteristic function in closed form")
        return Estimate.of(np.exp(self._log(1j * theta)))

    def cdf(self, x: Array) -> Estimate:
        return 1.0 - self.sf(x)

    def sf(self, x: Array) -> Estimate:
        return 0.5 + self._sum(self._inner(x), -1j / self.theta)

    def atom(self, x: Array) -> Estimate:
        return Estimate.of(np.zeros(len(x)))

    def density(self, x: Array) -> Estimate:
        return self._sum(self._inner(x), 1.0) / (np.maximum(x, 1e-300) if self.exponential else 1.0)

    def quantile(self, p: Array) -> Estimate:
        x = np.full(len(p), self.centre)
        for halving in range(1, 50):
            x += np.sign(p - 0.5 + self._sum(x, -1j / self.theta).value) * self.width / 2**halving
        return Estimate.of(np.exp(x) if self.exponential else x)

    def call(self, strikes: Array) -> Estimate:
        return self.put(strikes) + self.mean - strikes

    def put(self, strikes: Array) -> Estimate:
        x = self._inner(strikes)
        if self.exponential:
            return (0.5 + self._sum(x, 1j / self.theta / (1 + 1j * self.theta))) * np.maximum(strikes, 0)
        return (np.pi / self.step - 2 * self._sum(x, self.theta**-2) + strikes - self.mean) * 0.5
