"""Exact steps on pairs of coefficients, for a few rows whose Gram is at hand.

The choice of pairs follows Fan, Chen and Lin, "Working set selection using second order
information for training support vector machines".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import eps, tiny
from jaxkern._core.loops import Count, while_loop

Vector = Float[Array, " rows"]

# Other rows soon matter more, so these are left at this share of the largest gain among all rows,
_SHARE = 0.02
_MOST = 512  # or after this many steps.


class CoefBounds(NamedTuple):
    """The bounds on each coefficient, and the weight of its absolute value."""

    low: Vector
    high: Vector
    tube: Vector

    def slopes(self, a: Vector, residual: Vector) -> tuple[Vector, Vector]:
        """The gain from raising each coefficient, and the loss from lowering it."""
        up = residual - jnp.where(a >= 0, self.tube, -self.tube)
        down = residual - jnp.where(a > 0, self.tube, -self.tube)
        return jnp.where(a < self.high, up, -jnp.inf), jnp.where(a > self.low, down, jnp.inf)


class _Loop(NamedTuple):
    count: Count
    point: Float[Array, "2 rows"]  # The coefficients and the residuals.
    gain: Array


def _at(x: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def pair_steps(
    block: Array, coef: Vector, residual: Vector, box: CoefBounds, violation: Array, balanced: bool
) -> Vector:
    """Better coefficients, with the same sum if `balanced`. A `violation` of zero takes no step."""
    table = jnp.stack([coef, residual, *box])
    if not balanced:  # An unbounded row with no kernel takes up the sum of the others.
        spare = jnp.array([0, 0, -jnp.inf, jnp.inf, 0], table.dtype)
        table = jnp.column_stack([table, spare])
        block = jnp.pad(block, (0, 1))
    box = CoefBounds(*table[2:])
    diagonal = jnp.diagonal(block)
    index = jnp.arange(len(block), dtype=jnp.int32)
    least = jnp.maximum(4 * eps(block) * jnp.max(diagonal), tiny(block))

    def advance(s: _Loop) -> _Loop:
        a, residual = s.point
        up, down = box.slopes(a, residual)
        i = jax.lax.argmax(up, 0, jnp.int32)
        gain = _at(up, i) - down
        curvature = jnp.maximum(_at(diagonal, i) + diagonal - 2 * _at(block, i), least)
        j = jax.lax.argmax(jnp.where(gain > 0, gain * (gain / curvature), -1), 0, jnp.int32)
        ai = _at(a, i)
        aj = _at(a, j)
        high = _at(box.high, i)
        low = _at(box.low, j)
        # A step stops at zero if the tube has a kink there.
        top = jnp.where((ai < 0) & (_at(box.tube, i) > 0), jnp.minimum(high, 0), high)
        bottom = jnp.where((aj > 0) & (_at(box.tube, j) > 0), jnp.maximum(low, 0), low)
        t = jnp.clip(_at(gain, j) / _at(curvature, j), 0, jnp.minimum(top - ai, aj - bottom))
        raised = jnp.where(t == top - ai, top, ai + t)
        lowered = jnp.where(t == aj - bottom, bottom, aj - t)
        a = jnp.where(index == i, raised, jnp.where(index == j, lowered, a))
        residual = residual - t * (_at(block, i) - _at(block, j))
        return _Loop(s.count + 1, jnp.stack([a, residual]), _at(gain, j))

    def unfinished(s: _Loop) -> Array:
        return (s.count < _MOST) & (s.gain > _SHARE * violation)

    first = _Loop(0, table[:2], jnp.where(violation > 0, jnp.inf, 0 * violation))
    return while_loop(unfinished, advance, first).point[0, : len(coef)]
