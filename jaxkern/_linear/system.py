"""The interface of a factorisation, and what a solve returns."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxkern._arrays import Scalar
from jaxkern._linear.curvature import Curvature
from jaxkern.grams._base import Columns
from jaxkern.grams._operator import Quadratic


class Accuracy(NamedTuple):
    """Stop when the squared error, in the system's energy, is below absolute + relative² · size."""

    relative: Scalar
    absolute: Scalar = 0.0
    max_steps: int = 500


class Right(NamedTuple):
    """The right-hand side. None stands for zero."""

    g: Columns | None = None
    c: Columns | None = None
    total: Float[Array, " m"] | None = None


class Step(NamedTuple):
    coef: Columns  # δ
    fitted: Columns  # f
    slack: Columns  # c − f, free of cancellation: δ = g + H · slack.
    intercept: Float[Array, " m"]  # b
    error: Float[Array, ""]  # The relative error that is left.
    products: Array


Solve = Callable[[Right, Accuracy], Step]


class Factorization(eqx.Module):
    @abc.abstractmethod
    def system(self, gram: Quadratic, curvature: Curvature, intercept: bool) -> Solve:
        """Do the work that depends on H, and return the solver."""
