"""Lévy bases: the noise that every model integrates."""

from ambitengine.bases.base import Basis, ExponentialRange, Jumps, Support
from ambitengine.bases.composite import AnyBasis, BasisSum
from ambitengine.bases.continuous import Gamma, Gaussian, InverseGaussian, NormalInverseGaussian
from ambitengine.bases.counting import CompoundPoisson, NegativeBinomial, Poisson, Skellam
from ambitengine.bases.jump_laws import DiscreteJumps, ExponentialJumps, NormalJumps
from ambitengine.bases.stable import Stable

__all__ = [
    "AnyBasis",
    "Basis",
    "BasisSum",
    "CompoundPoisson",
    "DiscreteJumps",
    "ExponentialJumps",
    "ExponentialRange",
    "Gamma",
    "Gaussian",
    "InverseGaussian",
    "Jumps",
    "NegativeBinomial",
    "NormalInverseGaussian",
    "NormalJumps",
    "Poisson",
    "Skellam",
    "Stable",
    "Support",
]
