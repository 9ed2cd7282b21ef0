"""Whether the objective has a minimum at all.

The penalty bounds everything but the intercept. If a covariate separates the classes, or picks out
counts that are all zero, the risk falls for ever along some direction of the intercept. A solver
follows it until what is left to gain is below the tolerance, and its gap is then as small as any
other's. Only the coefficient, which could as well be twice as large, is meaningless.

So we test just that. The candidates for the direction are the intercept itself, and its part along
which the risk has next to no curvature.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._linear.border import Response, coupled_stiffness
from jaxkern._linear.span import Intercept, by_column, pseudo_inverses
from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._problem.certificate import Certified
from jaxkern._problem.hessian import linearize
from jaxkern._problem.problem import Problem

_FILTERS = 4  # Rounds of inverse iteration.
_MOST_FLAT = 1e-2  # No larger share of the mean curvature counts as next to none.


def may_have_no_minimum(problem: Problem) -> bool:
    """The built-in losses of classes have their own rule for an intercept alone."""
    loss = problem.loss
    of_classes = problem.smooth and (loss.never_stops_falling or loss.has_classes)
    return problem.intercept and (loss._is_a_formula or (problem.has_covariates and of_classes))


def has_minimum(problem: Problem, best: Certified) -> Bool[Array, ""]:
    """False if doubling a part of the intercept costs nothing, while its curvature fades.

    A curvature that ends abruptly, as that of a squared hinge does, shows a true minimum.
    """
    point = best.point
    residual = problem.residual(point.fitted, point.intercept)
    axis = 0 if problem.elementwise else None  # Each column may then recede by itself.

    def measured(t: Array, move: Columns) -> tuple[Array, Array]:
        moved = residual - t * move
        losses = problem.terms.weighted(problem.terms.losses(moved)).reshape(len(move), -1)
        bend = problem.mass * move * linearize(problem, moved)[1](move)
        return jnp.sum(losses, axis), jnp.sum(bend, axis)

    def recedes(direction: Intercept) -> Array:
        move = problem.span.at_rows(direction * problem.terms.present_classes)
        move = problem.observed(jnp.broadcast_to(move, residual.shape))
        steps = jnp.array([0, 0.25, 1], move.dtype)
        risks, bends = jax.vmap(measured, (0, None))(steps, move)
        slack = best.gap + 16 * eps(move) * jnp.abs(risks[0])
        fades = (bends[1] > 0) & jnp.all(bends[1:] < bends[:-1] / 2, 0)
        return jnp.any(fades & (risks[2] <= risks[0] + slack))

    directions = jnp.stack([point.intercept, _flat_part(problem, best, residual)])
    return ~jnp.any(jax.vmap(recedes)(directions))


def _flat_part(problem: Problem, best: Certified, residual: Columns) -> Intercept:
    """A receding direction has about the relative gap as its share of the curvature."""
    intercept = best.point.intercept
    hessian = linearize(problem, residual)[1]
    if not problem.elementwise:
        moments = coupled_stiffness(
            lambda u: Response(u, problem.mass * hessian(u)), problem.span, residual
        )[0][None]
    elif problem.has_covariates:
        moments = problem.span.moments(problem.mass * hessian(jnp.ones_like(residual)))
    else:
        return intercept
    size = moments.shape[1]
    share = jnp.sqrt(
        jnp.clip(ratio(best.gap, jnp.abs(best.objective)), eps(moments), _MOST_FLAT**2)
    )
    flat = share * jnp.trace(moments, axis1=1, axis2=2)[:, None, None] / size
    keep = flat * pseudo_inverses(moments + flat * jnp.eye(size, dtype=moments.dtype))
    part = intercept.reshape(size, -1)
    for _ in range(_FILTERS):
        part = by_column(keep, part)
    return part.reshape(intercept.shape)
