"""The multiclass hinge loss of one row, with a dual that keeps its digits when it is tiny.

That dual is the label less a point of the simplex, which on separable data is nearly the label.
"""

import jax.numpy as jnp

from jaxkern._numerics.arrays import Scalar
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex import ConvexFunction, Simplex
from jaxkern.convex._base import Value, Vector, prox_by_moreau
from jaxkern.convex._projections import project_simplex


class HingeTerm(ConvexFunction):
    """As a function of minus the scores."""

    y: Vector

    def __call__(self, x: Vector) -> Value:
        return jnp.max(jnp.sum(self.y * x) - x + (1 - self.y))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return prox_by_moreau(self.conjugate(), x, step)

    def conjugate(self) -> ConvexFunction:
        return _Conjugate(self.y)


class _Conjugate(ConvexFunction):
    y: Vector

    def __call__(self, x: Vector) -> Value:
        return jnp.sum((1 - self.y) * x) + Simplex()(self.y - x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        # The projection only picks the face. The point on it is found without adding the label.
        x = x - step * (1 - self.y)
        x = x - stop_gradient(jnp.min(x))
        face = project_simplex(self.y - x) > 0
        point = jnp.where(face, x, self.y)
        point -= jnp.where(face, jnp.sum(point) / jnp.sum(face, dtype=x.dtype), 0)
        return jnp.where(point > self.y, self.y, point)

    def conjugate(self) -> ConvexFunction:
        return HingeTerm(self.y)
