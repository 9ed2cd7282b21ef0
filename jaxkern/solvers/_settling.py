"""Choosing among candidates whose gaps float32 cannot tell apart.

A gap g leaves the predictions within √(2g · k / lam) of the optimal ones, for a Gram of diagonal k.
With g = 1e-7, k = 1 and lam = 1e-5 that is 0.14, although the gap is only rounding. The candidate
of least gap is then merely the luckiest, while a second-order solver is still gaining digits with
every step. So among gaps that tie the latest candidate wins, until the candidates stop moving.

This module measures ties and movement. `Accuracy` decides how long a run may go on for their sake.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._core.arrays import eps, totals
from jaxkern.solvers._certificate import Certified
from jaxkern.solvers._linear.curvature import local_smoothness
from jaxkern.solvers._problem import Problem

_STILL = 10  # A move of the predictions below this many times the harmless noise is no move.
# On a kink the dual can drift along directions that the training rows do not see, but new points
# do. So the dual must come to rest too, to within this share of its largest entry.
_STILL_DUAL = 1e-3


class Comparison(NamedTuple):
    ties: Bool[Array, ""]  # Whether rounding explains why the new gap is not the least.
    moves: Bool[Array, ""]  # Whether the new candidate differs from the best by more than noise.
    is_noisy: Bool[Array, ""]  # Whether rounding is large enough for either to matter.


def compare(
    problem: Problem, best: Certified, new: Certified, least_gap: Float[Array, ""]
) -> Comparison:
    """The `new` candidate beside the `best`, which need not be the one of `least_gap`."""
    model = problem.rounding
    assert model is not None
    old = best.point
    point = new.point
    noise = model.noise(problem.coef(point.dual))
    # An error in a residual raises its term's gap to second order, or on a kink to first order.
    excused = noise
    if problem.smooth:
        residual = problem.residual(point.fitted, point.intercept)
        excused = local_smoothness(problem, residual) * noise**2
    level = problem.span.at_rows
    move = point.fitted + level(point.intercept) - old.fitted - level(old.intercept)
    move = problem.observed(move)
    sizes = [noise, *map(jnp.abs, (move, point.dual - old.dual, point.dual))]
    excused, noise, move, dual_move, dual = totals(problem.mass * excused, maxima=sizes)

    # A step that has gone wild has huge coefficients, whose noise would excuse any gap. So a tie
    # needs a gap below a tenth of the objective as well. The second term is for a fit that nearly
    # interpolates, whose objective is itself no larger than its rounding.
    size = jnp.abs(new.objective)
    is_sane = new.gap < size / 10 + _STILL * model.harmless
    ties = is_sane & (new.gap <= least_gap + excused + 8 * eps(size) * size)

    moves = move > jnp.maximum(2 * noise, _STILL * model.harmless)  # Both carry the noise.
    if not problem.smooth:
        moves |= dual_move > _STILL_DUAL * dual
    return Comparison(ties, moves, noise > model.harmless)
