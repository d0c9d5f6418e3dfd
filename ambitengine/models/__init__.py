"""The models. A new one is a class and a line in `AnyModel`."""

from typing import Annotated

from pydantic import Field

from ambitengine.models import nesting
from ambitengine.models.ambit_field import AmbitField
from ambitengine.models.forward_curve import ForwardCurve
from ambitengine.models.lss import Semistationary
from ambitengine.models.modulated import Drift, Volatility
from ambitengine.models.ou_field import OUField
from ambitengine.models.random_constant import RandomConstant
from ambitengine.models.rough_bergomi import RoughBergomi
from ambitengine.models.sup_ou import DiscreteRates, GammaRates, SupOU
from ambitengine.models.trawl import Trawl

AnyModel = Annotated[
    Trawl | Semistationary | SupOU | RandomConstant | AmbitField | OUField | ForwardCurve | RoughBergomi,
    Field(discriminator="type"),
]
nesting.close(AnyModel)

__all__ = [
    "AmbitField",
    "AnyModel",
    "DiscreteRates",
    "Drift",
    "ForwardCurve",
    "GammaRates",
    "OUField",
    "RandomConstant",
    "RoughBergomi",
    "Semistationary",
    "SupOU",
    "Trawl",
    "Volatility",
]
