"""The law of a weighted sum of a model's outputs, without simulation."""

from ambitengine.analysis.laws.law import Law
from ambitengine.analysis.laws.outputs import law_of

__all__ = ["Law", "law_of"]
