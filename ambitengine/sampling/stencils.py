"""Fields on an even grid in O(N log N): the same nodes in every cell, each convolved by FFT with its own stencil.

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
from ambitengine.sampling.gaussian import FFT_SECONDS, NORMAL_SECONDS
from ambitengine.sampling.sampler import Sampler
from ambitengine.sampling.scheme import Cells, Noise, PairedScheme

_BATCH_CELLS = 2**15
_KEPT_SPECTRA_FLOATS = 2**24


@dataclass(frozen=True)
class Frame:
    """A grid and the cells about it. The first axis is time, in which a site sees only its own and earlier cells."""

    origin: tuple[float, ...]
    steps: tuple[float, ...]
    counts: tuple[int, ...]
    pads: tuple[int, ...]
    """Cells before the first site and, in space, after the last."""
    reaches: tuple[int, ...]
    """The largest lag of a stencil, in steps."""

    @cached_property
    def box(self) -> tuple[int, ...]:
        return tuple(
            count + pad * (2 if axis else 1)
            for axis, (count, pad) in enumerate(zip(self.counts, self.pads, strict=True))
        )

    @cached_property
    def stencil(self) -> tuple[int, ...]:
        return tuple(1 + reach * (2 if axis else 1) for axis, reach in enumerate(self.reaches))

    @cached_property
    def period(self) -> tuple[int, ...]:
        """Long enough that nothing wraps round onto the grid."""
        return tuple(
            fft.next_fast_len(max(box - pad + reach, length), real=True)
            for box, pad, reach, length in zip(self.box, self.pads, self.reaches, self.stencil, strict=True)
        )

    @property
    def margins(self) -> Array:
        """How far the box reaches beyond the grid on each axis."""
        return np.multiply(self.steps, np.add(self.pads, [1, *[0.5] * (len(self.steps) - 1)]))

    def lags(self, axis: int) -> Array:
        """From the cell at each place in a stencil to the site."""
        return self.steps[axis] * (self.reaches[axis] - np.arange(self.stencil[axis]))

    def coordinates(self, axis: int) -> Array:
        return self.origin[axis] + self.steps[axis] * (np.arange(self.box[axis]) - self.pads[axis])

    def holds(self, place: Sequence[Array]) -> Array:
        """Whether each place is in a cell. Cells end at their grid time, and are centred in space."""
        inside = np.ones(len(place[0]), bool)
        for axis, step in enumerate(self.steps):
            low, high = self.coordinates(axis)[[0, -1]] + step * np.array([-0.5, 0.5] if axis else [-1, 0])
            inside &= (place[axis] > low) & (place[axis] <= high)
        return inside

    def window(self, sites: Sequence[Sequence[int]]) -> tuple[tuple[slice, ...], list[tuple[slice, ...]]]:
        """The part of the box that all these sites' stencils cover, and where it lies in each stencil."""
        starts = np.array(sites) + self.pads - self.reaches
        low = np.maximum(starts.max(axis=0), 0)
        high = np.maximum(np.minimum((starts + self.stencil).min(axis=0), self.box), low)
        return tuple(map(slice, low, high)), [tuple(map(slice, low - start, high - start)) for start in starts]


@dataclass(frozen=True)
class Stencils:
    offsets: Array
    """(axes, M): each node lies this far below its cell's grid point."""
    measure: Array
    """(M,), at an activity of 1."""
    values: Array
    """(M, *frame.stencil): the integrand over `gain`. Booleans for a constant one."""
    gain: float = 1.0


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
        self.frame, self.stencils, self.far, self.largest = frame, stencils, far, largest
        self.gains = gains
        """A factor of the whole integrand at each site."""
        self.axes = tuple(range(-len(frame.box), 0))
        times = frame.coordinates(0) - stencils.offsets[0, :, None]
        density = activity(times).clip(0) if callable(activity) else np.full((len(times), 1), activity)
        self.measure = stencils.measure[:, None] * density
        """(M, times), or (M, 1) if it does not change."""
        nodes, cells = len(times), math.prod(frame.period)
        size = max(1, _BATCH_CELLS // cells)
        self.batches = [slice(first, min(first + size, nodes)) for first in range(0, nodes, size)]
        self.cells = [self._cells(batch) for batch in self.batches]
        self.cells = [*self.cells, *(layer.cells for layer in far)]
        self.keeps_spectra = nodes * cells <= _KEPT_SPECTRA_FLOATS
        self.seconds = (1 + nodes * (1.3 if self.keeps_spectra else 2.3)) * cells * FFT_SECONDS
        self.seconds += sum(layer.seconds + 1e-8 * math.prod(frame.counts) for layer in far)
        self.floats = 4 * min(size, nodes) * cells + 2 * cells

    def _cells(self, batch: slice) -> Cells:
        frame, column = self.frame, (-1, *(1,) * len(self.axes))

        def place() -> tuple[Array, ...]:
            grids = np.ix_(*map(frame.coordinates, range(len(self.axes))))
            return tuple(
                grid - offset.reshape(column)
                for grid, offset in zip(grids, self.stencils.offsets[:, batch], strict=True)
            )

        measure = self.measure[batch]
        return Cells((len(measure), *frame.box), measure.reshape(*measure.shape, *column[2:]), place)

    def _transform(self, batch: slice) -> Array:
        flipped = np.flip(self.stencils.values[batch], self.axes) * float(self.stencils.gain)
        spectrum = fft.rfft(flipped, self.frame.period[-1])
        for axis in self.axes[-2::-1]:
            spectrum = fft.fft(spectrum, self.frame.period[axis], axis, overwrite_x=True)
        return spectrum

    @cached_property
    def _spectra(self) -> list[Array]:
        return [self._transform(batch) for batch in self.batches]

    def combine(self, noise: Noise, paths: int) -> Array:
        frame = self.frame
        values = np.zeros((paths, *frame.counts))
        total = np.zeros((paths, *frame.period[:-1], frame.period[-1] // 2 + 1), complex)
        for index, batch in enumerate(self.batches):
            drawn = noise(index)
            if self.largest < math.inf:
                self._move_outliers(drawn, batch, values)
            spectrum = fft.rfftn(drawn, frame.period, self.axes)
            spectrum *= self._spectra[index] if self.keeps_spectra else self._transform(batch)
            total += spectrum[:, 0] if spectrum.shape[1] == 1 else spectrum.sum(axis=1)
        field = fft.irfftn(total, frame.period, self.axes, overwrite_x=True)
        for axis, (count, pad, reach) in enumerate(zip(frame.counts, frame.pads, frame.reaches, strict=True)):
            field = field.take(np.arange(count) + pad + (reach if axis else 0), axis + 1, mode="wrap")
        values += field
        for index, layer in enumerate(self.far, len(self.batches)):
            values += self.stencils.gain * (1.0 if layer.gains is None else layer.gains) * layer.spread(noise(index))
        if self.gains is not None:
            values *= self.gains
        return values.reshape(paths, -1)

    def _move_outliers(self, drawn: Array, batch: slice, values: Array) -> None:
        frame, flipped = self.frame, np.flip(self.stencils.values[batch], self.axes)
        found = np.nonzero(~(np.abs(drawn) <= self.largest))
        starts = np.stack(found[2:], axis=1) - frame.pads - [0, *frame.reaches[1:]]
        lows = starts.clip(0)
        highs = np.maximum(np.minimum(starts + frame.stencil, frame.counts), lows)
        for path, node, size, start, low, high in zip(*found[:2], drawn[found], starts, lows, highs, strict=True):
            seen = flipped[(node, *map(slice, low - start, high - start))]
            values[(path, *map(slice, low, high))] += size * self.stencils.gain * seen
        drawn[found] = 0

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
        sums = [self._summed([self._site(i), self._site(j)], np.multiply) for i, j in zip(first, second, strict=True)]
        return np.array(sums) * self.stencils.gain * self.stencils.gain

    def absolute_sums(self, sites: Array) -> Array:
        """Σ measure·|integrand| at each site."""
        return np.array([self._summed([self._site(site)], np.abs) for site in sites]) * abs(self.stencils.gain)

    def power_spectrum(self) -> Array:
        """Of a complete scheme with a steady measure."""
        total = np.zeros(1)
        for batch in self.batches:
            budget.checkpoint()
            total = total + np.tensordot(self.measure[batch, 0], np.abs(self._transform(batch)) ** 2, 1)
        return total


class Filtered(Sampler):
    """The Gaussian field with a scheme's covariance, from one white noise however many nodes the scheme has."""

    method = "circulant"

    def __init__(self, scheme: StencilScheme, variance: float, mean: float) -> None:
        self.frame, self.axes, self.mean = scheme.frame, scheme.axes, mean
        self.amplitude = np.sqrt(scheme.power_spectrum()) * math.sqrt(variance)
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
