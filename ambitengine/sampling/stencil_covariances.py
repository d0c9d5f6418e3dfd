"""A stencil scheme's covariances in bulk: at every site for one short lag, or at every lag."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from ambitengine import budget
from ambitengine.arrays import Array
from ambitengine.sampling.frames import Frame
from ambitengine.sampling.stencils import StencilScheme, shifted_views

_VALUES_AT_ONCE = 2**18


def at_every_lag(scheme: StencilScheme) -> Array:
    """For a stationary scheme on a line: (2, times, places) at the grid's lags, pointing either way in space."""
    frame = scheme.frame
    times, places = map(min, frame.counts, np.add(frame.stencil, 1))
    found = scheme.autocovariance()[:times]
    return np.stack([found[:, :places], found[:, -np.arange(places)]])


def at_every_site(scheme: StencilScheme, lag: tuple[int, ...]) -> Array:
    """Between each site and the one `lag` steps on, where there is one. Axes on which it is constant have length 1."""
    earlier, later = shifted_views(lag)

    def products(some: Array) -> Array:
        # The later site has the same cell one place earlier in its stencil.
        found = np.zeros(some.shape)
        np.multiply(some[(slice(None), *later)], some[(slice(None), *earlier)], out=found[(slice(None), *later)])
        return found

    total = box_sums(scheme, products)
    total = total[tuple(view if size > 1 else slice(None) for view, size in zip(earlier, total.shape, strict=True))]
    gains = 1.0 if scheme.gains is None else scheme.gains[earlier] * scheme.gains[later]
    return (total + sum(layer.at_every_site(lag) for layer in scheme.far)) * (gains * scheme.stencils.gain**2)


def box_sums(scheme: StencilScheme, of: Callable[[Array], Array]) -> Array:
    """Σ measure·of(some nodes' stencils) at each site, over the box of cells and before any gain."""
    frame, values, measure = scheme.frame, scheme.stencils.values, scheme.measure
    step, total, axes = max(1, _VALUES_AT_ONCE // math.prod(frame.stencil)), np.zeros(1), range(len(frame.box))
    for first in range(0, len(values), step):
        budget.checkpoint()
        some, weights = of(values[first : first + step]), measure[first : first + step]
        if weights.shape[1] == 1:
            total = total + (np.tensordot(weights[:, 0], some, 1) if step > 1 else weights[0, 0] * some[0])
        else:
            total = total + _over_times(frame, weights, _within_box(frame, some, axes[1:]))
    return _within_box(frame, total[None], axes[::-1])[0] if measure.shape[1] == 1 else total


def _within_box(frame: Frame, values: Array, axes: Sequence[int]) -> Array:
    """(M, *stencil) values summed, for each site along these axes, over the places that lie in the box of cells."""
    for axis in axes:
        if frame.pads[axis] == frame.reaches[axis]:
            values = values.sum(axis + 1, keepdims=True)
            continue
        low = frame.reaches[axis] - frame.pads[axis] - np.arange(frame.counts[axis])
        sums, column = values.cumsum(axis + 1), (-1, *[1] * (values.ndim - axis - 2))
        values = sums.take(low + frame.box[axis] - 1, axis + 1, mode="clip")
        values -= sums.take(low - 1, axis + 1, mode="clip") * (low > 0).reshape(column)
    return values


def _over_times(frame: Frame, measure: Array, values: Array) -> Array:
    """Σ (M, times) measure · (M, lags, …) values, for each of the grid's times."""
    length, last = frame.period[0], frame.pads[0] + frame.counts[0]
    spectrum = np.einsum("mf,mf...->f...", fft.rfft(measure, length), fft.rfft(values[:, ::-1], length, axis=1))
    return fft.irfft(spectrum, length, axis=0)[frame.pads[0] : last]
