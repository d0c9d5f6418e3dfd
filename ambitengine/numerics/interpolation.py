"""An expensive, mostly smooth function at very many arguments, from its values at few."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from ambitengine import budget
from ambitengine.arrays import Array

_DEGREE = 15
_ABSCISSAE = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_ABSCISSAE, _DEGREE)).T
_FEW = 48
_IN_CACHE = 2**14


def at_many(
    function: Callable[[Array], Array], x: Array, tolerance: float = 1e-12, breaks: Array | None = None
) -> Array:
    """`function(x)` for sorted x, to about `tolerance` of its largest value, by piecewise Chebyshev interpolation.

    Kinks are found unaided; `breaks` is for features so narrow that they could hide between nodes.
    """
    if len(x) <= 4 * _FEW:
        return function(x)
    # Doubling pieces suit a function that is singular at its start, as a covariance is.
    cuts = [np.array([0, len(x)]), _FEW << np.arange(max(0, (len(x) // _FEW).bit_length()))]
    edges = np.unique(np.concatenate(cuts if breaks is None else [*cuts, np.searchsorted(x, breaks)]))
    first, last = edges[:-1], edges[1:]
    result, size = np.empty(len(x)), 0.0
    while len(first):
        budget.checkpoint()
        few = last - first <= _FEW
        direct = np.concatenate([np.arange(0), *map(np.arange, first[few], last[few])])
        first, last = first[~few], last[~few]
        centre, radius = x[last - 1] / 2 + x[first] / 2, x[last - 1] / 2 - x[first] / 2
        nodes = np.clip(centre[:, None] + radius[:, None] * _ABSCISSAE, x[first, None], x[last - 1, None])
        values = function(np.concatenate([x[direct], nodes.ravel()]))
        result[direct] = values[: len(direct)]
        size = max(size, np.abs(values[np.isfinite(values)]).max(initial=0))
        at_nodes = values[len(direct) :].reshape(nodes.shape)
        with np.errstate(invalid="ignore"):
            coefficients = at_nodes @ _TO_CHEBYSHEV
        flat = (at_nodes == at_nodes[:, :1]).all(axis=1) | np.isnan(at_nodes).all(axis=1)
        smooth = flat | (np.abs(coefficients[:, -3:]) <= tolerance * size).all(axis=1)
        for piece in np.flatnonzero(smooth):
            rows = slice(first[piece], last[piece])
            if flat[piece]:
                result[rows] = at_nodes[piece, 0]
            else:
                series = chebyshev.chebtrim(coefficients[piece], 0.01 * tolerance * size)
                _evaluate(series, (x[rows] - centre[piece]) / radius[piece], result[rows])
        middle = (first + last)[~smooth] // 2
        first, last = np.concatenate([first[~smooth], middle]), np.concatenate([middle, last[~smooth]])
    return result


def _evaluate(series: Array, z: Array, out: Array) -> None:
    for first in range(0, len(z), _IN_CACHE):
        out[first : first + _IN_CACHE] = chebyshev.chebval(z[first : first + _IN_CACHE], series)
