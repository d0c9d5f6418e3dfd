"""Short spellings of models, and checks of simulated paths against a law."""

import numpy as np
from pydantic import TypeAdapter

import ambitengine

model = TypeAdapter(ambitengine.AnyModel).validate_python


def of(kind, **fields):
    return {"type": kind, **fields}


def exponential(rate, **fields):
    return of("exponential", rate=rate, **fields)


GAUSSIAN = of("gaussian")
POISSON = of("poisson", intensity=4)
GAMMA = of("gamma", shape=2, rate=3)
INVERSE_GAUSSIAN = of("inverse_gaussian", delta=3, gamma=2)
NIG = of("nig", alpha=3, beta=1, delta=2, mu=-0.5)


def assert_mean(terms, expected, resolves=0.05, scale=None):
    """The mean of `terms` is `expected`, in a sample large enough to show an error of `resolves` times `scale`."""
    scale = abs(expected) if scale is None else scale
    band = 4 * terms.std() / np.sqrt(len(terms)) + 2e-3 * scale
    assert band < resolves * scale, f"the sample is too small: it allows {band / scale:.1%}"
    assert abs(terms.mean() - expected) <= band, f"got {terms.mean():.5g} ± {band:.2g}, expected {expected:.5g}"


def assert_second_order(values, law):
    """(paths, points) values have the means and covariances of `law`, to 5% of the deviations and their products."""
    deviation = np.sqrt(law.variance)
    centred = values - law.mean
    for i in range(values.shape[1]):
        assert_mean(values[:, i], law.mean[i], scale=deviation[i])
        for j in range(i + 1):
            assert_mean(centred[:, i] * centred[:, j], law.covariance[i, j], scale=deviation[i] * deviation[j])


def assert_joint_law(values, described, points):
    """The characteristic function of some weighted sums is the model's, which checks all higher moments at once."""
    rng = np.random.default_rng(1)
    spread = np.subtract(*np.quantile(values, [0.84, 0.16], axis=0)).clip(1e-9) / 2
    count = values.shape[1]
    thetas = np.concatenate([np.eye(count), 2 * np.eye(count), rng.normal(size=(4, count)) / np.sqrt(count)]) / spread
    points = np.array(points, float).reshape(1, count, -1)
    expected = np.exp(described.latent.log_laplace(points, 1j * thetas).value[:, 0])
    found = np.exp(1j * values @ thetas.T).mean(axis=0)
    assert np.abs(found - expected).max() < 3.5 / np.sqrt(len(values)) + 1.5e-3
