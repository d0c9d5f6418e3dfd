"""Functions of one argument: the shapes of kernels, ambit sets, seasons and levels."""

from ambitengine.functions.asymptote import FLAT, VANISHING, Asymptote, End
from ambitengine.functions.base import Function
from ambitengine.functions.composite import ONE, ZERO, AnyFunction, FunctionProduct, FunctionSum, Table
from ambitengine.functions.shapes import (
    Bell,
    Constant,
    Cosine,
    Exponential,
    GammaKernel,
    GompertzRate,
    Linear,
    LongMemory,
    Power,
    SupIG,
)

__all__ = [
    "FLAT",
    "ONE",
    "VANISHING",
    "ZERO",
    "AnyFunction",
    "Asymptote",
    "Bell",
    "Constant",
    "Cosine",
    "End",
    "Exponential",
    "Function",
    "FunctionProduct",
    "FunctionSum",
    "GammaKernel",
    "GompertzRate",
    "Linear",
    "LongMemory",
    "Power",
    "SupIG",
    "Table",
]
