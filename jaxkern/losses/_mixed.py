"""The form in which solvers see blocks of observations: one column, in parts with a loss each."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._numerics.arrays import Columns, Scalar
from jaxkern._results.status import first_failure
from jaxkern.convex._base import ConvexFunction, Elementwise, Value, Vector
from jaxkern.convex._calculus import Scale
from jaxkern.convex._elementwise import clip
from jaxkern.convex._graph import GraphPoint
from jaxkern.losses._base import Loss, Row


class Within(Elementwise):
    """Zero. The certificate measures by itself how far a residual lies outside the interval."""

    low: Array
    high: Array

    def entries(self, x: Vector) -> Vector:
        return 0 * x

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return clip(x, self.low, self.high)

    @property
    def elementwise(self) -> bool:
        return True  # Its arrays are each entry's own.

    def conjugate(self) -> ConvexFunction:
        return _Support(self.low, self.high)


class _Support(Elementwise):
    low: Array
    high: Array

    def entries(self, x: Vector) -> Vector:
        return x * jnp.where(x > 0, self.high, self.low)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        low, high = step * self.low, step * self.high
        return jnp.where((x > high) | (low == high), x - high, jnp.where(x < low, x - low, 0))


class Bounds(Loss):
    """Each residual must lie from its `low` to its `high`. Its conjugate is piecewise linear."""

    low: Float[Array, "*terms"]
    high: Float[Array, "*terms"]

    @property
    def _table(self) -> Any:
        return self.low, self.high

    def _with_table(self, row: Any) -> Loss:
        return Bounds(*row)

    def term(self, y: Row) -> ConvexFunction:
        return Within(self.low, self.high)


class InUnit(Scale):
    """f(unit · x) / unit², which has the curvature of f."""

    @staticmethod
    def of(function: ConvexFunction, unit: Array) -> "InUnit":
        return InUnit(function, unit**-2, unit)

    @property
    def _is_solved(self) -> bool:
        return self.function._is_solved

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        slope, point = self.function._graph_point(self.inner * x, step, self.inner * guess)
        return GraphPoint(slope / self.inner, point / self.inner)


class Part(eqx.Module):
    """A loss in its canonical form, on its own rows, which the solver sees in this `unit`."""

    loss: Loss
    labels: Columns
    measure: Float[Array, " m"] | None
    unit: Float[Array, ""]

    @property
    def elementwise(self) -> bool:
        return self.labels.shape[1] == 1 or self.loss.term(self.labels[0]).elementwise

    @property
    def first_term(self) -> ConvexFunction:
        return self.loss.term(self.labels[0, :1] if self.elementwise else self.labels[0])

    @property
    def is_constraint(self) -> bool:
        return isinstance(self.loss, Bounds)


class _Common(ConvexFunction):
    """What the terms of all the parts have in common. Only `BlockTerms` evaluates them."""

    terms: tuple[ConvexFunction, ...]

    def __call__(self, x: Vector) -> Value:
        raise NotImplementedError

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        raise NotImplementedError

    @property
    def smoothness(self) -> Scalar | None:
        each: list[Any] = [term.smoothness for term in self.terms]
        return max(each) if all(isinstance(x, float) for x in each) else None

    @property
    def _is_smooth(self) -> bool:
        return all(term._is_smooth for term in self.terms)

    @property
    def _is_solved(self) -> bool:
        return any(term._is_solved for term in self.terms)


class Mixed(Loss):
    """The entries of the parts follow one another. Its labels are their targets."""

    parts: tuple[Part, ...]

    def split(self, x: Array) -> list[Array]:
        """The column `x`, shaped as each part's labels."""
        ends = np.cumsum([part.labels.size for part in self.parts])[:-1]
        pairs = zip(jnp.split(x, ends), self.parts, strict=True)
        return [values.reshape(part.labels.shape) for values, part in pairs]

    def term(self, y: Row) -> ConvexFunction:
        return _Common(tuple(part.first_term for part in self.parts))

    @property
    def is_square(self) -> bool:
        return all(part.loss.is_square for part in self.parts)

    @property
    def has_cheap_prox(self) -> bool:
        return all(part.loss.has_cheap_prox for part in self.parts)

    @property
    def _is_a_formula(self) -> bool:
        return any(part.loss._is_a_formula for part in self.parts)

    def _cause_at(self, dual: Columns, curvature: Columns, counted: Array) -> Int[Array, ""]:
        each = zip(self.parts, *map(self.split, (dual, curvature, counted)), strict=True)
        return first_failure(
            *(part.loss._cause_at(part.unit * a, *rest) for part, a, *rest in each)
        )
