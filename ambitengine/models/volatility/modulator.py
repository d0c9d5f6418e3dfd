"""The model that modulates an integral, seen from that integral's axes: the moments of its powers."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.errors import NoFormula, nested
from ambitengine.models.base import LinkedModel, Model
from ambitengine.models.integral import Integral
from ambitengine.models.sites import Sites
from ambitengine.numerics.interpolation import at_many

_LOG_STEP = 0.6
_LOG_RANGE = 36
_CURVE_POINTS = 2**14 + 1
_SLOWEST_MATRIX = 3.0


@dataclass(frozen=True)
class Modulator:
    """V, a variance or the source of a drift. Points here have V's own coordinates."""

    model: Model
    pointer: str
    axes: tuple[int, ...]
    """For each of V's axes, the modulated model's axis of that name."""

    @staticmethod
    def within(model: Model, pointer: str, outer_axes: tuple[str, ...]) -> "Modulator":
        return Modulator(model, pointer, tuple(outer_axes.index(name) for name in model.axes or ("t",)))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        with nested(self.pointer, "/model"):
            yield

    @cached_property
    def is_stationary(self) -> bool:
        return self.model.stationary_axes >= set(range(len(self.axes)))

    @cached_property
    def lowest(self) -> Array:
        return np.array([self.model.lowest_coordinates.get(name, -math.inf) for name in self.model.axes or ("t",)])

    @property
    def linked(self) -> LinkedModel | None:
        return self.model if isinstance(self.model, LinkedModel) else None

    def mean(self, points: Array, power: float = 1) -> Array:
        """E V^power at (B, D) points; NaN if it is infinite. Raises NoFormula."""
        with self.blamed():
            if self.is_stationary:
                return np.repeat(self._mean(points[:1], power), len(points))
            if points.shape[1] > 1:
                return self._mean(points, power)
            times, index = np.unique(points[:, 0], return_inverse=True)
            kinks = np.array((self.linked.mean or self.linked.level).knots) if self.linked else None
            return at_many(lambda some: self._mean(some[:, None], power), times, max(self.precision, 1e-8), kinks)[
                index
            ]

    def mean_curve(self, low: float, high: float, power: float) -> tuple[Callable[[Array], Array], float]:
        """For a V in time alone: E V^power between two times, and its relative error on average."""
        times = low + (high - low) * np.linspace(0, 1, _CURVE_POINTS)
        means = self.mean(times[:, None], power)
        return lambda at: np.interp(at, times, means), float(
            np.abs(np.diff(means, 2)).sum() / 12 / (np.abs(means).sum() or 1)
        )

    @property
    def precision(self) -> float:
        return self.linked.latent.precision if self.linked else 0.0

    def matrix_seconds(self, cells: int) -> float:
        """The rough cost of `covariance_matrix`."""
        latent = self.linked.latent if self.linked else None
        pair = latent.pair_seconds if isinstance(latent, Integral) else (0.03 if self.model.nesting else 1e-4)
        pairs = cells * cells / 2 if not self.is_stationary else (cells if len(self.axes) > 1 else min(cells, 200))
        return pairs * pair * (1 if self.linked and self.linked.link == "identity" else 3) + 1e-7 * cells * cells

    def _mean(self, points: Array, power: float) -> Array:
        if power == 1:
            return self.model.cumulants(points[:, None], [(1,)]).value[0]
        if self.linked and self.linked.link == "exp":
            return np.exp(self._log_moment(points[:, None], np.array([power])))
        if power == 2:
            mean, variance = self.model.cumulants(points[:, None], [(1,), (2,)]).value
            return mean * mean + variance
        if self.linked and self.linked.link == "identity" and power in (0.5, 1.5):
            return _half_moment(self.linked, points, power)
        raise NoFormula("a fractional power of the variance has no formula")

    def _log_moment(self, groups: Array, powers: Array) -> Array:
        assert self.linked is not None
        levels = sum(power * self.linked.level_at(groups[:, i]).value for i, power in enumerate(powers))
        log = levels + self.linked.latent.log_laplace(groups, powers[None]).value[0]
        return np.where(np.isinf(log), np.nan, log)

    def covariance(self, first: Array, second: Array, powers: tuple[float, float] = (1, 1)) -> Array:
        """Cov(V^a, V^b) for pairs of (B, D) points. Raises NoFormula."""
        groups = np.stack([first, second], axis=1)
        with self.blamed():
            if powers == (1, 1):
                return self.model.cumulants(groups, [(1, 1)]).value[0]
            if not (self.linked and self.linked.link == "exp"):
                raise NoFormula("the covariance of the volatility itself has no formula")
            apart = sum(self._log_moment(groups[:, i : i + 1], np.array([power])) for i, power in enumerate(powers))
            return np.exp(apart) * np.expm1(self._log_moment(groups, np.array(powers, float)) - apart)

    def covariance_matrix(self, sites: Sites, powers: tuple[float, float]) -> Array:
        """Between all the sites of a grid."""
        if self.matrix_seconds(sites.size) > _SLOWEST_MATRIX:
            raise NoFormula("the covariance of this volatility is too costly to integrate twice")
        budget.require("the volatility's covariance", floats=6.0 * sites.size**2)
        if not self.is_stationary:
            first, second = np.indices((sites.size, sites.size)).reshape(2, -1)
            if powers[0] == powers[1]:
                first, second = np.triu_indices(sites.size)
            matrix = np.empty((sites.size, sites.size))
            matrix[second, first] = values = self.covariance(sites.points[first], sites.points[second], powers)
            matrix[first, second] = values
            return matrix
        # A stationary covariance is even on each axis. Lags that differ only by rounding are merged.
        tables = []
        for axis in sites.coordinates:
            distances = np.abs(axis[:, None] - axis)
            _, chosen, index = np.unique(distances.astype(np.float32), return_index=True, return_inverse=True)
            tables.append((distances.ravel()[chosen], index.reshape(distances.shape)))
        lags = Sites.grid(*(distinct for distinct, _ in tables))

        def from_origin(points: Array) -> Array:
            return self.covariance(np.zeros(points.shape), points, powers)

        if len(tables) == 1:
            return at_many(lambda lag: from_origin(lag[:, None]), lags.coordinates[0], max(self.precision, 1e-8))[
                tables[0][1]
            ]
        cells = np.unravel_index(np.arange(sites.size), sites.shape)
        table = from_origin(lags.points).reshape(lags.shape)
        return table[tuple(index[np.ix_(cell, cell)] for (_, index), cell in zip(tables, cells, strict=True))]

    def roughness(self, origin: Array, axis: int, lags: Array) -> tuple[Array, float]:
        """Half of E(V(origin) − V(origin − lag))² along an axis, and E V², or proxies where they have no formula."""
        earlier = np.tile(origin, (len(lags), 1))
        earlier[:, axis] = np.maximum(origin[axis] - lags, self.lowest[axis])
        points, origins = np.concatenate([origin[None], earlier]), np.tile(origin, (len(lags) + 1, 1))
        try:
            means = self.mean(points)
            distinct = points[:1] if self.is_stationary else points
            variances = self.covariance(distinct, distinct)
            variogram = (variances[0] + variances + np.square(means - means[0])) / 2 - self.covariance(origins, points)
            if np.isfinite(variogram).all():
                return variogram[1:].clip(0), float(
                    max(means[0] ** 2, variances[0] * (not self.model.support.nonnegative))
                )
        except NoFormula:
            pass
        latent = self.linked.latent if self.linked else None
        if isinstance(latent, Integral) and latent.has_covariance:
            overlaps = latent.overlap(origins, points)
            return (overlaps[0] - overlaps[1:]).clip(0), float(overlaps[0])
        return np.ones(len(lags)), 1.0


def _half_moment(model: LinkedModel, points: Array, power: float) -> Array:
    """E V^p = 1/Γ(−p) ∫₀^∞ (E e^{−uV} − its Taylor terms below order p) u^{−1−p} du, for p = 1/2 or 3/2."""
    if power >= model.latent.tail_index:
        return np.full(len(points), math.nan)
    level = model.level_at(points).value

    def log_transform(u: Array, rows: slice = slice(None)) -> Array:
        return model.latent.log_laplace(points[rows, None], -u[:, None]).value - u[:, None] * level[rows]

    trial = np.logspace(-30, 30, 31)
    scale = trial[np.argmax(log_transform(trial, slice(-1, None)) < -0.01)]
    # The remainder after the first Taylor term is soon lost to rounding, so small u is extrapolated instead.
    u = scale * np.exp(np.arange(-_LOG_RANGE if power < 1 else -14, _LOG_RANGE, _LOG_STEP))
    remainder = np.expm1(log_transform(u))
    if power > 1:
        remainder += u[:, None] * model.cumulants(points[:, None], [(1,)]).value
    terms = remainder * u[:, None] ** -power
    ratio = np.nan_to_num(terms[0] / terms[1]).clip(0, 0.99)
    return (terms.sum(axis=0) + terms[0] * ratio / (1 - ratio)) * _LOG_STEP / math.gamma(-power)
