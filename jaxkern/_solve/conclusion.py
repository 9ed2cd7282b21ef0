"""From where a solver stopped to a solution: the last checks, and the derivatives."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._core.arrays import replace_unless, stop_gradient, totals
from jaxkern._core.attach import differentiate_as
from jaxkern._core.compilation import compiled
from jaxkern._core.status import Cause, first_failure, has_point
from jaxkern._solve.solution import Solution
from jaxkern._solve.targets import same_optimum
from jaxkern._solve.validate import TransformedProblem
from jaxkern.grams._dense import ROUNDING
from jaxkern.grams._operator import Operator
from jaxkern.solvers._certificate import Candidate
from jaxkern.solvers._driver import Run
from jaxkern.solvers._grain import with_compensated_product
from jaxkern.solvers._implicit import Point, differentiable
from jaxkern.solvers._intercept import fill_unobserved, middle_intercept
from jaxkern.solvers._linear.system import Factorization
from jaxkern.solvers._problem import Problem, evaluated
from jaxkern.solvers._rounding import rounding


@compiled
def conclude(
    transformed: TransformedProblem,
    found: Run,
    factor: Factorization | None,
    tol: Array,
    strict: bool,
    row: tuple[int, ...],
) -> Solution:
    """`strict` says that `tol` is the user's."""
    problem, offset, target, _ = transformed
    fixed = stop_gradient(problem)
    pulled = fixed if target is None else dataclasses.replace(fixed, target=target)
    best = found.best.point
    last = found.last
    point = Point(fixed.coef(best.dual), best.intercept)
    coef, intercept = differentiable(problem, point, best.fitted, factor, tol)
    values = best.fitted, best.penalty
    fitted, penalty = differentiate_as(values, evaluated, problem.operator, coef)
    if problem.intercept:
        intercept = middle_intercept(problem, best.dual, fitted, intercept)
    residual = problem.residual(fitted, intercept)
    same = target is None or same_optimum(fixed, pulled, best.fitted + best.intercept)
    slack, imprecise, at_floor = rounding(pulled, found.best, offset, tol)
    if problem.intercept and problem.piecewise_linear and not problem.elementwise:
        # The middle of the intercepts is as good as the solver's only up to that solver's error.
        risk = fixed.risk(fixed.residual(best.fitted, best.intercept))
        slack += jnp.maximum(fixed.risk(stop_gradient(residual)) - risk, 0)
    stopped = found.cause
    if problem.piecewise_linear and not strict and slack.dtype == jnp.float32:
        stopped = jnp.where((stopped == Cause.STALLED) & at_floor, 0, stopped)
    cause = first_failure(
        (~has_point(found.cause) | _is_definite(fixed, best), Cause.INDEFINITE),
        stopped,
        (same, Cause.STALLED),
        imprecise,
    )
    intercept = fill_unobserved(problem, intercept + offset) if problem.intercept else 0 * offset
    if problem.loss.shift_invariant:
        intercept = intercept - jnp.mean(intercept)

    def shaped(x: Array) -> Array:
        return x.reshape((*x.shape[:-1], *row))

    primal = _primal(problem, coef)
    curves = problem.operator.quadrature is not None
    fields: dict[str, Any] = dict(
        dual=shaped(problem.observed(_dual(problem, best.dual, coef, residual))),
        coef=shaped(coef),
        fitted=shaped(fitted + intercept),
        intercept=shaped(intercept),
        primal=None if primal is None else shaped(primal),
        objective=problem.risk(residual) + problem.lam * penalty,
        gap=found.best.gap + slack,
        history=found.history + slack if found.history.size else None,
        _readout=problem.quadratic.readout(coef) if curves else None,
        _resume=dataclasses.replace(last, intercept=last.intercept + offset),
    )
    fields = replace_unless(has_point(cause), fields, jnp.nan)
    return Solution(cause, steps=found.steps, _ridge=problem.ridge, **fields)


def _weights(gram: Operator, coef: Array) -> Array | None:
    return gram.primal(coef)


def _primal(problem: Problem, coef: Array) -> Array | None:
    """The weights of the features, by the same products as those that were certified."""
    if problem.rounding is None:
        return _weights(problem.operator, coef)
    value = with_compensated_product(
        _weights, *stop_gradient((problem.operator, problem.rounding, coef))
    )
    return None if value is None else differentiate_as(value, _weights, problem.operator, coef)


def _is_definite(problem: Problem, point: Candidate) -> Array | bool:
    """Whether the solution's squared norm is no further below zero than rounding explains."""
    if not problem.ridge:
        return True
    trace = problem.quadratic.sizes(point.dual.shape[1])[0]
    coef = problem.coef(point.dual)
    return ~(point.penalty < -ROUNDING * trace * totals(coef**2)[0])


def _dual(problem: Problem, certified: Array, coef: Array, residual: Array) -> Array:
    """The certified dual with its derivative. Rows of weight zero get the loss's gradient."""

    def tracking(problem: Problem, coef: Array, residual: Array) -> Array:
        gradient = problem.gradient(residual)
        return (
            gradient
            if problem.smooth
            else jnp.where(problem.mass > 0, problem.dual(coef), gradient)
        )

    value = jnp.where(problem.mass > 0, certified, problem.gradient(stop_gradient(residual)))
    return differentiate_as(value, tracking, problem, coef, residual)
