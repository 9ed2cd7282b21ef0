"""Losses of the residual."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import optional_parameter, parameter
from jaxkern._numerics.arrays import Columns, Scalar, eps, exp
from jaxkern.convex import Ball, Box, ConvexFunction, Elementwise, InfConv, Norm, SquaredNorm
from jaxkern.convex._base import Vector, numbers
from jaxkern.convex._elementwise import clip
from jaxkern.convex._graph import GraphPoint, Scales, graph_point
from jaxkern.convex._norms import exponent
from jaxkern.losses._base import Loss, VectorLoss
from jaxkern.losses._boxed import Boxed


def threshold(x: Any) -> Any:
    """None stands for one that `learn` is to take from the residuals."""
    return optional_parameter(x)


class Square(VectorLoss):
    """‖r‖² / 2: ridge regression.

    Examples:
        >>> print(jk.losses.Square()(jnp.array([3.0, 4.0])).round(2))
        12.5
    """

    @property
    def function(self) -> ConvexFunction:
        return SquaredNorm()

    @property
    def is_square(self) -> bool:
        return True


class Huber(VectorLoss):
    """‖·‖²/2 □ kappa‖·‖ₚ, for p in [1, ∞]: robust to outliers.

    p = 2 discounts whole rows, and p = 1 single entries. They agree for a scalar target. In
    `learn` and the estimators `kappa` may be left out, like the `epsilon` of the ε losses.

    Examples:
        >>> print(jk.losses.Huber(1.0, p=1)(jnp.array([1.0, -3.0])).round(2))
        3.0
    """

    kappa: Array = eqx.field(converter=threshold, default=None)
    p: float = eqx.field(static=True, converter=exponent, default=2.0)

    @property
    def function(self) -> ConvexFunction:
        return InfConv(SquaredNorm(), Norm(self.p, self.kappa))

    def canonical_form(self, y: Columns) -> Loss:
        by_entry = self.p == 1 or y.shape[1] == 1
        return Boxed.of(y, -self.kappa, self.kappa, 0.0, smooth=True) if by_entry else self

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.kappa > 0)


class SquaredEpsilonInsensitive(VectorLoss):
    """Half the squared distance to the ball ‖r‖ₚ ≤ epsilon, for p in [1, ∞]: a sparse dual.

    p = 2 zeroes whole rows of the dual, and p = ∞ single entries.

    Examples:
        >>> print(jk.losses.SquaredEpsilonInsensitive(1.0)(jnp.array([3.0, 4.0])).round(2))
        8.0
    """

    epsilon: Array = eqx.field(converter=threshold, default=None)
    p: float = eqx.field(static=True, converter=exponent, default=2.0)

    @property
    def function(self) -> ConvexFunction:
        return InfConv(SquaredNorm(), Ball(self.p, self.epsilon))

    def canonical_form(self, y: Columns) -> Loss:
        by_entry = self.p == math.inf or y.shape[1] == 1
        return Boxed.of(y, None, None, self.epsilon, smooth=True) if by_entry else self


class _Tube(Elementwise):
    epsilon: Array

    def entries(self, x: Vector) -> Vector:
        return jnp.where(jnp.abs(x) > self.epsilon, jnp.abs(x) - self.epsilon, 0)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return numbers(x) - clip(x - clip(x, -self.epsilon, self.epsilon), -step, step)

    def conjugate(self) -> ConvexFunction:
        return _TubeConjugate(self.epsilon)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.epsilon >= 0)


class _TubeConjugate(Elementwise):
    epsilon: Array

    def entries(self, x: Vector) -> Vector:
        return self.epsilon * jnp.abs(x) + Box(-1.0, 1.0).entries(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return clip(numbers(x) - clip(x, -step * self.epsilon, step * self.epsilon), -1, 1)

    def conjugate(self) -> ConvexFunction:
        return _Tube(self.epsilon)


class EpsilonInsensitive(VectorLoss):
    """Σ max(|r| − epsilon, 0): support vector regression.

    Examples:
        >>> print(jk.losses.EpsilonInsensitive(1.0)(jnp.array([0.5, -3.0])).round(2))
        2.0
    """

    epsilon: Array = eqx.field(converter=threshold, default=None)

    @property
    def function(self) -> ConvexFunction:
        return _Tube(self.epsilon)

    def canonical_form(self, y: Columns) -> Loss:
        return Boxed.of(y, -1.0, 1.0, self.epsilon, smooth=False)


class Absolute(VectorLoss):
    """Σ |r|: median regression.

    Examples:
        >>> print(jk.losses.Absolute()(jnp.array([0.5, -3.0])).round(2))
        3.5
    """

    @property
    def function(self) -> ConvexFunction:
        return Norm(1)

    def canonical_form(self, y: Columns) -> Loss:
        return Boxed.of(y, -1.0, 1.0, None, smooth=False)


class Pinball(VectorLoss):
    """Σ max(tau · r, (tau − 1) · r): regression of the quantile `tau`.

    Examples:
        >>> print(jk.losses.Pinball(0.75)(jnp.array([1.0, -1.0, -2.0])).round(2))
        1.5
    """

    tau: Array = eqx.field(converter=parameter)

    @property
    def function(self) -> ConvexFunction:
        return Box(self.tau - 1, self.tau).conjugate()

    def canonical_form(self, y: Columns) -> Loss:
        return Boxed.of(y, self.tau - 1, self.tau, None, smooth=False)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.tau > 0) & (self.tau < 1))


class _TwoSquares(Elementwise):
    """x² / 2, times the curvature `below` or `above` zero."""

    below: Array
    above: Array

    def entries(self, x: Vector) -> Vector:
        return x * self.gradient(x) / 2

    def gradient(self, x: Vector) -> Vector:
        return jnp.where(numbers(x) < 0, self.below, self.above) * x

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return x / (1 + step * jnp.where(numbers(x) < 0, self.below, self.above))

    def conjugate(self) -> ConvexFunction:
        return _TwoSquares(1 / self.below, 1 / self.above)

    @property
    def smoothness(self) -> Scalar:
        return jnp.maximum(self.below, self.above)


class Expectile(VectorLoss):
    """Σ tau · r² above zero and (1 − tau) · r² below: regression of the expectile `tau`.

    Examples:
        >>> print(jk.losses.Expectile(0.75)(jnp.array([2.0, -2.0])).round(2))
        4.0
    """

    tau: Array = eqx.field(converter=parameter)

    @property
    def function(self) -> ConvexFunction:
        return _TwoSquares(2 - 2 * self.tau, 2 * self.tau)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.tau > 0) & (self.tau < 1))


class _LogCosh(Elementwise):
    scale: Array

    def entries(self, x: Vector) -> Vector:
        size = jnp.abs(x / self.scale)
        near = jnp.log1p(2 * jnp.sinh(jnp.minimum(size, 2) / 2) ** 2)
        far = size + jnp.log1p(exp(-2 * size)) - math.log(2)
        return self.scale**2 * jnp.where(size < 1, near, far)  # Each cancels on the other's side.

    def gradient(self, x: Vector) -> Vector:
        return self.scale * jnp.tanh(numbers(x) / self.scale)

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        return graph_point(self, x, step, guess, Scales(eps(x) * self.scale, self.scale))

    @property
    def smoothness(self) -> Scalar:
        return 1.0


class LogCosh(VectorLoss):
    """Σ scale² · log cosh(r / scale): like `Huber(scale, p=1)`, with derivatives of every order.

    Examples:
        >>> print(f"{jk.losses.LogCosh()(jnp.array([1.0])):.3f}")
        0.434
    """

    scale: Array = eqx.field(converter=parameter, default=1.0)

    @property
    def function(self) -> ConvexFunction:
        return _LogCosh(self.scale)

    @property
    def has_cheap_prox(self) -> bool:
        return False

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.scale > 0) & jnp.isfinite(self.scale))
