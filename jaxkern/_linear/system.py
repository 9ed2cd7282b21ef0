"""The interface of a factorisation, and what a solve returns."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.span import Intercept, Span
from jaxkern._numerics.arrays import Columns, Scalar
from jaxkern.grams._operator import Quadratic


class LinearTolerance(NamedTuple):
    """Stop when the squared error, in the system's energy, is below absolute + relative² · size.

    A Newton step may also stop once the duality gap that it leaves is below `tol` times the
    objective. That is for systems whose error measures the gap, as those of `dual.py` do.
    """

    relative: Scalar
    absolute: Scalar = 0.0
    max_steps: int = 500
    repeated: bool = False  # Whether the caller corrects its step, as Newton's method does.
    is_truncated: bool = False  # Whether products are so costly that it stops long before exact.
    tol: Scalar = 0.0
    objective: Scalar = 0.0  # Over `lam`, or zero if it is not yet known.


class RightHandSide(NamedTuple):
    """The right-hand side. None stands for zero."""

    g: Columns | None = None
    c: Columns | None = None
    total: Intercept | None = None


class LinearSolution(NamedTuple):
    """In the symbols of this package's docstring."""

    coef: Columns  # δ
    fitted: Columns  # f
    misfit: Columns  # c − f, free of cancellation: δ = g + H · misfit.
    leftover: Columns  # What an unfinished iteration has left of c − f − misfit.
    intercept: Intercept  # b
    error: Float[Array, ""]  # The relative error that is left.


Solve = Callable[[RightHandSide, LinearTolerance], LinearSolution]


class Factorization(eqx.Module):
    @abc.abstractmethod
    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> Solve:
        """Do the work that depends on H, and return the solver. No `span` means no intercept."""
