"""A measure on the values g of an integrand, as a short list of values and masses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.bases import Basis

_AT_ONCE = 2**15


def transform(parts: Sequence[Basis], z: Array) -> Array:
    """K of the sum of independent bases."""
    return sum((part.log_laplace(z) for part in parts[1:]), parts[0].log_laplace(z))


@dataclass(frozen=True)
class Rule:
    values: Array
    masses: Array

    def exponent(self, parts: Sequence[Basis], z: Array) -> Array:
        """Σ mass·K(z·value)."""
        sums = []
        for some in np.array_split(z, min(len(z), 1 + len(z) * len(self.values) // _AT_ONCE)):
            budget.checkpoint()
            sums.append(transform(parts, np.outer(some, self.values)) @ self.masses)
        return np.concatenate(sums)

    def compressed(self, order: int, step: float, finest: float) -> "Rule":
        """Gauss's rule of this order for each band of values, in log|g|.

        Bands narrow towards the largest value, where K may be near a singularity, and are at most `step` wide in g.
        Below `finest`, K(z·g) is a power of g, and they widen.
        """
        pieces = [self._side(sign, order, step, finest) for sign in (1, -1) if (sign * self.values > 0).any()]
        return Rule(*map(np.concatenate, zip(*pieces, strict=True))) if pieces else self

    def _side(self, sign: int, order: int, step: float, finest: float) -> tuple[Array, Array]:
        chosen = sign * self.values > 0
        sizes, masses = sign * self.values[chosen], self.masses[chosen]
        top = sizes.max()
        depth, plain = np.log(top) - np.log(sizes), max(np.log(top / finest), 1)
        even = -np.log(np.arange(step, top, step) / top) if step < top else []
        edges = np.unique([1 / 64, 1 / 16, 1 / 4, *np.arange(1, plain), *np.arange(plain, 1500, 4), *even])
        _, band = np.unique(np.searchsorted(edges, depth), return_inverse=True)
        depths, weights = _gauss_by_band(depth, masses, band, order)
        kept = weights > 0
        return sign * top * np.exp(-depths[kept]), weights[kept]


def _gauss_by_band(x: Array, masses: Array, band: Array, order: int) -> tuple[Array, Array]:
    """(bands, order) nodes and weights, by the procedure of Stieltjes and the eigenvalues of Golub and Welsch."""
    totals = np.bincount(band, masses)
    low, high = np.full(len(totals), np.inf), np.full(len(totals), -np.inf)
    np.minimum.at(low, band, x)
    np.maximum.at(high, band, x)
    t = (x - low[band]) / (high - low).clip(1e-300)[band]
    jacobi = np.zeros((len(totals), order + 1, order + 1))
    previous, current, norm = np.zeros(len(x)), np.sqrt(masses / totals[band]), np.zeros(len(totals))
    for k in range(order):
        jacobi[:, k, k] = np.bincount(band, t * current * current)
        following = (t - jacobi[band, k, k]) * current - norm[band] * previous
        norm = np.sqrt(np.bincount(band, following * following))
        norm[norm < 1e-8] = 0  # The band has no more distinct values.
        jacobi[:, k + 1, k] = norm
        previous, current = current, following * np.where(norm > 0, 1 / norm, 0)[band]
    places, vectors = np.linalg.eigh(jacobi[:, :order, :order])
    return low[:, None] + places.clip(0, 1) * (high - low)[:, None], totals[:, None] * vectors[:, 0] ** 2
