"""The law of a weighted sum of a model's outputs, without simulation."""

import numpy as np

from ambitengine.analysis.laws.law import Law
from ambitengine.analysis.laws.smooth import Smooth
from ambitengine.arrays import Array
from ambitengine.errors import NoFormula
from ambitengine.models.base import LinkedModel, Model

__all__ = ["Law", "law_of"]


def law_of(model: Model, points: Array, weights: Array) -> Law:
    """The law of Σ weightsᵢ·outputᵢ at (P, D) points. Raises NoFormula if there is no deterministic way to it."""
    if not isinstance(model, LinkedModel) or model.link == "square":
        raise NoFormula("this model has no characteristic function in closed form")
    if model.link == "exp" and (len(points) > 1 or weights[0] <= 0):
        raise NoFormula("a sum of exponentials has no characteristic function in closed form")
    level = model.level_at(points).value
    if model.link == "exp":
        return Smooth(model.latent, points, np.ones(1), float(level[0] + np.log(weights[0])), True)
    return Smooth(model.latent, points, weights, float(level @ weights), False)
