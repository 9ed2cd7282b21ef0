"""Keeping enormous targets from drowning the others in the objective and its rounding error."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._core.arrays import Columns, positive_or_one, ratio, stop_gradient, totals
from jaxkern._core.attach import differentiate_as
from jaxkern._core.loops import fori_loop
from jaxkern.solvers._problem import Intercept, Problem

_ABSENT = -60.0  # A score whose probability is below any rounding error, and yet not zero.
_FAR = 30  # Geometric means beyond which a target is not ordinary.


def _far(problem: Problem) -> Intercept:
    """For each column, a size well beyond that of the ordinary targets."""
    size = jnp.abs(problem.target)
    logs = jnp.log(positive_or_one(size))

    def beyond(limit: Array) -> Intercept:
        mass = jnp.where((size > 0) & (size <= limit), problem.mass, 0)
        return _FAR * jnp.exp(ratio(*totals(mass * logs, mass, axis=0)))

    return fori_loop(2, lambda _, limit: beyond(limit), jnp.full_like(size[0], jnp.inf))


def target_centre(problem: Problem) -> Intercept:
    """The mean of each column's ordinary targets. It is exact for a constant column."""
    if problem.loss.has_classes:  # The best intercept of one with no row is −∞.
        return jnp.where(problem.terms.present_classes, jnp.zeros_like(problem.target[0]), _ABSENT)
    moving = (problem.target, problem.mass)
    problem = stop_gradient(problem)
    target = problem.target
    ordinary = problem.mass > 0
    if not problem.loss.is_square:  # Under the square loss the far ones have their full say.
        ordinary &= jnp.abs(target) <= _far(problem)
    mass = problem.mass * ordinary
    extremes = [jnp.where(ordinary, x, -jnp.inf) for x in (target, -target)]
    moment, total, high, low = totals(mass * target, mass, maxima=extremes, axis=0)
    centre = jnp.where(total > 0, jnp.clip(ratio(moment, total), -low, high), 0)
    # An intercept that nothing determines stays here, so it must move as this does.
    return differentiate_as(centre, _mean, *moving, ordinary)


def _mean(target: Columns, mass: Columns, used: Array) -> Intercept:
    return ratio(jnp.sum(used * mass * target, 0), jnp.sum(used * mass, 0))


def clipped_target(problem: Problem) -> Columns | None:
    """The targets with the far ones moved closer, along a linear piece of the loss.

    The fit cannot reach them even there, so the solution and the gap are the same.
    """
    if problem.loss.is_square or not (problem.elementwise and problem.ridge):
        return None
    target = problem.target
    mass = problem.mass
    up = problem.gradient(jnp.abs(target))
    down = problem.gradient(-jnp.abs(target))
    steepest = jnp.where(mass > 0, jnp.maximum(jnp.abs(up), jnp.abs(down)), 0)
    slope, largest = totals(maxima=(steepest, problem.quadratic.diagonal()))
    limit = jnp.maximum(_far(problem), 16 * largest * slope / problem.lam)
    near = jnp.clip(target, -limit, limit)
    moved = (near != target) & (problem.gradient(near / 4) == jnp.where(target > 0, up, down))
    if problem.intercept:  # It goes anywhere, so the other rows must be able to hold it back.
        hold = jnp.minimum(*(jnp.abs(problem.gradient(sign * limit / 8)) for sign in (1, -1)))
        margin = (jnp.abs(target) < limit / 4) * hold - 2 * moved * steepest
        moved &= totals(mass * margin, axis=0)[0] > 0
    return jnp.where(moved, near, target)


def same_optimum(problem: Problem, pulled: Problem, prediction: Columns) -> Bool[Array, ""]:
    """Whether every moved target is still on its linear piece."""
    slopes = [problem.gradient(p.residual(prediction)) for p in (problem, pulled)]
    return jnp.all((pulled.target == problem.target) | (slopes[0] == slopes[1]))
