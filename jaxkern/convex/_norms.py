"""Norms and the indicators of their balls."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import optional_parameter, parameter
from jaxkern._numerics.arrays import Scalar
from jaxkern._results.parameters import DATA
from jaxkern.convex._base import ConvexFunction, Value, Vector, indicator, numbers
from jaxkern.convex._projections import dual_exponent, norm, project_ball


def exponent(p: float) -> float:
    """`p` as a checked Python number. It selects the algorithm, so it is never traced."""
    if isinstance(p, Tracer):
        raise TypeError("`p` selects the algorithm and cannot be traced. Pass a Python number.")
    if not float(p) >= 1:
        raise ValueError(f"`p` must be at least 1; got {p}.")
    return float(p)


class Norm(ConvexFunction):
    """scale · ‖x‖ₚ for p in [1, ∞]. Its conjugate is the ball of the dual norm."""

    p: float = eqx.field(static=True, converter=exponent, default=2.0)
    scale: Array = eqx.field(converter=parameter, default=1.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        return self.scale * norm(numbers(x), self.p, self._measure)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        return x - project_ball(x, dual_exponent(self.p), step * self.scale, self._measure)

    def gradient(self, x: Vector) -> Vector:
        gradient = super().gradient(x)
        return gradient if self._measure is None else gradient / self._measure

    def conjugate(self) -> ConvexFunction:
        return Ball(dual_exponent(self.p), self.scale, self._measure)

    def under(self, measure: Array) -> ConvexFunction:
        return Norm(self.p, self.scale, measure)

    @property
    def elementwise(self) -> bool:
        return self.p == 1 and self._measure is None

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.scale >= 0)


class Ball(ConvexFunction):
    """The indicator of ‖x‖ₚ ≤ radius for p in [1, ∞]. Its prox is the projection."""

    p: float = eqx.field(static=True, converter=exponent, default=2.0)
    radius: Array = eqx.field(converter=parameter, default=1.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        x = numbers(x)
        excess = norm(x, self.p, self._measure) - self.radius
        return indicator(excess.astype(x.dtype), self.radius)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return project_ball(numbers(x), self.p, self.radius, self._measure)

    def conjugate(self) -> ConvexFunction:
        return Norm(dual_exponent(self.p), self.radius, self._measure)

    def under(self, measure: Array) -> ConvexFunction:
        return Ball(self.p, self.radius, measure)

    @property
    def elementwise(self) -> bool:
        return self.p == math.inf and self._measure is None

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.radius >= 0)
