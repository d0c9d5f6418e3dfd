"""Hard layouts of sites, on which a basis that is not Gaussian must still meet the default tolerance."""

import numpy as np
import pytest

from ambitengine.analysis.simulation import plan
from ambitengine.models import AmbitField
from ambitengine.models.fields.gridded import GridPlan
from ambitengine.models.sites import Sites

GAMMA = {"type": "gamma", "shape": 4, "rate": 2}
DECAY = {"type": "exponential", "rate": 1.3}
CONE = {"half_width": {"type": "linear", "slope": 0.8}, "kernel": DECAY}
BELL = {"type": "gaussian", "width": 0.4}


def on_grid(fields, step, *counts):
    with np.errstate(all="ignore"):
        sites = Sites.grid(*(step * np.arange(count) for count in counts))
        return GridPlan(AmbitField(basis=GAMMA, **fields).integral, sites, 1e-3, None).build()


@pytest.mark.parametrize("step", [0.01, 0.001])
def test_a_grid_far_finer_than_a_cone(step):
    """Two cones share a cone, so the covariance is the variance times exp(−rate · max(lag, distance / slope))."""
    scheme = on_grid(CONE, step, 64, 64)
    assert scheme.error <= 1e-3
    first, second = np.sort(np.random.default_rng(1).integers(64 * 64, size=(2, 200)), axis=0)
    lags, apart = step * np.abs(np.subtract(np.divmod(first, 64), np.divmod(second, 64)))
    variance = 1.6 / 2.6**2
    wanted = variance * np.exp(-1.3 * np.maximum(lags, apart / 0.8))
    assert scheme.covariance(first, second) == pytest.approx(wanted, abs=1e-3 * variance)
    means = scheme.combine(lambda i: np.broadcast_to(scheme.cells[i].measure, (1, *scheme.cells[i].shape)).copy(), 1)
    assert means == pytest.approx(1.6 / 1.3**2, rel=1e-9)


def test_one_place_at_times_far_finer_than_a_cone():
    assert on_grid(CONE, 0.001, 30, 1).error <= 1e-3


def test_a_cone_in_two_dimensions():
    assert on_grid({**CONE, "dimension": 2}, 0.1, 12, 12, 12).error <= 1e-3


def test_a_singular_space_kernel_in_two_dimensions():
    fields = {"dimension": 2, "half_width": 1, "depth": 1, "space_kernel": {"type": "power", "exponent": -0.5}}
    scheme = on_grid(fields, 0.2, 16, 16, 16)
    assert scheme.error <= 1e-3
    assert len(scheme.measure) < 400


def test_a_curve_under_a_space_kernel():
    times = np.arange(400) * 0.05
    planned = plan(
        AmbitField(basis=GAMMA, kernel=DECAY, space_kernel=BELL), points=np.c_[times, np.sin(times)].tolist()
    )
    assert planned.accuracy.covariance_error <= 1e-3


def test_scattered_points_under_a_space_kernel_in_two_dimensions():
    points = 2 * np.random.default_rng(0).random((40, 3))
    planned = plan(AmbitField(basis=GAMMA, dimension=2, depth=0.9, space_kernel=BELL), points=points.tolist())
    assert planned.accuracy.covariance_error <= 1e-3


def test_a_rough_covariance_holds_for_points_that_nearly_coincide():
    field = AmbitField(basis=GAMMA, dimension=2, depth=1, space_kernel=BELL).integral
    points = np.outer([0, 0.003, 0.0134, 0.04], [0, 1, 0])
    with np.errstate(all="ignore"):
        found = field.overlap(0 * points, points, 5e-5)
    assert found / found[0] == pytest.approx(np.exp(-(points[:, 1] ** 2) / 0.64), abs=3e-4)
