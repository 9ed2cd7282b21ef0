"""What rounding adds to a solution's gap, and whether it spoils the predictions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import eps, ratio, totals
from jaxkern._core.status import Cause, first_failure
from jaxkern.grams._base import has_feature_weights
from jaxkern.solvers._certificate import Certified
from jaxkern.solvers._grain import spread_of
from jaxkern.solvers._problem import Intercept, Problem

# The typical error that is allowed, as a share of the spread of y. On random problems the largest
# error at new points is up to six times the typical one, and on a kink up to ten times.
_SMOOTH = 1.7e-3
_KINK = 1e-3
_LOOSE_GAP = 1e-4  # By default, a larger relative gap is accepted only if rounding explains it.


class Rounding(NamedTuple):
    slack: Float[Array, ""]  # What to add to the gap for it to be a bound.
    cause: Int[Array, ""]  # Not zero if predictions may be wrong.
    at_floor: Array | bool  # Whether the gap is only rounding, which has spared the predictions.


class _Errors(NamedTuple):
    slack: Float[Array, ""]
    explained: Float[Array, ""]  # The gap that rounding can account for.
    noise: Float[Array, ""]  # The typical rounding error of a prediction.
    spread: Float[Array, ""]  # What that is compared with.


def rounding(problem: Problem, best: Certified, offset: Intercept, tol: Array) -> Rounding:
    point = best.point
    dual = best.point.dual
    mass = problem.mass
    bound, typical = problem.operator.rounding(problem.coef(dual), point.fitted)
    residual = problem.residual(point.fitted, point.intercept)
    sizes = jnp.abs(problem.target) + jnp.abs(point.fitted) + jnp.abs(point.intercept + offset)
    doubt = problem.observed(bound + eps(dual) * sizes)
    # A term's gap is convex in the residual, and its slope is the gradient less the dual.
    if problem.smooth:
        slope = jnp.abs(problem.gradient(residual) - dual) + problem.smoothness * doubt / 2
    else:
        both = [jnp.abs(problem.gradient(residual + sign * doubt) - dual) for sign in (1, -1)]
        slope = jnp.maximum(*both)
    # It is also a difference of terms of about this size.
    terms = jnp.abs(dual) * (jnp.abs(residual) + problem.loss.dual_is_a_difference)
    risk = problem.terms.weighted(problem.terms.losses(residual)).reshape(len(dual), -1)
    risk = jnp.abs(risk) * risk.size / dual.size
    roundings = 1.5 if problem.piecewise_linear and problem.elementwise else 4
    explained = cancelled = roundings * eps(dual) * (mass * terms + risk)
    if not problem.smooth:  # The bound grows with the rows faster than the error does.
        likely = jnp.minimum(doubt, 2 * (typical + eps(dual) * sizes))
        explained = 10 * (mass * slope * likely + cancelled)
    if problem.piecewise_linear and not problem.elementwise:  # Those probes cross no kink of a row.
        slope = jnp.where(slope > 0, 1, slope)
    slack, explained, total, scores, noise = totals(
        mass * slope * doubt + cancelled,
        explained,
        mass,
        mass * (point.fitted + point.intercept) ** 2,
        maxima=[jnp.where(mass > 0, typical, -jnp.inf)],
    )
    scores = jnp.sqrt(jnp.maximum(ratio(scores, total), 1)) / 2 if problem.smooth else 0.5
    grain = problem.rounding
    classes = problem.loss.has_classes
    spread = spread_of(problem.target, mass, classes) if grain is None else grain.spread
    errors = _Errors(slack, explained, noise, jnp.where(spread > 0, spread, scores))
    return (_smooth if problem.smooth else _kinked)(problem, best, tol, errors)


def _smooth(problem: Problem, best: Certified, tol: Array, errors: _Errors) -> Rounding:
    """The gap is about half the squared error of the predictions, so it measures what is left."""
    slack, explained, noise, spread = errors
    size = jnp.abs(best.objective)
    limit = _SMOOTH * spread
    left = jnp.sqrt(2 * jnp.maximum(best.gap - tol * size - explained, 0) / problem.smoothness)
    # Far above the rounding it is the slow tail of a first-order solver, which it overstates.
    precise = noise + jnp.minimum(left, 20 * noise) <= limit
    small = (left <= limit) | (best.gap <= _LOOSE_GAP * size)
    return Rounding(slack, first_failure((precise, Cause.IMPRECISE), (small, Cause.STALLED)), False)


def _kinked(problem: Problem, best: Certified, tol: Array, errors: _Errors) -> Rounding:
    slack, explained, noise, spread = errors
    size = jnp.abs(best.objective)
    level = jnp.maximum(tol, _LOOSE_GAP)
    allowed = level * size + explained
    limit = _KINK * spread
    if not problem.ridge or has_feature_weights(problem.quadratic.inputs):
        # Explicit weights are what the gap was computed from, so rounding does not inflate it.
        allowed = jnp.minimum(allowed, level * jnp.maximum(size, spread / 2))
        limit = _SMOOTH * spread  # Nor is there a rounded Gram for the kinks to magnify.
    cause = first_failure((noise <= limit, Cause.IMPRECISE), (best.gap <= allowed, Cause.STALLED))
    # On a kink the gap is of first order in the rounding. A fit that nearly interpolates has an
    # objective of that size too, so its relative gap says nothing.
    at_floor = problem.piecewise_linear and (
        (best.gap <= jnp.minimum(3 * slack, _LOOSE_GAP * spread)) & (noise <= _KINK / 5 * spread)
    )
    return Rounding(slack, cause, at_floor)
