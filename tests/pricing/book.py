"""Short spellings of markets and contracts, and the textbook formulas."""

import numpy as np
from scipy.stats import norm

from ambitengine.pricing import Position
from tests.support import model, of


def levy(basis, **fields):
    return model(of("lss", basis=basis, kernel=1, start=0, **fields))


BLACK = levy(of("gaussian", variance=0.09), link="exp", mean=100)
BACHELIER = levy(of("gaussian", variance=400), mean=-5)
EXP_NIG = levy(of("nig", alpha=8, beta=-2, delta=0.5), link="exp", mean=100)
COUNTS = levy(of("poisson", intensity=4))
QUARTERS = [0.25, 0.5, 0.75, 1]


def bergomi(**fields):
    return model({**of("rough_bergomi", hurst=0.07, eta=1.9, rho=-0.9, forward_variance=0.235**2), **fields})


def deal(payoff, strike, points=(1,), **terms):
    return Position(payoff=payoff, strike=strike, points=points, **terms)


def barrier(kind, level, points=QUARTERS):
    return {"type": kind, "level": level, "points": points}


def column(result, name):
    return np.array([getattr(price.greeks if hasattr(price.greeks, name) else price, name) for price in result.prices])


def black(payoff, forward, strike, deviation):
    lower = np.log(forward / strike) / deviation - deviation / 2
    return {
        "call": forward * norm.cdf(lower + deviation) - strike * norm.cdf(lower),
        "put": strike * norm.cdf(-lower) - forward * norm.cdf(-lower - deviation),
        "digital_call": norm.cdf(lower),
        "digital_put": norm.cdf(-lower),
        "forward": forward - strike,
    }[payoff]


def bachelier(payoff, forward, strike, deviation):
    score = (forward - strike) / deviation
    return {
        "call": deviation * (score * norm.cdf(score) + norm.pdf(score)),
        "put": deviation * (norm.pdf(score) - score * norm.cdf(-score)),
        "digital_call": norm.cdf(score),
        "digital_put": norm.cdf(-score),
        "forward": forward - strike,
    }[payoff]


def assert_covers(estimates, errors, truth):
    """Over seeds (the first axis), the errors in units of their standard errors are standard normal."""
    scores = (np.array(estimates) - truth) / np.array(errors)
    count = len(scores)
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(count) + 0.1, scores.mean(axis=0)
    assert np.abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(2 * count), scores.std(axis=0)
    assert (np.abs(scores) < 1.96).mean() > 0.95 - 3 * np.sqrt(0.05 / count)
