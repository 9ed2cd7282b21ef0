"""Losses. Each carries its value, `conjugate` and `prox`.

Regression losses are convex functions of the residual `y − prediction`, and `Hinge` and
`Logistic` of the margin. Multiclass losses take a row of scores and its label.
"""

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
from jaxkern.losses._regression import (
    Absolute,
    EpsilonInsensitive,
    Huber,
    Pinball,
    Square,
    SquaredEpsilonInsensitive,
)

__all__ = [
    "Absolute",
    "EpsilonInsensitive",
    "FenchelYoung",
    "Hinge",
    "Huber",
    "Logistic",
    "Loss",
    "MulticlassHinge",
    "Perceptron",
    "Pinball",
    "Softmax",
    "Sparsemax",
    "Square",
    "SquaredEpsilonInsensitive",
]
