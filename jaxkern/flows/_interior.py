"""An interior-point method for ½xᵀQx − bᵀx with an ℓ1 or ℓ∞ penalty or constraint.

All four problems bound each entry, −u ≤ x ≤ u, and differ in what they ask of u. A Newton step
is the linear system of `_linear`, for Q plus a positive diagonal, so Q may be singular.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.curvature import Diagonal
from jaxkern._linear.direct import Direct
from jaxkern._linear.system import LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import eps
from jaxkern._numerics.products import dot, mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import select
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic

# On a quadratic objective Mehrotra's corrector can cycle. A run that outlasts nearly all others
# goes on without it, and aims at no less than this share of its complementarity.
_BOLD_STEPS = 30
_CENTRING = 0.2


class _Iterate(NamedTuple):
    x: Float[Array, " n"]
    slack: Float[Array, "2 n"]  # u − x and u + x.
    dual: Float[Array, "2 n"]
    spare: Array  # radius − Σu, for the ℓ1 ball.
    price: Array  # The multiplier of that constraint, or the penalty.


class _Loop(NamedTuple):
    point: _Iterate
    steps: Count
    infeasible: Array  # The share that is left of the first residual.
    done: Any


def interior_point(
    q: Float[Array, "n n"],
    b: Float[Array, " n"],
    norm: float,
    constrained: bool,
    level: Array,
    jitter: Float[Array, " n"],
    accuracy: Array,
    max_steps: Array,
) -> tuple[Array, Array, Array]:
    """Mehrotra's predictor-corrector method, for `q` and `b` with entries of order one.

    `level` is the penalty or the radius, and `jitter` keeps the factorisation positive. Returns
    the last finite iterate, the number of steps, and whether the loop ended before `max_steps`.
    """
    n = len(b)
    one = jnp.ones((), b.dtype)
    ball = constrained and norm == 1
    side = jnp.array([[1], [-1]], b.dtype)

    def complementarity(s: _Iterate) -> Array:
        return dot(s.slack, s.dual) + s.spare * s.price

    def advance(loop: _Loop) -> _Loop:
        s, steps, infeasible, _ = loop
        weight = s.dual / s.slack
        both = weight.sum(0)
        skew = (weight[0] - weight[1]) / both
        share = 2 * weight[::-1] / both
        free = weight[0] * share[0] * 2  # What remains of `both` when u moves with x.
        diagonal = (free if norm == 1 else both) + jitter
        system = Direct().system(Quadratic(Dense(q)), Diagonal(1 / diagonal[:, None]), None)

        def solve(c: Array) -> Array:
            return system.solve(RightHandSide(c=c[:, None]), LinearTolerance()).coef[:, 0]

        residual = b - mm(q, s.x)
        pull = skew if norm == 1 else mm(q, skew)
        response = solve(pull)

        def direction(goal: Array, spare_goal: Array) -> _Iterate:
            """The step after which, to first order, slack · dual equals `goal`."""
            aim = goal / s.slack
            right = residual - (aim[0] - aim[1])
            spare = 0 * one
            price = 0 * one
            if norm == 1:
                excess = aim.sum(0) - s.price
                x = solve(right + skew * excess)
                if ball:
                    used = jnp.sum(excess / both + skew * x)
                    slope = jnp.sum(1 / both) + dot(skew, response)
                    price = (spare_goal + s.price * (used - s.spare)) / (s.spare + s.price * slope)
                    x = x - price * response
                    spare = (spare_goal - s.spare * price) / s.price - s.spare
                slack = (excess - price) / both - side * share * x
            elif constrained:
                x = solve(right)
                slack = -side * x
            else:
                x = solve(right)
                tilt = skew * both
                bound = (aim.sum() + dot(tilt, x) - level) / (free.sum() + dot(tilt, response))
                x = x - bound * response
                x, slack = x + skew * bound, share * bound - side * x
            return _Iterate(x, slack, aim - s.dual - weight * slack, spare, price)

        def move(d: _Iterate, fraction: float) -> tuple[_Iterate, Array]:
            pairs = zip(s[1 : 5 if ball else 3], d[1:], strict=False)
            rate = jnp.max(jnp.stack([jnp.max(-change / value) for value, change in pairs]))
            length = fraction / jnp.maximum(rate, fraction)
            return jax.tree.map(lambda a, b: a + length * b, s, d), length

        now = complementarity(s)
        guess = direction(jnp.zeros_like(s.slack), 0 * one)
        centre = (complementarity(move(guess, 1.0)[0]) / now) ** 3 * now / (2 * n + ball)
        is_cautious = steps >= _BOLD_STEPS
        centre = jnp.maximum(centre, is_cautious * _CENTRING * now / (2 * n + ball))
        guess = jax.tree.map(lambda x: jnp.where(is_cautious, 0, x), guess)
        step = direction(centre - guess.slack * guess.dual, centre - guess.spare * guess.price)
        new, length = move(step, 0.99)
        finite = all_finite(new)
        infeasible = infeasible * (1 - length)
        # At the optimum, this is within a factor of two of the objective.
        size = jnp.abs(dot(s.x, b if constrained else b - residual))
        done = (complementarity(new) <= accuracy * size) & (infeasible <= accuracy)
        if not constrained:  # Stop on a ray that gains without meeting any curvature.
            gain = dot(b, s.x) - level * jnp.linalg.norm(s.x, norm)
            done |= (size <= 2 * dot(s.x, jitter * s.x)) & (gain > eps(b) ** 0.5 * dot(b, s.x))
        return _Loop(select(finite, new, s), steps + 1, infeasible, done | ~finite)

    bound = one if not constrained else level / (n + 1) if ball else level
    dual = one if constrained else level / 2 if norm == 1 else level / (2 * n)
    first = _Iterate(
        jnp.zeros_like(b),
        jnp.full((2, n), bound),
        jnp.full((2, n), jnp.maximum(dual, 0.1)),
        bound if ball else 0 * one,
        2 * one if ball else level if norm != math.inf else 0 * one,
    )
    first = varying_like(_Loop(first, 0, one, False), q, b, level, max_steps)
    end = while_loop(lambda loop: (loop.steps < max_steps) & ~loop.done, advance, first)
    return end.point.x, end.steps, end.done
