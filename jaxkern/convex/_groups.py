"""The sum of the Euclidean norms of groups of rows, and its conjugate."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxkern._numerics.arrays import Scalar, columns, ratio, safe_sqrt
from jaxkern._results.parameters import DATA
from jaxkern.convex._base import ConvexFunction, Value, Vector, indicator, numbers


class _Grouped(ConvexFunction):
    scale: Array
    groups: Int[Array, " d"] | None = eqx.field(metadata=DATA)  # Numbered from zero; or each row.

    def _norms(self, x: Vector) -> Array:
        squares = jnp.sum(columns(numbers(x)) ** 2, 1)
        if self.groups is None:
            return safe_sqrt(squares)
        if len(self.groups) != len(x):
            raise ValueError(f"`groups` must label the {len(x)} features; got {len(self.groups)}.")
        return safe_sqrt(jax.ops.segment_sum(squares, self.groups, len(x)))

    def _shrunk(self, x: Vector, threshold: Scalar) -> Vector:
        norms = self._norms(x)
        kept = jnp.where(norms > threshold, ratio(norms - threshold, norms), threshold == 0)
        kept = kept if self.groups is None else kept[self.groups]
        return (kept[:, None] * columns(numbers(x))).reshape(x.shape)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.scale >= 0) & jnp.isfinite(self.scale))


class GroupNorm(_Grouped):
    def __call__(self, x: Vector) -> Value:
        return self.scale * jnp.sum(self._norms(x))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self._shrunk(x, step * self.scale)

    def conjugate(self) -> ConvexFunction:
        return GroupBall(self.scale, self.groups)


class GroupBall(_Grouped):
    def __call__(self, x: Vector) -> Value:
        return indicator(jnp.max(self._norms(x)) - self.scale, self.scale)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return x - self._shrunk(x, self.scale)

    def conjugate(self) -> ConvexFunction:
        return GroupNorm(self.scale, self.groups)
