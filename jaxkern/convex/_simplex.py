"""The simplex, entropies, and their conjugates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Scalar, eps, exp
from jaxkern._numerics.roots import newton_root
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._base import (
    ConvexFunction,
    Elementwise,
    Value,
    Vector,
    indicator,
    numbers,
    prox_by_moreau,
)
from jaxkern.convex._elementwise import UnitBox, clip
from jaxkern.convex._projections import project_simplex, threshold


def xlogx(x: Vector) -> Vector:
    return jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0)


def _log_omega(z: Array) -> Array:
    """The s that solves exp(s) + s = z: the logarithm of Wright's omega function."""
    start = jnp.where(z > 1, jnp.log(jnp.maximum(z, 1)), jnp.minimum(z, 0))
    return newton_root(lambda s: exp(s) + s - z, start)


def entropy_root(level: Array, step: Scalar) -> Array:
    """The u that solves u + step · log u = level."""
    s = _log_omega(level / step - jnp.log(step))
    return jnp.where(s > 0, level - step * (s + jnp.log(step)), step * exp(s))


class Simplex(ConvexFunction):
    """The indicator of the probability simplex."""

    def __call__(self, x: Vector) -> Value:
        x = numbers(x)
        return indicator(jnp.maximum(jnp.max(-x), jnp.abs(jnp.sum(x) - 1) / x.size**0.5), 1)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return project_simplex(numbers(x))

    def conjugate(self) -> ConvexFunction:
        return Max()


class Max(ConvexFunction):
    """The largest entry: the support function of the simplex."""

    def __call__(self, x: Vector) -> Value:
        return jnp.max(numbers(x))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        level = threshold(x, step)
        return jnp.where(x > level, level, x)

    def conjugate(self) -> ConvexFunction:
        return Simplex()


class NegativeEntropy(Elementwise):
    """Σ x log x on x ≥ 0. Its conjugate is Σ exp(u − 1)."""

    def entries(self, x: Vector) -> Vector:
        return xlogx(x) + indicator(-x, 0)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return entropy_root(numbers(x) - step, step)

    def conjugate(self) -> ConvexFunction:
        return _ShiftedExp()


class _ShiftedExp(Elementwise):
    def entries(self, x: Vector) -> Vector:
        return exp(x - 1)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return prox_by_moreau(self.conjugate(), x, step)

    def conjugate(self) -> ConvexFunction:
        return NegativeEntropy()


class SimplexEntropy(ConvexFunction):
    """Σ x log x on the probability simplex. Its conjugate is `LogSumExp`."""

    def __call__(self, x: Vector) -> Value:
        return jnp.sum(xlogx(numbers(x))) + Simplex()(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        # u + step * log(u) = x + step * shift, with the shift at which u sums to one.
        x = numbers(x)
        sparse = stop_gradient(project_simplex(x))
        scores = (x - stop_gradient(jnp.max(x) - jnp.max(sparse))) / step - jnp.log(step)

        def point(shift: Array) -> Vector:
            return step * exp(_log_omega(scores + shift))

        # The sum is convex in the shift. This start is right for a very small or large step.
        start = -jax.nn.logsumexp(scores + jnp.log(step) - sparse / step)
        u = point(newton_root(lambda shift: jnp.sum(point(shift)) - 1, start, 100 * eps(x)))
        return u / jnp.sum(u)

    def conjugate(self) -> ConvexFunction:
        return LogSumExp()

    @property
    def strong_convexity(self) -> Scalar:
        return 2.0

    @property
    def _domain(self) -> ConvexFunction:
        return Simplex()


class LogSumExp(ConvexFunction):
    """log Σ exp(x), whose gradient is the softmax."""

    def __call__(self, x: Vector) -> Value:
        return jax.nn.logsumexp(numbers(x))

    def gradient(self, x: Vector) -> Vector:
        return jax.nn.softmax(numbers(x))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return prox_by_moreau(self.conjugate(), x, step)

    def conjugate(self) -> ConvexFunction:
        return SimplexEntropy()

    @property
    def smoothness(self) -> Scalar:
        return 0.5


class BinaryEntropy(Elementwise):
    """Σ x log x + (1 − x) log(1 − x) on [0, 1]. Its conjugate is `Softplus`."""

    def entries(self, x: Vector) -> Vector:
        u = clip(x, 0, 1)
        rest = (1 - u) * jnp.log1p(-jnp.where(u < 1, u, 0))
        return xlogx(u) + rest + UnitBox().entries(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        # By symmetry the logit s is negative, where sigmoid(s) + step * s is convex.
        x = numbers(x)
        flip = x > 0.5
        near = jnp.where(flip, 1 - x, x)
        bound = jnp.maximum(near, 0) + step * jnp.logaddexp(0, -jnp.log(step))
        start = jnp.minimum(near / step, jax.scipy.special.logit(jnp.minimum(bound, 0.5)))
        logit = newton_root(lambda s: jax.nn.sigmoid(s) + step * s - near, jnp.minimum(start, 0))
        return jax.nn.sigmoid(jnp.where(flip, -logit, logit))

    def conjugate(self) -> ConvexFunction:
        return Softplus()

    @property
    def strong_convexity(self) -> Scalar:
        return 4.0

    @property
    def _domain(self) -> ConvexFunction:
        return UnitBox()


class Softplus(Elementwise):
    """Σ log(1 + exp(x))."""

    def entries(self, x: Vector) -> Vector:
        return jax.nn.softplus(x)

    def gradient(self, x: Vector) -> Vector:
        return jax.nn.sigmoid(numbers(x))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return prox_by_moreau(self.conjugate(), x, step)

    def conjugate(self) -> ConvexFunction:
        return BinaryEntropy()

    @property
    def smoothness(self) -> Scalar:
        return 0.25
