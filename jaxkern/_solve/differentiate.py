"""Stage 5: the arrays of a solution, with the values that were certified and implicit derivatives.

The coefficients and the intercept get theirs from the optimality condition. Every other array is a
function of those two, so it keeps its certified value and borrows that function's derivative.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept
from jaxkern._linear.weights import features_of
from jaxkern._numerics.arrays import Columns
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.problem import Problem, evaluated
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern._solve.accept import Verdict
from jaxkern._solve.choose import is_in_weights
from jaxkern._solve.derivative import Point, Reusable, differentiable
from jaxkern._solve.intercept import fill_unobserved, middle_intercept
from jaxkern._solve.link import has_link
from jaxkern._solve.run import Answer
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import TransformedProblem


def differentiable_solution(
    transformed: TransformedProblem,
    answer: Answer,
    reusable: Reusable,
    verdict: Verdict,
    row_shape: tuple[int, ...],
) -> Solution:
    """Rows of the result are shaped `row_shape`."""
    problem = transformed.problem
    found = answer.run
    best = found.best.point
    gap_error = verdict.measures.gap_error
    optimum = _from_both if has_link(problem) else _from_dual
    optimum = _from_weights if is_in_weights(problem) else optimum
    coef, primal, intercept, fitted, penalty = optimum(problem, best, reusable)
    if problem.intercept:
        intercept = middle_intercept(problem, best.dual, fitted, intercept)
    residual = problem.residual(fitted, intercept)
    if problem.intercept and not problem.has_covariates and not problem.loss.is_square:
        gap_error += _cost_of_moving(stop_gradient(problem), best, stop_gradient(residual))
    intercept = _uncentred(problem, transformed.with_unseen_levels(intercept), transformed.centre)
    fitted = fitted + problem.span.at_rows(intercept)
    if transformed.offset is not None:
        fitted = fitted + transformed.offset
    slopes = None
    if transformed.whitening is not None:
        intercept, slopes = transformed.whitening.coefficients(intercept)
    if transformed.feature_centre is not None:
        intercept = intercept - transformed.level_of_features(coef, primal)
        if problem.loss.shift_invariant:  # Under the ridge penalty this mean is zero already.
            fitted = fitted - jnp.mean(intercept)
            intercept = intercept - jnp.mean(intercept)

    def shaped(x: Array) -> Array:
        return x.reshape((*x.shape[:-1], *row_shape))

    resume = found.resume
    to_given = stop_gradient(transformed)._replace(centre=transformed.centre).to_given(resume.coef)
    readout = None if problem.operator.quadrature is None else problem.quadratic.readout(coef)
    fields: dict[str, Any] = dict(
        dual=shaped(problem.observed(_dual(problem, best.dual, coef, residual))),
        coef=shaped(coef),
        fitted=shaped(fitted),
        intercept=shaped(intercept),
        primal=None if primal is None else shaped(primal),
        covariate_coef=None if slopes is None else shaped(slopes),
        objective=problem.risk(residual) + problem.lam * penalty,
        gap=found.best.gap + gap_error,
        prediction_error=verdict.measures.prediction_error,
        _rounding=verdict.measures.rounding,
        history=found.history + gap_error if found.history.size else None,
        _readout=None if readout is None else shaped(readout),
        _resume=dataclasses.replace(resume, intercept=resume.intercept + to_given),
    )
    fields = replace_unless(verdict.has_point, fields, jnp.nan)
    return Solution(
        verdict.cause, steps=found.steps, _ridge=problem.ridge, _method=answer.method, **fields
    )


def _from_dual(problem: Problem, best: Candidate, reusable: Reusable) -> tuple[Any, ...]:
    """The coefficients, any weights, the intercept, the fitted values less it, the penalty."""
    point = Point(stop_gradient(problem).coef(best.dual), best.intercept)
    coef, intercept, _ = differentiable(problem, point, best, reusable)
    values = differentiate_as((best.fitted, best.penalty), evaluated, problem.operator, coef)
    return coef, problem.operator.primal(coef), intercept, *values


def _from_both(problem: Problem, best: Candidate, reusable: Reusable) -> tuple[Any, ...]:
    """The same, where the weights are unknowns beside the coefficients."""

    def of_both(operator: Any, coef: Columns, primal: Array) -> tuple[Array, Array]:
        if not operator.is_quadratic:
            return operator.values(primal)
        return operator.expand(primal), operator.evaluate(coef)[1]

    fixed: Any = stop_gradient(problem)
    coef, held = fixed.coef(best.dual), best.primal
    primal = fixed.operator.primal(coef) if held is None else fixed.operator.weights(coef, held)
    point = Point(coef, best.intercept, primal)
    coef, intercept, primal = differentiable(problem, point, best, reusable)
    values = differentiate_as((best.fitted, best.penalty), of_both, problem.operator, coef, primal)
    return coef, primal, intercept, *values


def _from_weights(problem: Problem, best: Candidate, reusable: Reusable) -> tuple[Any, ...]:
    """The same, where every derivative follows from those of the weights."""

    def of_weights(problem: Problem, primal: Array, intercept: Intercept) -> tuple[Array, ...]:
        fitted = features_of(problem.quadratic).expand(primal)
        dual = problem.gradient(problem.residual(fitted, intercept))
        return problem.coef(dual), fitted, jnp.sum(primal**2) / 2

    fixed = stop_gradient(problem)
    primal = fixed.operator.primal(fixed.coef(best.dual)) if best.primal is None else best.primal
    assert primal is not None
    primal, intercept, _ = differentiable(problem, Point(primal, best.intercept), best, reusable)
    values = fixed.coef(best.dual), best.fitted, best.penalty
    coef, *values = differentiate_as(values, of_weights, problem, primal, intercept)
    return coef, primal, intercept, *values


def _cost_of_moving(problem: Problem, best: Candidate, residual: Columns) -> Float[Array, ""]:
    """By how much the risk at the middle of the optimal intercepts exceeds the certified one.

    That middle is optimal only up to the solver's error, and to the rounding of the user's weights.
    """
    certified = problem.risk(problem.residual(best.fitted, best.intercept))
    return jnp.maximum(problem.risk(residual) - certified, 0)


def _uncentred(problem: Problem, intercept: Intercept, centre: Intercept) -> Intercept:
    """The intercept for the targets as the user gave them."""
    if not problem.intercept:
        return 0 * centre
    intercept = fill_unobserved(problem, intercept + problem.span.of_constant(centre))
    if not problem.loss.shift_invariant:
        return intercept
    return intercept - jnp.mean(intercept, -1, keepdims=True)


def _dual(problem: Problem, certified: Array, coef: Array, residual: Array) -> Array:
    """The certified dual with its derivative.

    At the optimum it equals both the loss's gradient and the rescaled coefficient. The first has no
    useful derivative on a kink, and the second is undefined on a row of weight zero.
    """

    def at_optimum(problem: Problem, coef: Array, residual: Array) -> Array:
        gradient = problem.gradient(residual)
        if problem.smooth:
            return gradient
        return jnp.where(problem.mass > 0, problem.dual(coef), gradient)

    value = jnp.where(problem.mass > 0, certified, problem.gradient(stop_gradient(residual)))
    return differentiate_as(value, at_optimum, problem, coef, residual)
