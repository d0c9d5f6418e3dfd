"""Ornstein–Uhlenbeck and Lévy processes on any basis: the newest value, decayed, plus fresh noise."""

import numpy as np

from ambitengine import budget
from ambitengine.analysis.distribution import distribution
from ambitengine.arrays import Array
from ambitengine.inference.forecasting.fresh import Fresh
from ambitengine.inference.forecasting.problem import Outlook, Problem
from ambitengine.models import Semistationary
from ambitengine.models.links import linked_cumulants
from ambitengine.numerics.estimate import Estimate
from ambitengine.sampling.sampler import Mapped

_INVERSION_SECONDS = 0.05
_STEPS_CHECKED = 512


def is_ornstein_uhlenbeck(problem: Problem) -> bool:
    return isinstance(problem.model, Semistationary) and problem.decay_rate is not None and problem.reveals_latent


def ornstein_uhlenbeck(problem: Problem) -> Outlook:
    rate, fresh = problem.decay_rate, Fresh(problem)
    assert rate is not None and problem.process is not None
    values, slack = problem.latent_values(_STEPS_CHECKED)
    times = problem.past[: len(values), 0]
    if (early := (times + problem.origin <= problem.process.start) & (np.abs(values) > slack)).any():
        problem.refuse(early, "is certain before its start, and takes another value")
    centre = problem.level(problem.future) + (values[0] * np.exp(-rate * fresh.elapsed) if values[0] else 0)
    mean, variance = linked_cumulants(
        problem.model.link, fresh.integral, Estimate.of(centre[None]), fresh.groups, [(1,), (2,)]
    ).value
    quantile, simulated, notes = _fresh_quantiles(fresh, problem.probabilities)
    support, rises = fresh.integral.support, values[:-1] - values[1:] * np.exp(rate * np.diff(times))
    sign, margin = int(support.nonnegative) - int(support.nonpositive), 1e3 * (slack[1:] + slack[:-1])
    if (sign * rises < -margin).any():
        notes.append(
            "The data return to the level faster than this model can, since its noise has one sign. The forecast rests "
            "on the newest value alone, so it stands, but the model does not suit the data."
        )
    output = problem.linked(centre + quantile.value)
    return Outlook(
        "monte_carlo" if simulated else "exact",
        mean,
        variance,
        output,
        lambda: Mapped(fresh.sampler(), lambda noise: problem.linked(centre + noise)),
        tuple(notes),
        {"values_used": len(problem.past)},
        {"quantile": problem.linked(centre + quantile.value + quantile.error) - output} if simulated else {},
    )


def _fresh_quantiles(fresh: Fresh, probabilities: Array) -> tuple[Estimate, bool, list[str]]:
    """Also whether any had to be simulated, and the notes on them."""
    integral, shape = fresh.integral, (len(probabilities), len(fresh.times))
    found, simulated, notes = Estimate(np.zeros(shape), np.zeros(shape)), False, []
    live = np.flatnonzero(fresh.times > integral.start) if len(probabilities) else np.arange(0)
    seconds = _INVERSION_SECONDS * len(live) * (1 + len(probabilities) / 20)
    budget.require("inverting the law at each horizon", seconds=seconds, pointer="/horizons")
    noise = Semistationary.model_construct(
        basis=integral.basis, kernel=integral.kernel, activity=integral.activity, start=integral.start
    )
    for column in live:
        budget.checkpoint()
        law = distribution(noise, [fresh.times[column]], probabilities=probabilities)
        found.value[:, column], found.error[:, column] = law.quantile, law.errors["quantile"]
        simulated |= "monte_carlo" in law.method
        notes += [note for note in law.notes if note not in notes]
    return found, simulated, notes
