"""Losses. Each with a closed form carries its value, `conjugate` and `prox`.

Regression losses are convex functions of the residual `y − prediction`, and `Hinge` and
`Logistic` of the margin. Multiclass losses take a row of scores and its label. Those of
counts and shares, and `FromFunction`, are formulas in `y` and the prediction.
"""

from jaxkern._inputs.by_row import ByRow
from jaxkern.losses._base import Loss
from jaxkern.losses._classification import (
    FenchelYoung,
    Hinge,
    Logistic,
    MulticlassHinge,
    Perceptron,
    Softmax,
    Sparsemax,
)
from jaxkern.losses._counts import Binomial, NegativeBinomial, Poisson, Tweedie
from jaxkern.losses._formula import FromFunction
from jaxkern.losses._regression import (
    Absolute,
    EpsilonInsensitive,
    Expectile,
    Huber,
    LogCosh,
    Pinball,
    Square,
    SquaredEpsilonInsensitive,
)

__all__ = [
    "Absolute",
    "Binomial",
    "ByRow",
    "EpsilonInsensitive",
    "Expectile",
    "FenchelYoung",
    "FromFunction",
    "Hinge",
    "Huber",
    "LogCosh",
    "Logistic",
    "Loss",
    "MulticlassHinge",
    "NegativeBinomial",
    "Perceptron",
    "Pinball",
    "Poisson",
    "Softmax",
    "Sparsemax",
    "Square",
    "SquaredEpsilonInsensitive",
    "Tweedie",
]
