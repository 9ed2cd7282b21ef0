"""Convex functions that carry their value, conjugate and prox, and rules to combine them."""

from jaxkern.convex._base import ConvexFunction, Elementwise
from jaxkern.convex._calculus import (
    AddAffine,
    Compose,
    Scale,
    SeparableSum,
    Translate,
    bregman,
    support,
)
from jaxkern.convex._elementwise import Box, Power, Relu, SquaredNorm
from jaxkern.convex._formula import FromFunction
from jaxkern.convex._norms import Ball, Norm
from jaxkern.convex._pairs import Sum
from jaxkern.convex._piecewise import PiecewiseLinear
from jaxkern.convex._simplex import (
    BinaryEntropy,
    LogSumExp,
    Max,
    NegativeEntropy,
    Simplex,
    SimplexEntropy,
    Softplus,
)
from jaxkern.convex._smoothing import AddSquare, InfConv, MoreauEnvelope, smooth

__all__ = [
    "AddAffine",
    "AddSquare",
    "Ball",
    "BinaryEntropy",
    "Box",
    "Compose",
    "ConvexFunction",
    "Elementwise",
    "FromFunction",
    "InfConv",
    "LogSumExp",
    "Max",
    "MoreauEnvelope",
    "NegativeEntropy",
    "Norm",
    "PiecewiseLinear",
    "Power",
    "Relu",
    "Scale",
    "SeparableSum",
    "Simplex",
    "SimplexEntropy",
    "Softplus",
    "SquaredNorm",
    "Sum",
    "Translate",
    "bregman",
    "smooth",
    "support",
]
