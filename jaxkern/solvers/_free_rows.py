"""The exact step on the free coefficients: those strictly between two breakpoints of the conjugate.

There the dual is a quadratic, on which pair steps gain their last digits slowly. One linear solve
puts every free row on its kink. Coefficients that this would carry past a breakpoint are held
there, and the rest are solved for again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.curvature import Diagonal
from jaxkern._linear.direct import Direct
from jaxkern._linear.span import Intercept, Span
from jaxkern._linear.system import LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import positive_or_one, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._problem.hessian import largest_curvature
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.trees import select
from jaxkern.convex._piecewise import PiecewiseLinear
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic
from jaxkern.solvers._pairs import Vector, derivatives, next_breakpoints

_SOLVES = 8


class _Loop(NamedTuple):
    count: Count
    coef: Vector
    is_free: Bool[Array, " rows"]
    has_crossed: Bool[Array, ""]
    shift: Intercept


def free_step(
    problem: Problem,
    block: Float[Array, "rows rows"],
    coef: Vector,
    residual: Vector,
    losses: PiecewiseLinear,
    span: Span | None,
    imbalance: Intercept,
) -> tuple[Vector, Intercept]:
    """Better coefficients that cancel the `imbalance`, if any, and the change of the intercept."""
    up, down = derivatives(losses, coef, residual)
    slope = jnp.where(up == down, up, 0)
    bottom, top = next_breakpoints(losses, coef)
    gram = Quadratic(Dense(block))
    stiff = largest_curvature(problem) / positive_or_one(gram.sizes()[1])

    def solve(s: _Loop) -> _Loop:
        held = jnp.where(s.is_free, 0, s.coef - coef)
        curvature = Diagonal(stiff * s.is_free[:, None])
        system = Direct(retries=False).system(gram, curvature, span)
        wanted = (slope - mm(block, held))[:, None]
        total = None if span is None else -imbalance - span.sums(held[:, None])
        found = system.solve(RightHandSide(None, wanted, total), LinearTolerance())
        move = jnp.where(s.is_free, found.coef[:, 0], held)
        if span is not None and span.basis is None:  # The solve keeps the sum only roughly.
            move -= s.is_free * ratio(*totals(move, s.is_free.astype(move.dtype)))
        new = jnp.where(s.is_free, coef + move, s.coef)
        inside = jnp.where(s.is_free, jnp.clip(new, bottom, top), new)
        return _Loop(
            s.count + 1,
            inside,
            s.is_free & (inside == new),
            jnp.any(inside != new),
            found.intercept,
        )

    def unfinished(s: _Loop) -> Array:
        return s.has_crossed & jnp.any(s.is_free) & (s.count < _SOLVES)

    end = while_loop(
        unfinished, solve, _Loop(0, coef, up == down, jnp.any(up == down), 0 * imbalance)
    )
    move = end.coef - coef
    (gain,) = totals(move * (slope - mm(block, move) / 2))
    if problem.has_covariates:  # Meeting their constraints may cost more than the step gains.
        gain += 2 * jnp.sum(jnp.abs(imbalance * end.shift))
    return select(~end.has_crossed & (gain > 0), (end.coef, end.shift), (coef, 0 * imbalance))
