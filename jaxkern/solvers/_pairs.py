"""Exact steps on pairs of coefficients, for a few rows whose Gram is at hand.

Raising coefficient i by t and lowering j by t keeps their sum, and changes the dual by

    t · (upᵢ − downⱼ) − t² · (Kᵢᵢ + Kⱼⱼ − 2Kᵢⱼ) / 2

for as long as neither meets a breakpoint of the loss's conjugate. Here `up` and `down` are a
coefficient's one-sided derivatives. Each step takes the i of largest `up`, and then the j that
gains most by this formula: the choice of Fan, Chen and Lin, "Working set selection using second
order information for training support vector machines".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._numerics.arrays import eps, tiny
from jaxkern._runtime.loops import Count, while_loop
from jaxkern.convex._piecewise import PiecewiseLinear, corners

Vector = Float[Array, " rows"]

# Solving a set to the end is wasted, since rows outside it soon matter more. So it is left when its
# best gain has fallen to this share of the largest among all rows, or after this many steps.
_SHARE = 0.02
_MOST = 512


def derivatives(losses: PiecewiseLinear, coef: Vector, residual: Vector) -> tuple[Vector, Vector]:
    """The dual's gain from raising each coefficient, and its loss from lowering it.

    `losses` holds each row's loss times mass / lam. So a coefficient lies between its row's extreme
    slopes, and between two neighbouring slopes the conjugate rises at the kink that parts them.
    """
    above = below = losses.kinks[0]
    for slope, kink in zip(losses.slopes[1:-1], losses.kinks[1:], strict=True):
        above = jnp.where(coef >= slope, kink, above)
        below = jnp.where(coef > slope, kink, below)
    up = jnp.where(coef < losses.slopes[-1], residual - above, -jnp.inf)
    down = jnp.where(coef > losses.slopes[0], residual - below, jnp.inf)
    return up, down


def next_breakpoints(loss: PiecewiseLinear, coef: Array) -> tuple[Array, Array]:
    """The nearest slopes below and above `coef` at which the conjugate bends or ends."""
    bottom = loss.slopes[0]
    top = loss.slopes[-1]
    for (_, before, slope), after in zip(corners(loss), loss.kinks[1:], strict=False):
        bends = after > before  # It does not at zero in a tube of no width.
        bottom = jnp.where(bends & (coef > slope), slope, bottom)
        top = jnp.where(bends & (coef < slope), jnp.minimum(slope, top), top)
    return bottom, top


class _Loop(NamedTuple):
    count: Count
    point: Float[Array, "2 rows"]  # The coefficients and the residuals, which one kernel updates.
    gain: Array


def _at(x: Array, i: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def _nearly_largest(scores: Vector) -> Int[Array, ""]:
    """The position of one that is the largest to four digits. They must be in float32's range.

    A CPU does not vectorise `argmax`, which would be half of a step. So each score becomes an
    integer of the same order, whose last bits hold its position.
    """
    position = 2 ** (len(scores) - 1).bit_length() - 1
    bits = jax.lax.bitcast_convert_type(scores.astype(jnp.float32), jnp.int32)
    ordered = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    return jnp.max(ordered & ~position | jnp.arange(len(scores), dtype=jnp.int32)) & position


def pair_steps(
    block: Array,
    coef: Vector,
    residual: Vector,
    losses: PiecewiseLinear,
    violation: Array,
    balanced: bool,
) -> Vector:
    """Better coefficients, with the same sum if `balanced`. A `violation` of zero takes no step."""
    count = len(losses.slopes)
    table = jnp.stack([coef, residual, *losses.slopes, *losses.kinks])
    if not balanced:  # An unbounded row with no kernel takes up the sum of the others.
        spare = jnp.zeros(len(table), table.dtype).at[2].set(-jnp.inf).at[1 + count].set(jnp.inf)
        table = jnp.column_stack([table, spare])
        block = jnp.pad(block, (0, 1))
    losses = PiecewiseLinear(table[2 : 2 + count], table[2 + count :])
    diagonal = jnp.diagonal(block)
    index = jnp.arange(len(block), dtype=jnp.int32)
    # Duplicate rows have no curvature between them, and rounding can make it negative.
    least = jnp.maximum(4 * eps(block) * jnp.max(diagonal), tiny(block))

    def breakpoints(row: Array, coef: Array) -> tuple[Array, Array]:
        return next_breakpoints(jax.tree.map(lambda x: _at(x, row), losses), coef)

    def advance(s: _Loop) -> _Loop:
        a, residual = s.point
        up, down = derivatives(losses, a, residual)
        i = _nearly_largest(up / violation)
        gain = _at(up, i) - down
        curvature = jnp.maximum(_at(diagonal, i) + diagonal - 2 * _at(block, i), least)
        j = _nearly_largest(jnp.where(gain > 0, (gain / violation) ** 2 * (least / curvature), -1))
        ai = _at(a, i)
        aj = _at(a, j)
        top = breakpoints(i, ai)[1]
        bottom = breakpoints(j, aj)[0]
        t = jnp.clip(_at(gain, j) / _at(curvature, j), 0, jnp.minimum(top - ai, aj - bottom))
        # A step that reaches a breakpoint lands on it exactly, which is what makes duals zero.
        raised = jnp.where(t == top - ai, top, ai + t)
        lowered = jnp.where(t == aj - bottom, bottom, aj - t)
        a = jnp.where(index == i, raised, jnp.where(index == j, lowered, a))
        residual = residual - t * (_at(block, i) - _at(block, j))
        return _Loop(s.count + 1, jnp.stack([a, residual]), _at(gain, j))

    def unfinished(s: _Loop) -> Array:
        return (s.count < _MOST) & (s.gain > _SHARE * violation)

    first = _Loop(0, table[:2], jnp.where(violation > 0, jnp.inf, 0 * violation))
    return while_loop(unfinished, advance, first).point[0, : len(coef)]
