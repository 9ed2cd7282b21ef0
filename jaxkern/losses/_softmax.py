"""The softmax loss of one row, in forms that keep their digits when the row is classified well.

Its value and gradient are then far below the rounding error of the scores and of a probability
near one. So that probability is never formed: it is one less the sum of the others.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Scalar, eps, exp, tiny
from jaxkern._numerics.roots import newton_root
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex import ConvexFunction
from jaxkern.convex._base import Value, Vector, prox_by_moreau
from jaxkern.convex._simplex import Simplex, entropy_root, xlogx


def _first(flags: Array) -> Array:
    index = jnp.arange(len(flags))
    return index == jnp.min(jnp.where(flags, index, len(flags)))


def _balanced(dual: Vector, top: Array) -> Vector:
    return jnp.where(top, -jnp.sum(jnp.where(top, 0, dual)), dual)


class SoftmaxTerm(ConvexFunction):
    """As a function of minus the scores."""

    y: Vector

    def _parts(self, x: Vector) -> tuple[Array, Vector, Value]:
        """The top class, the scores less its own, and the odds against it."""
        top = _first(x <= jnp.min(x) + 1)  # Any score this near the largest will do.
        scores = jnp.where(top, 0, jnp.sum(jnp.where(top, x, 0)) - x)
        return top, scores, jnp.sum(jnp.where(top, 0, exp(scores)))

    def __call__(self, x: Vector) -> Value:
        _, scores, odds = self._parts(x)
        return jnp.log1p(odds) + jnp.sum(xlogx(self.y) - self.y * scores)

    def gradient(self, x: Vector) -> Vector:
        top, scores, odds = self._parts(x)
        return _balanced(self.y - exp(scores) / (1 + odds), top)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return prox_by_moreau(self.conjugate(), x, step)

    def conjugate(self) -> ConvexFunction:
        return _Conjugate(self.y)

    @property
    def smoothness(self) -> Scalar:
        return 0.5


class _Conjugate(ConvexFunction):
    """The negative entropy of the probabilities y − x, less that of y."""

    y: Vector

    def __call__(self, x: Vector) -> Value:
        sure = (self.y == 1) & (x < 0.5)
        terms = jnp.where(sure, (1 - x) * jnp.log1p(-jnp.where(sure, x, 0)), xlogx(self.y - x))
        return jnp.sum(terms - xlogx(self.y)) + Simplex()(self.y - x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        # p + step · log p − y + x is equal for all classes. The top class sets that level, given
        # the sum of the others. That sum is the root of a concave function, and starts below it.
        top = jnp.arange(len(x)) == jnp.argmax(self.y - x)
        levels = self.y - x + jnp.sum(jnp.where(top, x + (1 - self.y), 0))

        def others(rest: Array) -> Vector:
            level = jnp.where(top, 0, levels) - rest + step * jnp.log1p(-rest)
            return jnp.where(top, 0, entropy_root(level, step))

        unit = stop_gradient(jnp.maximum(jnp.sum(others(jnp.zeros_like(x[0]))), tiny(x) ** 0.5))
        # The function bends within a `step` of where a probability vanishes. The root must be found
        # on that scale, as far as rounding allows, or such a probability may come out negative.
        unit = jnp.minimum(unit, jnp.maximum(stop_gradient(step), 1000 * eps(x) ** 0.5))
        share = newton_root(lambda u: u - jnp.sum(others(u * unit)) / unit, jnp.zeros_like(unit))
        p = others(share * unit)
        # A short step hardly moves the larger probabilities, so write them as x plus their move.
        large = top | (p > step)
        logs = jnp.where(top, jnp.log1p(-share * unit), jnp.log(jnp.where(p > step, p, 1)))
        new = jnp.where(large, x + step * logs, self.y - p)
        return _balanced(
            new - jnp.where(large, jnp.sum(new) / jnp.sum(large, dtype=x.dtype), 0), top
        )

    def conjugate(self) -> ConvexFunction:
        return SoftmaxTerm(self.y)
