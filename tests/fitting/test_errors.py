"""Standard errors have the size of the estimates' true spread, and nothing depends on units."""

import math

import numpy as np
import pytest

from ambitengine.inference.fitting.fit import fit
from tests.fitting.cases import COUNTS, GAMMA_TRAWL, OU, ROUGH, STABLE, Open, fitted, grid, marked, simulated, truth
from tests.support import of

LONG_MEMORY = of(
    "trawl", basis=of("gaussian", variance=Open(3)), trawl=of("long_memory", time_scale=1, decay=1.4), level=Open(1)
)


@pytest.mark.parametrize("document", [COUNTS, GAMMA_TRAWL, LONG_MEMORY], ids=["pairwise", "moments", "long memory"])
def test_intervals_cover_the_truth(document):
    results = [fitted(document, grid(3000, 0.5), seed) for seed in range(36)]
    scores = np.array(
        [
            [(x - truth(document, name)) / each.standard_errors[name] for name, x in each.estimates.items()]
            for each in results
        ]
    )
    assert np.mean(np.abs(scores) < 1.96) > 0.86
    assert np.sqrt(np.mean(scores**2, axis=0)) == pytest.approx(1, abs=0.35)


def test_the_errors_of_an_ornstein_uhlenbeck_fit_are_the_asymptotic_ones():
    count, step = 40_000, 0.2
    kept = math.exp(-2 * step)
    errors = fitted(OU, grid(count, step)).standard_errors
    assert errors["level"] == pytest.approx(math.sqrt(0.75 * (1 + kept) / (1 - kept) / count), rel=0.15)
    assert errors["kernel.rate"] == pytest.approx(math.sqrt((1 - kept**2) / count) / kept / step, rel=0.15)


@pytest.mark.parametrize(("time", "size"), [(1e6, 1e-6), (1e-6, 1e6)])
@pytest.mark.parametrize(
    ("document", "rescaled"),
    [
        (OU, lambda t, s, level, variance, rate: [level * s, variance * s * s / t, rate / t]),
        (GAMMA_TRAWL, lambda t, s, shape, rate, decay: [shape / t, rate / s, decay / t]),
        (ROUGH, lambda t, s, variance, nu, rate: [variance * s * s / t ** (2 * nu - 1), nu, rate / t]),
        (STABLE, lambda t, s, alpha, scale, rate: [alpha, scale * s / t ** (1 / alpha), rate / t]),
    ],
    ids=["ou", "gamma", "rough", "stable"],
)
def test_units_do_not_matter(document, rescaled, time, size):
    values = simulated(document, grid(1500, 0.3))["values"]
    plain = fit(marked(document), {"values": values, "step": 0.3})
    other = fit(marked(document), {"values": size * values, "step": 0.3 * time})
    assert list(other.estimates.values()) == pytest.approx(rescaled(time, size, *plain.estimates.values()), rel=0.01)
