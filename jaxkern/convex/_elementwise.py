"""Sums of piecewise-linear and power functions."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import parameter
from jaxkern._numerics.arrays import Scalar, exp, safe_sqrt, tiny
from jaxkern._numerics.roots import newton_root
from jaxkern.convex._base import ConvexFunction, Elementwise, Vector, indicator, numbers


def clip(x: Vector, lower: Scalar, upper: Scalar) -> Vector:
    """`jnp.clip` with the derivative of the inner piece at the bounds, not half of it."""
    x = numbers(x)
    return jnp.where(x > upper, upper, jnp.where(x < lower, lower, x))


def power_shrinkage(log_size: Array, log_step: Array, p: Scalar) -> Array:
    """log(u / size) for the u that solves u + step * u^(p − 1) = size.

    In logarithms the equation is convex and cannot overflow.
    """
    offset = log_step + (p - 2) * log_size
    start = jnp.minimum(0, -offset / (p - 1))
    return newton_root(lambda s: jnp.logaddexp(s, offset + (p - 1) * s), start)


def log_abs(x: Vector) -> Vector:
    return jnp.log(jnp.where(jnp.abs(x) > tiny(x), jnp.abs(x), tiny(x)))


def abs_power(x: Vector, p: Scalar) -> Vector:
    """|x|^p for p > 0, with finite derivatives in both arguments at x = 0."""
    if isinstance(p, float) and p >= 1 and (2 * p).is_integer():  # Logarithms are ten times slower.
        size = jnp.sign(x) * x
        return size ** int(p) * (1 if p.is_integer() else safe_sqrt(size))
    return jnp.where(x == 0, 0, exp(p * log_abs(x)))


class SquaredNorm(Elementwise):
    """‖x‖² / 2, which is its own conjugate."""

    def entries(self, x: Vector) -> Vector:
        return x**2 / 2

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return numbers(x) / (1 + step)

    def gradient(self, x: Vector) -> Vector:
        return numbers(x)

    def conjugate(self) -> ConvexFunction:
        return self

    @property
    def smoothness(self) -> Scalar:
        return 1.0

    @property
    def strong_convexity(self) -> Scalar:
        return 1.0

    @property
    def _quadratic(self) -> Scalar:
        return 1.0


class Power(Elementwise):
    """Σ|x|ᵖ / p for p > 1. Its conjugate has the exponent p / (p − 1)."""

    p: Array = eqx.field(converter=parameter)

    def entries(self, x: Vector) -> Vector:
        return abs_power(x, self.p) / self.p

    def gradient(self, x: Vector) -> Vector:
        x = numbers(x)
        return x * exp((self.p - 2) * log_abs(x))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        log_step = jnp.log(jnp.asarray(step, x.dtype))
        p = self.p.astype(x.dtype)
        return x * exp(power_shrinkage(log_abs(x), log_step, p))

    def conjugate(self) -> ConvexFunction:
        return Power(self.p / (self.p - 1))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.p > 1) & jnp.isfinite(self.p))


class Box(Elementwise):
    """The indicator of lower ≤ x ≤ upper. The bounds are finite."""

    lower: Array = eqx.field(converter=parameter)
    upper: Array = eqx.field(converter=parameter)

    def entries(self, x: Vector) -> Vector:
        size = jnp.abs(self.lower) + jnp.abs(self.upper)
        return indicator(jnp.maximum(self.lower - x, x - self.upper).astype(x.dtype), size)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return clip(x, self.lower, self.upper)

    def conjugate(self) -> ConvexFunction:
        return _BoxSupport(self)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.lower <= self.upper)


class _BoxSupport(Elementwise):
    box: Box

    def entries(self, x: Vector) -> Vector:
        return x * self.gradient(x)

    def gradient(self, x: Vector) -> Vector:
        lower = self.box.lower
        upper = self.box.upper
        return jnp.where(x > 0, upper, jnp.where(x < 0, lower, clip(0 * x, lower, upper)))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return numbers(x) - clip(x, step * self.box.lower, step * self.box.upper)

    def conjugate(self) -> ConvexFunction:
        return self.box

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.box.has_valid_parameters()


class Relu(Elementwise):
    """Σ max(x, 0), the support function of the box [0, 1]."""

    def entries(self, x: Vector) -> Vector:
        return jnp.where(x > 0, x, 0)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return numbers(x) - clip(x, 0, step)

    def conjugate(self) -> ConvexFunction:
        return UnitBox()


class UnitBox(Elementwise):
    """The indicator of 0 ≤ x ≤ 1."""

    def entries(self, x: Vector) -> Vector:
        return indicator(jnp.maximum(-x, x - 1), 1)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return clip(x, 0, 1)

    def conjugate(self) -> ConvexFunction:
        return Relu()
