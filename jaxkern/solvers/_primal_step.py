"""The halves of a step of `ProximalNewton` under `Lp` with p > 2, which is taken in the weights.

There the penalty is smooth, and its conjugate is not. So the ridge problem models the penalty about
the present weights, and the search is along the primal objective. The dual is that problem's own.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import by_precision, eps, positive_or_one
from jaxkern._numerics.bisection import last_where
from jaxkern._numerics.reductions import constant_dot
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, DualPoint
from jaxkern._problem.problem import Problem
from jaxkern.grams._regularized import FeatureWeights, PowerPenalty

# The damping is a floor under the curvature: see `PowerPenalty.slopes`. As in Levenberg and
# Marquardt's method it rises after a short step, whether overshoot or rounding made that short.
_LEAST = 1e-9, 1e-4  # In float64 and float32.
_MOST = 1e-1
_SHORT = 0.5
_RISE = 30
_FALL = 10


def least_damping(problem: Problem) -> Float[Array, ""]:
    return jnp.full_like(problem.lam, by_precision(problem.lam, *_LEAST))


def _operator(problem: Problem) -> PowerPenalty:
    assert isinstance(problem.operator, PowerPenalty)
    return problem.operator


def model(
    problem: Problem, current: Candidate, damping: Any
) -> tuple[FeatureWeights, FeatureWeights]:
    """The `base` and `slopes` of the model, whose weights are base + slopes · Φᵀ coef."""
    operator, weights = _operator(problem), current.primal
    assert weights is not None
    slopes = positive_or_one(operator.slopes(problem.coef(current.dual), weights, damping))
    return weights - slopes * operator.regularizer.gradient(weights), slopes


def move(
    problem: Problem,
    current: Candidate,
    damping: Any,
    base: FeatureWeights,
    slopes: FeatureWeights,
    aim: DualPoint,
    intercept: Array,
    goal: Goal,
) -> tuple[Candidate, Float[Array, ""]]:
    """The best point on the way to the model's solution, and the next damping."""
    operator, start = _operator(problem), current.primal
    assert start is not None
    features, penalty = operator.features, operator.regularizer
    scores = features.project(problem.coef(aim.dual))
    step = base + slopes * scores - start
    step, shift = jnp.where(goal.count > 0, step, 0), intercept - current.intercept
    rise = features.expand(step) + problem.span.at_rows(shift)
    residual = problem.residual(current.fitted, current.intercept)

    def rise_of_penalty(t: Float[Array, ""]) -> Array:
        return constant_dot(step, penalty.gradient(start + t * step))

    def is_falling(t: Float[Array, ""]) -> Array:
        pull = problem.mass * problem.gradient(problem.observed(residual - t * rise))
        return problem.lam * rise_of_penalty(t) <= constant_dot(rise, pull)

    # The risk falls at least as fast as at the end of the step, where the dual is its slope. That
    # bound still sees the penalty where the whole objective is lost in the residuals' rounding.
    def must_be_falling(t: Float[Array, ""]) -> Array:
        return rise_of_penalty(t) <= constant_dot(step, scores)

    one = jnp.ones_like(problem.lam)
    seen, sure = (
        last_where(each, 0 * one, one, eps(one) * one) for each in (is_falling, must_be_falling)
    )
    t = jnp.maximum(seen, sure)
    weights, intercept = start + t * step, current.intercept + t * shift
    fitted, value = operator.values(weights)
    objective = problem.risk(problem.residual(fitted, intercept)) + problem.lam * value
    new = Candidate(aim.dual, aim.witness, intercept, fitted, value, objective)
    damping = jnp.where(seen < _SHORT, _RISE * damping, damping / _FALL)
    return new._replace(primal=weights), jnp.clip(damping, least_damping(problem), _MOST)
