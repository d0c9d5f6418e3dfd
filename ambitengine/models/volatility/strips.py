"""Two trawls on the same horizontal strips, so that leverage can tie their noises strip by strip."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ambitengine.arrays import Array
from ambitengine.models.causal import CausalIntegral
from ambitengine.models.layers import trawl_layers
from ambitengine.models.sites import Sites
from ambitengine.models.target import Resolution
from ambitengine.sampling.scheme import Cells, Scheme
from ambitengine.sampling.windows import WindowScheme


def on_shared_strips(
    trawls: Sequence[tuple[CausalIntegral, Sites]], resolution: Resolution, tolerance: float
) -> tuple[list[Scheme], Array]:
    """A scheme for each trawl whose cells have a height ξ as well as a time, and the edges of the strips."""
    timelines = [trawl.timeline(sites, resolution) for trawl, sites in trawls]
    # The deepest layer of a staircase lies lowest.
    stacks = [
        trawl_layers(trawl.height, trawl.kernel, timeline, 0.7 * tolerance)[::-1]
        for (trawl, _), timeline in zip(trawls, timelines, strict=True)
    ]
    tops = [np.cumsum([layer.height for layer in stack]) for stack in stacks]
    levels = np.unique(np.concatenate([[0], *tops]))
    levels = levels[np.diff(levels, prepend=-1) > 1e-12 * levels]
    middles, heights = levels[1:] / 2 + levels[:-1] / 2, np.diff(levels)
    schemes = []
    for (trawl, sites), timeline, stack, own in zip(trawls, timelines, stacks, tops, strict=True):
        within = np.searchsorted(own, middles[middles < own[-1]])
        layers = [replace(stack[index], height=float(height)) for index, height in zip(within, heights, strict=False)]
        scheme = trawl.refined(partial(WindowScheme, layers, timeline), sites, tolerance)
        scheme.cells = [_at_height(cells, middle) for cells, middle in zip(scheme.cells, middles, strict=False)]
        schemes.append(scheme)
    return schemes, levels


def _at_height(cells: Cells, height: float) -> Cells:
    return replace(cells, place=lambda: (*cells.place(), np.array([height])))
