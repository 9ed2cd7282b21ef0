"""What rounding has done to the gap and the predictions of a finished run.

These are measurements. `Accuracy.verdict` judges them. `_results/rounding.py` derives the noise.

The gap is Σ mass · g(r), where g(r) = loss(r) + loss*(α) − α · r is a term's Fenchel-Young gap at
its residual r. Rounding enters twice:

1. The residual is off by up to some δ, mostly from the product with the Gram. Since g is convex
   with g′ = loss′ − α, that moves g by at most δ times the largest |g′| within δ of r.
2. g is a difference of terms much larger than itself, and inherits their rounding errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form
from jaxkern._linear.weights import Weights, WeightsSystem
from jaxkern._numerics.arrays import Columns, eps, pseudorandom
from jaxkern._numerics.reductions import totals
from jaxkern._problem.certificate import Candidate, Certified
from jaxkern._problem.hessian import curvature_at, local_smoothness
from jaxkern._problem.problem import Problem
from jaxkern._runtime.batching import lane_by_lane
from jaxkern.grams._regularized import PowerPenalty
from jaxkern.solvers._base import make_system

# How many roundings the evaluation of g makes: few where each part is a single product.
_ROUNDINGS = 4
_ROUNDINGS_OF_PIECES = 1.5


class RoundingErrors(NamedTuple):
    gap_error: Float[Array, ""]  # The most by which the computed gap may be too small.
    noise: Float[Array, " m"]  # The typical rounding error of a prediction, on the worst row.


def rounding_errors(
    problem: Problem, best: Certified, centre: Intercept, form: Form | None
) -> RoundingErrors:
    """`centre` was taken out of the targets, and rounds the predictions when it is put back.

    `form` is read only for a point that has weights of its own.
    """
    point = best.point
    dual = point.dual
    mass = problem.mass
    residual = problem.residual(point.fitted, point.intercept)
    of_gradient = None
    if point.primal is None:
        bound, typical = problem.operator.rounding(problem.coef(dual), point.fitted)
    elif isinstance(problem.operator, PowerPenalty):
        bound, typical = problem.operator.rounding_of(
            problem.coef(dual), point.fitted, point.primal
        )
    else:
        norms = jnp.sqrt(problem.quadratic.diagonal()) * jnp.linalg.norm(point.primal, axis=0)
        bound = 2 * eps(dual) * norms  # By Cauchy-Schwarz, on a row's features times the weights.
        typical, of_gradient = _noise_in_weights(problem, point, residual, form)
    level = problem.span.at_rows(point.intercept)
    sizes = jnp.abs(problem.target) + jnp.abs(point.fitted) + jnp.abs(level + centre)
    delta = problem.observed(bound + eps(dual) * sizes)
    if problem.intercept and problem.loss.shift_invariant:
        # The intercepts are returned less their mean, which rounds them once more. That mean is
        # large if a class has no row, since its intercept is far below the others.
        delta += problem.observed(eps(dual) * jnp.abs(jnp.mean(level + centre, -1, keepdims=True)))
    if problem.loss._table is not None:  # A formula adds the residual to its anchor.
        delta += problem.observed(eps(dual) * jnp.abs(problem.loss.target(problem.labels)))
    slope = _slope_of_gap(problem, dual, residual, delta)
    cancellation = _cancellation(problem, dual, residual)

    if problem.piecewise_linear and not problem.elementwise:
        # Moving all of a row's scores alike crosses none of its kinks, so `_slope_of_gap` has not
        # seen them. Such a dual is a difference of probabilities, which bounds the slope by one.
        slope = jnp.where(slope > 0, 1, slope)

    (gap_error,) = totals(mass * slope * delta + cancellation)
    if of_gradient is not None:
        # The penalty's gap is ‖g‖² / (2 lam) for a gradient g that is off by e. So the true one is
        # at most (‖g‖ + ‖e‖)² / (2 lam).
        of_noise = jnp.sum(of_gradient**2) / (2 * problem.lam)
        gap_error += of_noise + 2 * jnp.sqrt(of_noise) * jnp.sqrt(best.gap)
    (noise,) = totals(maxima=[jnp.where(mass > 0, typical, 0)], axis=0)
    features = problem.quadratic.inputs.as_low_rank() if problem.ridge else None
    if features is not None:
        weights = point.primal
        if weights is None:
            weights = features.project(problem.quadratic.readout(problem.coef(dual)))
        noise += features._bias(weights)
    return RoundingErrors(gap_error, noise)


def _noise_in_weights(
    problem: Problem, point: Candidate, residual: Columns, form: Form | None
) -> tuple[Float[Array, " m"], Float[Array, "d m"]]:
    """That of a prediction at a new point of the features' sizes, and that of Φᵀ(mass · dual).

    By Cauchy-Schwarz the latter is eps times its terms' sizes. The solve turns it into an error of
    the weights. That is large along any direction in which the features are dependent, and `lam` is
    too small to decide.
    """
    assert isinstance(form, Weights) and point.primal is not None
    curvature = curvature_at(problem, residual)
    system = lane_by_lane(lambda *given: make_system(*given).detached(), problem, form, curvature)
    assert isinstance(system, WeightsSystem)
    (squares,) = totals(problem.mass * point.dual**2, axis=0)
    noise = eps(squares) * system.sizes * jnp.sqrt(squares)
    signs = jnp.sign(pseudorandom(noise.size, noise.dtype) - 0.5).reshape(noise.shape)
    error = system.inverse(signs * noise / problem.lam)
    terms = system.sizes * (jnp.abs(error) + eps(error) * jnp.abs(point.primal))
    return jnp.linalg.norm(terms, axis=0), noise


def _slope_of_gap(problem: Problem, dual: Columns, residual: Columns, delta: Columns) -> Columns:
    """An s for which g changes by at most s · δ while the residual changes by at most δ."""
    if problem.smooth:  # The descent lemma: |g(r + d) − g(r)| ≤ |g′(r)| |d| + smoothness · d² / 2.
        smoothness = local_smoothness(problem, residual)
        return jnp.abs(problem.gradient(residual) - dual) + smoothness * delta / 2
    # g′ is increasing, so it is largest in size at one end of the interval.
    ends = [jnp.abs(problem.gradient(residual + sign * delta) - dual) for sign in (1, -1)]
    return jnp.maximum(*ends)


def _cancellation(problem: Problem, dual: Columns, residual: Columns) -> Columns:
    """The weighted rounding error of evaluating g at an exact residual, entry by entry."""
    products = jnp.abs(dual) * (jnp.abs(residual) + problem.loss.dual_is_a_difference)
    if problem.loss._is_a_formula:  # Its value is at the residual as its anchor has rounded it.
        products += jnp.abs(dual * problem.loss.target(problem.labels)) / _ROUNDINGS
    risk = problem.terms.weighted(problem.terms.losses(residual)).reshape(len(dual), -1)
    risk = jnp.abs(risk) * risk.size / dual.size  # A row's loss is shared out among its entries.
    simple = problem.piecewise_linear and problem.elementwise
    roundings = _ROUNDINGS_OF_PIECES if simple else _ROUNDINGS
    return roundings * eps(dual) * (problem.mass * products + risk)
