"""Keeping enormous targets from drowning the others in the objective and its rounding error."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._arrays import constant, ratio
from jaxkern.grams._base import Columns
from jaxkern.solvers._problem import Intercept, Problem


def _far(problem: Problem) -> Intercept:
    """For each column, a size well beyond that of the ordinary targets."""
    size = jnp.abs(problem.target)
    logs = jnp.log(jnp.where(size > 0, size, 1))

    def geometric_mean(rows: Array) -> Intercept:
        return jnp.exp(ratio(problem.column_mean(rows * logs), problem.column_mean(rows)))

    return 30 * geometric_mean((size > 0) & (size <= 30 * geometric_mean(size > 0)))


def central_target(problem: Problem) -> Intercept:
    """An ordinary target near each column's mean. It is exact for a constant column."""
    problem = constant(problem)
    ordinary = (problem.mass > 0) & (jnp.abs(problem.target) <= _far(problem))
    mean = problem.column_mean(jnp.where(ordinary, problem.target, 0))
    nearest = jnp.argmin(jnp.where(ordinary, jnp.abs(problem.target - mean), jnp.inf), 0)
    return jnp.take_along_axis(problem.target, nearest[None], 0)[0]


def pull_in(problem: Problem) -> Problem:
    """The problem with its far targets moved closer, along a linear piece of the loss.

    The fit cannot reach them even there, so the solution and the gap are the same.
    """
    if not (problem.elementwise and problem.gram.is_quadratic):
        return problem
    target, mass = problem.target, problem.mass
    up, down = problem.gradient(jnp.abs(target)), problem.gradient(-jnp.abs(target))
    slope = jnp.max(jnp.where(mass > 0, jnp.maximum(jnp.abs(up), jnp.abs(down)), 0))
    reach = jnp.max(problem.quadratic.diagonal()) * slope / problem.lam
    limit = jnp.maximum(_far(problem), 16 * reach)
    near = jnp.clip(target, -limit, limit)
    moved = (near != target) & (problem.gradient(near / 4) == jnp.where(target > 0, up, down))
    if problem.intercept:  # It goes anywhere, so the other rows must be able to hold it back.
        pull = jnp.sum(mass * moved * jnp.maximum(jnp.abs(up), jnp.abs(down)), 0)
        hold = jnp.minimum(*(jnp.abs(problem.gradient(sign * limit / 8)) for sign in (1, -1)))
        moved = moved & (2 * pull < jnp.sum(mass * (jnp.abs(target) < limit / 4) * hold, 0))
    return eqx.tree_at(lambda p: p.target, problem, jnp.where(moved, near, target))


def same_optimum(problem: Problem, pulled: Problem, prediction: Columns) -> Bool[Array, ""] | bool:
    """Whether every moved target is still on its linear piece."""
    if pulled.target is problem.target:
        return True
    slopes = [problem.gradient(p.residual(prediction)) for p in (problem, pulled)]
    return jnp.all((pulled.target == problem.target) | (slopes[0] == slopes[1]))
