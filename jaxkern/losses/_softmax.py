"""The softmax loss of one row, in forms that keep their digits when the row is classified well.

Its value and gradient are then far below the rounding error of the scores and of a probability
near one. So that probability is never formed: it is one less the sum of the others.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._core.arrays import Scalar, tiny
from jaxkern.convex import ConvexFunction, SimplexEntropy
from jaxkern.convex._base import Value, Vector, prox_by_moreau
from jaxkern.convex._simplex import Simplex, xlogx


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
        return top, scores, jnp.sum(jnp.where(top, 0, jnp.exp(scores)))

    def __call__(self, x: Vector) -> Value:
        _, scores, odds = self._parts(x)
        return jnp.log1p(odds) + jnp.sum(xlogx(self.y) - self.y * scores)

    def gradient(self, x: Vector) -> Vector:
        top, scores, odds = self._parts(x)
        return _balanced(self.y - jnp.exp(scores) / (1 + odds), top)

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
        p = SimplexEntropy().prox(self.y - x, step)
        top = p > 0.75
        # The rounding of y − x has reached the small probabilities. One Newton step on them alone,
        # with p + step · log p − y + x equal for all classes, takes it out.
        small = ~top & (p > tiny(p)) & jnp.any(top)
        rest, safe = jnp.sum(jnp.where(small, p, 0)), jnp.where(small, p, 1)
        level = jnp.sum(jnp.where(top, x + (1 - self.y), 0)) - rest + step * jnp.log1p(-rest)
        excess = safe - self.y + x + step * jnp.log(safe) - level
        gain, coupling = jnp.where(small, safe / (safe + step), 0), 1 + step / (1 - rest)
        shared = coupling * jnp.sum(gain * excess) / (1 + coupling * jnp.sum(gain))
        return _balanced(self.y - jnp.maximum(p - gain * (excess - shared), p / 2), top)

    def conjugate(self) -> ConvexFunction:
        return SoftmaxTerm(self.y)
