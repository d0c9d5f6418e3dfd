"""Fields on an even grid in O(N log N): the same nodes in every cell, each convolved with its own stencil.

Noise beyond the padded box of cells, if any matters, has nodes of its own.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import fft

from ambitengine import budget
from ambitengine.arrays import Array, Rng
from ambitengine.sampling.frames import Frame, Stencils, cropped
from ambitengine.sampling.gaussian import FFT_SECONDS, NORMAL_SECONDS
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.scheme import Cells, Noise, PairedScheme
from ambitengine.sampling.stencil_sums import cheaper_sum, power_spectra

_PAIR_SECONDS = 5e-5


@dataclass(frozen=True)
class FarField:
    """Nodes beyond the box of cells."""

    measure: Array
    place: tuple[Array, ...]
    spread: Callable[[Array], Array]
    """(paths, nodes) noise → its (paths, *counts) effect, over the stencils' gain."""
    integrand: Callable[[Sequence[int]], Array]
    """A site's index on each axis → the integrand at the nodes, over the stencils' gain."""
    products: Callable[[tuple[int, ...]], Array]
    """A lag of at most one step → Σ measure·integrand·integrand′, for each site that has another at that lag."""
    seconds: float
    scale: float = 1.0
    """A factor of the measure."""
    gains: Array | None = None
    """A factor of the integrand at each site."""
    sums: dict[Hashable, float] = field(default_factory=dict)
    """Those found so far; the schemes that share these nodes ask for the same."""

    @property
    def cells(self) -> Cells:
        return Cells(self.measure.shape, self.measure * self.scale, lambda: self.place)

    def summed(self, sites: Sequence[Sequence[int]], of: Callable[..., Array]) -> float:
        key = (of, *map(tuple, sites))
        if key not in self.sums:
            self.sums[key] = float(of(*map(self.integrand, sites)) @ self.measure)
        gain = 1.0 if self.gains is None else math.prod(self.gains[tuple(site)] for site in sites)
        return self.scale * gain * self.sums[key]

    def at_every_site(self, lag: tuple[int, ...]) -> Array:
        earlier, later = shifted_views(lag)
        gain = 1.0 if self.gains is None else self.gains[earlier] * self.gains[later]
        return self.scale * gain * self.products(lag)


def shifted_views(lag: Sequence[int]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The places in an array that have another this many steps on, and those others."""
    return tuple(slice(-steps or None) for steps in lag), tuple(slice(steps, None) for steps in lag)


def _cells(frame: Frame, rows: slice, offsets: Array, measure: Array) -> Cells:
    """Of some nodes in these rows of the box; the measure is (M, rows) or (M, 1)."""
    column = (-1, *(1,) * len(offsets))

    def place() -> tuple[Array, ...]:
        grids = np.ix_(frame.coordinates(0)[rows], *map(frame.coordinates, range(1, len(offsets))))
        return tuple(grid - offset.reshape(column) for grid, offset in zip(grids, offsets, strict=True))

    shape = (len(measure), rows.stop - rows.start, *frame.box[1:])
    return Cells(shape, measure.reshape(*measure.shape, *column[2:]), place)


class StencilScheme(PairedScheme):
    method = "stencil"

    def __init__(
        self,
        frame: Frame,
        stencils: Stencils,
        activity: Callable[[Array], Array] | float,
        far: Sequence[FarField] = (),
        largest: float = math.inf,
        gains: Array | None = None,
    ) -> None:
        """Draws beyond ±`largest` are added up one by one, since the FFT's rounding of them would drown the rest."""
        self.frame, self.stencils, self.far = frame, stencils, far
        self.gains = gains
        """A factor of the whole integrand at each site."""
        self.axes = tuple(range(-len(frame.box), 0))
        times = frame.coordinates(0) - stencils.offsets[0, :, None]
        density = activity(times).clip(0) if callable(activity) else np.full((len(times), 1), activity)
        self.measure = stencils.measure[:, None] * density
        """(M, times), or (M, 1) if it does not change."""
        self.is_stationary = self.measure.shape[1] == 1 and frame.pads == frame.reaches and not far
        parts = cropped(frame, stencils) if self.is_stationary else [(frame, stencils, np.arange(len(times)))]
        self.sums = [cheaper_sum(own, len(nodes))(own, some, largest) for own, some, nodes in parts]
        self.seconds = sum(sums.seconds(sums.frame, len(sums.flipped)) for sums in self.sums)
        self.seconds += sum(layer.seconds + 1e-8 * math.prod(frame.counts) for layer in far)
        self.floats = max(sums.floats for sums in self.sums) + 2 * math.prod(frame.counts)
        self.cells = [
            _cells(
                own, rows, some.offsets[:, batch], self.measure[nodes[batch], rows if callable(activity) else slice(1)]
            )
            for (own, some, nodes), sums in zip(parts, self.sums, strict=True)
            for batch, rows in sums.blocks
        ] + [layer.cells for layer in far]

    def combine(self, noise: Noise, paths: int) -> Array:
        values, batches = np.zeros((paths, *self.frame.counts)), map(noise, range(len(self.cells)))
        for sums in self.sums:
            sums.add(batches, values)
        for layer in self.far:
            values += self.stencils.gain * (1.0 if layer.gains is None else layer.gains) * layer.spread(next(batches))
        if self.gains is not None:
            values *= self.gains
        return values.reshape(paths, -1)

    def _summed(self, sites: Sequence[Sequence[int]], of: Callable[..., Array]) -> float:
        """Σ measure·of(the sites' integrands over the gain), over all the nodes."""
        budget.checkpoint()
        cells, windows = self.frame.window(sites)
        measure = self.measure if self.measure.shape[1] == 1 else self.measure[:, cells[0]]
        total = sum(layer.summed(sites, of) for layer in self.far)
        if self.stencils.values.dtype == bool:
            return total + float((self._shared_cells(windows) * measure).sum())
        step = max(1, 2**20 // math.prod(self.frame.stencil))
        for first in range(0, len(measure), step):
            seen = [self.stencils.values[(slice(first, first + step), *window)] for window in windows]
            if of is np.multiply:
                every = list(range(seen[0].ndim))
                by_time = np.einsum(seen[0], every, seen[1], every, [0, 1])
            else:
                by_time = of(*seen).sum(axis=self.axes[1:])
            total += float((by_time * measure[first : first + step]).sum())
        return total * (1.0 if self.gains is None else math.prod(self.gains[tuple(site)] for site in sites))

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """A ball meets each line along the last axis in one run of cells: its first, and the one past its last."""
        first = self.stencils.values.argmax(axis=-1).astype(np.int32)
        return first, first + self.stencils.values.sum(axis=-1, dtype=np.int32)

    def _shared_cells(self, windows: Sequence[tuple[slice, ...]]) -> Array:
        """(M, times) counts of the cells that are in every window's part of a Boolean stencil."""
        low, high = np.int32(0), np.int32(windows[0][-1].stop - windows[0][-1].start)
        for *lines, along in windows:
            first, stop = (ends[(slice(None), *lines)] - int(along.start) for ends in self._runs)
            low, high = np.maximum(first, low), np.minimum(stop, high)
        counts = np.maximum(high - low, 0)
        return counts.sum(axis=tuple(range(2, counts.ndim)))

    def _site(self, index: int) -> list[int]:
        return [int(each) for each in np.unravel_index(index, self.frame.counts)]

    def covariance(self, first: Array, second: Array) -> Array:
        frame, nodes = self.frame, len(self.measure)
        if self.is_stationary and (nodes + 1) * math.prod(self._lag_period) * FFT_SECONDS < len(first) * _PAIR_SECONDS:
            lags = np.subtract(np.unravel_index(second, frame.counts), np.unravel_index(first, frame.counts))
            near = (frame.stencil > np.abs(lags).T).all(axis=1)
            return self.autocovariance()[tuple(lags * near)] * near
        sums = [self._summed([self._site(i), self._site(j)], np.multiply) for i, j in zip(first, second, strict=True)]
        return np.array(sums) * self.stencils.gain * self.stencils.gain

    def absolute_sums(self, sites: Array) -> Array:
        """Σ measure·|integrand| at each site."""
        return np.array([self._summed([self._site(site)], np.abs) for site in sites]) * abs(self.stencils.gain)

    @property
    def _lag_period(self) -> list[int]:
        sizes = zip(self.frame.stencil, self.frame.counts, strict=True)
        return [fft.next_fast_len(length + min(count, length + 1), real=True) for length, count in sizes]

    def autocovariance(self) -> Array:
        """Of a stationary scheme, at the grid's lags up to the stencil's size; negative ones count from the end."""
        return fft.irfftn(self.power_spectrum(self._lag_period), self._lag_period)

    def power_spectrum(self, period: Sequence[int]) -> Array:
        """Of a stationary scheme."""
        spectra = power_spectra(self.stencils.values, period)
        total = sum((np.tensordot(self.measure[nodes, 0], each, 1) for nodes, each in spectra), np.zeros(1))
        return total * self.stencils.gain * self.stencils.gain


class Filtered(Sampler):
    """The Gaussian field with a scheme's covariance, from one white noise however many nodes the scheme has."""

    method = "circulant"

    def __init__(self, scheme: StencilScheme, variance: float, mean: float) -> None:
        self.frame, self.axes, self.mean = scheme.frame, scheme.axes, mean
        self.amplitude = np.sqrt(scheme.power_spectrum(self.frame.period)) * math.sqrt(variance)
        self.error, self.exact = scheme.error, scheme.exact
        self.seconds, self.floats = self.path_seconds(self.frame), 3 * math.prod(self.frame.period)

    @staticmethod
    def path_seconds(frame: Frame) -> float:
        return math.prod(map(float, frame.period)) * (NORMAL_SECONDS + 2 * FFT_SECONDS)

    def draw(self, rng: Rng, paths: int) -> Array:
        spectrum = fft.rfftn(rng.standard_normal((paths, *self.frame.period)), axes=self.axes)
        spectrum *= self.amplitude
        field = fft.irfftn(spectrum, self.frame.period, self.axes, overwrite_x=True)
        return (field[(slice(None), *map(slice, self.frame.counts))] + self.mean).reshape(paths, -1)
