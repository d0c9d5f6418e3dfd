"""Functions of one argument: the shapes of kernels, ambit sets, seasons and levels."""

from ambitengine.functions.base import Function
from ambitengine.functions.composite import AnyFunction, FunctionProduct, FunctionSum, Table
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
    "AnyFunction",
    "Bell",
    "Constant",
    "Cosine",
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
