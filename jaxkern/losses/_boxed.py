"""The one family to which the piecewise-linear and piecewise-quadratic losses of a number belong.

Their conjugate is tube · |a|, plus a²/2 if they are smooth, for low ≤ a ≤ high. Solvers see only
this form, so a second loss of the family compiles next to nothing.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._numerics.arrays import Scalar, huge
from jaxkern.convex import ConvexFunction, Elementwise, PiecewiseLinear
from jaxkern.convex._base import Vector, indicator
from jaxkern.convex._elementwise import clip
from jaxkern.losses._base import Loss, Row


def _shrink(x: Vector, width: Scalar | None) -> Vector:
    """Soft thresholding. On the edge it has the slope of the inside, if there is one."""
    if width is None:
        return x
    return jnp.where(x > width, x - width, jnp.where((x < -width) | (width == 0), x + width, 0))


class _Shape(Elementwise):
    low: Array
    high: Array
    tube: Array | None
    smooth: bool = eqx.field(static=True)


class _Term(_Shape):
    def gradient(self, x: Vector) -> Vector:
        x = _shrink(x, self.tube)
        if self.smooth:
            return clip(x, self.low, self.high)
        return jnp.where(x > 0, self.high, jnp.where(x < 0, self.low, 0))

    def entries(self, x: Vector) -> Vector:
        slope = self.gradient(x)
        x = _shrink(x, self.tube)
        return slope * (x - slope / 2 if self.smooth else x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        move = _shrink(x, self.tube) * (step / (1 + step) if self.smooth else 1)
        return x - clip(move, step * self.low, step * self.high)

    def conjugate(self) -> ConvexFunction:
        return _Conjugate(self.low, self.high, self.tube, self.smooth)

    @property
    def smoothness(self) -> Scalar | None:
        return 1.0 if self.smooth else None

    def as_piecewise_linear(self) -> PiecewiseLinear | None:
        if self.smooth:
            return None
        zero = jnp.zeros_like(self.low)
        if self.tube is None:
            return PiecewiseLinear([self.low, self.high], [zero])
        return PiecewiseLinear([self.low, zero, self.high], [-self.tube, self.tube])

    def linear_piece(self, slope: Array) -> tuple[Array, Array, Array]:
        low = self.low
        high = self.high
        tube = 0 if self.tube is None else self.tube
        slope = jnp.where(slope > high / 2, high, jnp.where(slope < low / 2, low, 0))
        knee = slope if self.smooth else 0  # The quadratic piece is as long as the slope it gains.
        start = jnp.where(slope == low, -jnp.inf, knee + jnp.where(slope > 0, tube, -tube))
        end = jnp.where(slope == high, jnp.inf, knee + jnp.where(slope < 0, -tube, tube))
        return slope, start, end


class _Conjugate(_Shape):
    def entries(self, x: Vector) -> Vector:
        inside = indicator(jnp.maximum(self.low - x, x - self.high), self.high - self.low)
        value = inside if self.tube is None else inside + self.tube * jnp.abs(x)
        return value + x**2 / 2 if self.smooth else value

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = _shrink(x, None if self.tube is None else step * self.tube)
        return clip(x / (1 + step) if self.smooth else x, self.low, self.high)

    def conjugate(self) -> ConvexFunction:
        return _Term(self.low, self.high, self.tube, self.smooth)


class Boxed(Loss):
    """If `signed`, the box is mirrored for a negative label."""

    low: Array
    high: Array
    tube: Array | None
    signed: Bool[Array, ""]
    smooth: bool = eqx.field(static=True)

    @staticmethod
    def of(y: Array, low: Any, high: Any, tube: Any, smooth: bool, signed: bool = False) -> "Boxed":
        """A bound of None is too far away to matter."""
        far = huge(y) / 4
        numbers = -far if low is None else low, far if high is None else high, tube
        low, high, tube = jax.tree.map(lambda x: jnp.asarray(x, y.dtype), numbers)
        return Boxed(low, high, tube, jnp.array(signed), smooth)

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """The box of the dual, for each of the labels `y`."""
        flip = self.signed & (y < 0)
        return jnp.where(flip, -self.high, self.low), jnp.where(flip, -self.low, self.high)

    def term(self, y: Row) -> ConvexFunction:
        return _Term(*self.bounds(y[0]), self.tube, self.smooth)
