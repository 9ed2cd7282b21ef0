"""A convex function from its formula."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._inputs.checks import parameter
from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._runtime.formulas import shape_of_result
from jaxkern.convex._base import (
    ConvexFunction,
    Elementwise,
    SolvedConjugate,
    Value,
    Vector,
    numbers,
    solved_prox,
)
from jaxkern.convex._graph import GraphPoint
from jaxkern.convex._vector_graph import vector_graph_point

_ANY_LENGTH = 7


class SmoothFormula(ConvexFunction):
    """A smooth function of a whole vector. A subclass writes `__call__`."""

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        u = solved_prox(self, x, step)
        miss = jnp.linalg.norm(u + step * self.gradient(u) - x)
        is_found = miss <= eps(x) ** 0.5 * (jnp.linalg.norm(x) + jnp.linalg.norm(u) + step)
        return jnp.where(is_found, u, jnp.nan)

    def conjugate(self) -> ConvexFunction:
        return SolvedConjugate(self)

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        start = guess
        for other in 0, 1:  # Where a domain is most likely to be.
            start = jnp.where(jnp.isfinite(self(start)), start, other)
        return vector_graph_point(self, x, step, start)

    @property
    def _is_solved(self) -> bool:
        return True

    @property
    def _is_smooth(self) -> bool:
        return True


class FromFunction(ConvexFunction):
    """The convex function `function(x, *parameters)`, with its prox and conjugate found for it.

    If the formula gives a value for each entry, the function is their sum. It may then have kinks,
    and be infinite or NaN outside a domain. If it gives one number for the vector it must be
    smooth: on a kink its prox is NaN. So leave a final `jnp.sum` out.

    The parameters are traced and differentiable.

    Examples:
        >>> lasso = jk.convex.FromFunction(lambda x, scale: scale * jnp.abs(x), 0.5)
        >>> print(lasso.prox(jnp.array([0.2, -2.0])).round(2))
        [ 0.  -1.5]
    """

    function: Callable[..., Array] = eqx.field(static=True)
    parameters: tuple[Array, ...]
    grid_parameters = ("parameters",)  # pyright: ignore[reportAssignmentType]

    def __init__(self, function: Callable[..., Array], *parameters: Any) -> None:
        if not callable(function):
            raise TypeError(f"`function` must be a function; got {function!r}.")
        self.function = function
        self.parameters = tuple(map(parameter, parameters))

    def _formula(self, x: Vector) -> Array:
        return self.function(x, *self.parameters)

    def _is_by_entry(self, shape: tuple[int, ...]) -> bool:
        found = shape_of_result(self._formula, shape)
        return shape_of_result(self._formula, ()) == () if found is None else found == shape

    def _form(self, x: Vector) -> ConvexFunction:
        by_entry = jnp.size(x) == 1 or self._is_by_entry(jnp.shape(x))
        return _Entries(self) if by_entry else _Whole(self)

    def __call__(self, x: Vector) -> Value:
        return self._form(x)(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self._form(x).prox(x, step)

    def gradient(self, x: Vector) -> Vector:
        return self._form(x).gradient(x)

    def conjugate(self) -> ConvexFunction:
        return SolvedConjugate(self)

    def under(self, measure: Array) -> ConvexFunction:
        return self._form(measure).under(measure)

    @property
    def elementwise(self) -> bool:
        return self._is_by_entry((_ANY_LENGTH,))

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        return self._form(x)._graph_point(x, step, guess)

    @property
    def _is_solved(self) -> bool:
        return True


class _Entries(Elementwise):
    given: FromFunction

    def entries(self, x: Vector) -> Vector:
        formula = self.given._formula
        if shape_of_result(formula, x.shape) is None:
            formula = jax.vmap(formula)
        values = jnp.reshape(formula(x), x.shape).astype(x.dtype)
        return jnp.where(jnp.isnan(values) & ~jnp.isnan(x), jnp.inf, values)


class _Whole(SmoothFormula):
    given: FromFunction

    def __call__(self, x: Vector) -> Value:
        x = numbers(x)
        return jnp.reshape(self.given._formula(x), ()).astype(x.dtype)
