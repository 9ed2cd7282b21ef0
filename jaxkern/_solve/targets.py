"""Centring and clipping, which keep large targets from drowning the others in rounding error.

The gap is relative to the objective. One outlier of 1e9 under a robust loss would make up nearly
all of it, and a relative gap of 1e-7 would then say nothing about the other rows. A common level of
1e6 would likewise take six digits from every residual.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.column_gaps import can_hide_errors
from jaxkern._problem.problem import Problem
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.loops import fori_loop
from jaxkern._runtime.trees import stop_gradient

_ABSENT = -60.0  # A score whose probability is below any rounding error, and yet not zero.
# With a single class the objective tends to zero, and its relative gap never falls: a solver would
# chase the intercept until it stalled. At this score the loss underflows, and the start is optimal.
_CERTAIN = 800.0
_FAR = 30  # Geometric means beyond which a target is not ordinary.
# Most targets may be next to nothing, as in the tails of a peak. So their size counts as at least
# this many roundings of the largest possible fit, or no solver could resolve it.
_LEAST_ROUNDINGS = 1e7
_ORDINARY_COVARIATE = 4  # In root mean squares.


def _far(problem: Problem) -> Intercept:
    """For each column, a size well beyond that of the ordinary targets.

    A geometric mean resists outliers without the sort that a median needs. The second pass leaves
    out those that the first has found.
    """
    size = jnp.abs(problem.target)
    logs = jnp.log(positive_or_one(size))

    def beyond(limit: Array) -> Intercept:
        mass = jnp.where((size > 0) & (size <= limit), problem.mass, 0)
        return _FAR * jnp.exp(ratio(*totals(mass * logs, mass, axis=0)))

    return fori_loop(2, lambda _, limit: beyond(limit), jnp.full_like(size[0], jnp.inf))


def target_centre(problem: Problem) -> Intercept:
    """What the intercept starts from: the mean of each column's ordinary targets."""
    if problem.loss.has_classes:  # The best intercept of one with no row is −∞.
        present = problem.terms.present_classes
        absent = jnp.where(jnp.sum(present) > 1, _ABSENT, -_CERTAIN)
        return jnp.where(present, jnp.zeros_like(problem.target[0]), absent)
    fixed = stop_gradient(problem)
    if fixed.loss.never_stops_falling:
        signs = [jnp.where(fixed.mass > 0, sign * fixed.labels, 0) for sign in (1, -1)]
        has_plus, has_minus = totals(maxima=signs, axis=0)
        return _CERTAIN * (jnp.maximum(has_plus, 0) - jnp.maximum(has_minus, 0))
    target = fixed.target
    ordinary = fixed.mass > 0
    if not fixed.loss.is_square:  # Under the square loss the far ones have their full say.
        ordinary &= jnp.abs(target) <= _far(fixed)
    mass = fixed.mass * ordinary
    extremes = [jnp.where(ordinary, x, -jnp.inf) for x in (target, -target)]
    moment, total, high, low = totals(mass * target, mass, maxima=extremes, axis=0)
    # Held to their range, the mean of equal targets is exact, and such a fit converges at once.
    centre = jnp.where(total > 0, jnp.clip(ratio(moment, total), -low, high), 0)
    # An intercept that nothing determines stays here, so it must move as this does.
    return differentiate_as(centre, _mean, problem.target, problem.mass, ordinary)


def _mean(target: Columns, mass: Columns, used: Array) -> Intercept:
    return ratio(jnp.sum(used * mass * target, 0), jnp.sum(used * mass, 0))


def clipped_and_ordinary(problem: Problem) -> tuple[Columns | None, Intercept | None]:
    """`_clipped_target` where it applies, and `Problem.ordinary_size` where that is needed."""
    is_clipped = problem.elementwise and problem.ridge and not problem.loss.is_square
    is_clipped &= not problem._is_mixed  # A constraint's multiplier has no bound.
    is_sized = problem.smoothness is None and can_hide_errors(problem)
    if not (is_clipped or is_sized):
        return None, None
    far = _far(problem)
    if not problem.ridge:
        return None, far / _FAR
    up = problem.gradient(jnp.abs(problem.target))
    down = problem.gradient(-jnp.abs(problem.target))
    steepest = jnp.where(problem.mass > 0, jnp.maximum(jnp.abs(up), jnp.abs(down)), 0)
    slope, largest = totals(maxima=(steepest, problem.quadratic.diagonal()))
    reach = largest * slope / problem.lam
    limit = jnp.maximum(far, 16 * reach)
    return (
        _clipped_target(problem, up, down, steepest, limit) if is_clipped else None,
        jnp.maximum(far / _FAR, _LEAST_ROUNDINGS * eps(reach) * reach) if is_sized else None,
    )


def _clipped_target(
    problem: Problem, up: Columns, down: Columns, steepest: Columns, limit: Intercept
) -> Columns:
    """The targets with the far ones moved closer, along a linear piece of the loss.

    Such a move lowers the primal and the dual by the same constant, so the solution and the gap
    stay as they are, provided that the fit cannot reach the piece's end. It cannot: the dual is at
    most the loss's steepest `slope`, the mass sums to at most one in each column, and no entry of
    the Gram exceeds the `largest` on its diagonal. Hence

        |fitted| ≤ largest · slope / lam ≤ limit / 16.

    A target is moved to the `limit` only if the loss already has its final slope at a quarter of
    that. The room between is left to the intercept. `is_same_optimum` checks the outcome.
    """
    target = problem.target
    mass = problem.mass
    near = jnp.clip(target, -limit, limit)
    moved = (near != target) & (problem.gradient(near / 4) == jnp.where(target > 0, up, down))
    if problem.intercept:
        # No penalty bounds the intercept: for the 0.99 quantile it belongs among the far targets.
        # It stays within half the limit if the rows within a quarter of it, whose residuals would
        # then exceed an eighth, pull it back harder than the moved rows pull it out.
        pull_back = jnp.minimum(*(jnp.abs(problem.gradient(sign * limit / 8)) for sign in (1, -1)))
        margin = (jnp.abs(target) < limit / 4) * pull_back - 2 * moved * steepest
        # Covariates are held back in the same way, but only by rows that resemble this one. A row
        # whose covariates are far from the rest may be predicted far off by an ordinary slope.
        span = problem.span
        moved &= span.at_rows(span.totals(mass * margin)[0]) > 0
        if span.basis is not None:
            moved &= jnp.max(jnp.abs(span.basis), 1, keepdims=True) < _ORDINARY_COVARIATE
    return jnp.where(moved, near, target)


def is_same_optimum(problem: Problem, clipped: Problem, prediction: Columns) -> Bool[Array, ""]:
    """Whether each moved target has the slope that it had unmoved, so that clipping did no harm."""
    slopes = [problem.gradient(p.residual(prediction)) for p in (problem, clipped)]
    return jnp.all((clipped.target == problem.target) | (slopes[0] == slopes[1]))
