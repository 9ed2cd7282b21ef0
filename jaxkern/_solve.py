"""`solve`: check, factorise, iterate, then attach the derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._core.arrays import all_finite, cast, constant, replace_unless, totals
from jaxkern._core.attach import differentiate_as
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.checks import length, traced
from jaxkern._core.compilation import compiled, staged
from jaxkern._core.status import Cause, checked, first_failure, has_point, require_single
from jaxkern._inputs import Inputs, Posed, as_inputs, gram_and_sample, pose, with_gram
from jaxkern._solution import Solution
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import ROUNDING, AnyGram
from jaxkern.solvers._base import Solver
from jaxkern.solvers._certificate import Candidate
from jaxkern.solvers._choose import choose
from jaxkern.solvers._driver import Iterate, Stopping, run
from jaxkern.solvers._implicit import Point, differentiable
from jaxkern.solvers._outliers import same_optimum
from jaxkern.solvers._problem import Problem
from jaxkern.solvers._tuning import tolerances


def solve(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = False,
    regularizer: ConvexFunction | None = None,
    solver: Solver | None = None,
    init: Solution | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    history: int = 0,
) -> Solution:
    """Minimise Σᵢ wᵢ loss(yᵢ, h(xᵢ)) / Σᵢ wᵢ + lam · Ω(h), where Ω = ½‖h‖² by default.

    Args:
        gram: An (n, n) array or a Gram from `jk.grams`.
        y: Targets of shape (n,) or (n, m). Binary labels are ±1, and multiclass ones one-hot.
        loss: From `jk.losses`, or any `jk.convex.ConvexFunction` of the residual.
        lam: The positive weight of the regularizer.
        weights: One for each row. Weight 2 repeats a row, and weight 0 drops it.
        mask: True where `y` is observed. Other entries have no effect, even if NaN.
        intercept: Whether to add an unpenalised intercept, one for each column of `y`.
        regularizer: From `jk.regularizers`, on a `Features` Gram.
        solver: From `jk.solvers`. The default is the fastest that fits.
        init: An earlier solution to start from.
        tol: The largest gap to accept, relative to the objective. The default aims at 1e-14 in
            float64 and 2e-7 in float32, and accepts up to 1e-6 and 1e-2 if rounding stops
            progress first.
        max_steps: The step limit. The default depends on the solver.
        throw: Whether a failure raises. If not, read `status`; invalid input gives NaN.
        history: Record the gap of this many steps in `history`, counting the start.
    """
    gram, sample = gram_and_sample(gram, y, weights, mask, intercept)
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    solution = _solve(gram, inputs, solver, as_start(init, sample.y), length(history, "history"))
    return checked(solution, throw)


def as_start(init: Any, y: Array) -> Iterate | None:
    solution = getattr(init, "solution", init)
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise TypeError(f"`init` must be an earlier solution or model; got {type(init).__name__}.")
    require_single(solution)
    if solution.dual.shape != y.shape:
        raise ValueError(f"`init` solved a `y` of shape {solution.dual.shape}, not {y.shape}.")
    return cast(solution._resume, y.dtype)


@staged
def _solve(
    gram: AnyGram, inputs: Inputs, solver: Solver | None, start: Iterate | None, history: int
) -> Solution:
    return solve_inputs(with_gram(inputs, gram), solver, start, history)


class Plan(NamedTuple):
    """A solver with the work that depends on the Gram alone, which a grid and its folds share."""

    solver: Solver
    prepared: Any


def make_plan(problem: Problem, solver: Solver | None) -> Plan:
    solver = choose(problem, solver)
    return Plan(solver, solver.prepare(constant(problem)))


def solve_inputs(
    inputs: Inputs, plan: Plan | Solver | None, start: Iterate | None = None, history: int = 0
) -> Solution:
    posed = pose(inputs)
    plan = plan if isinstance(plan, Plan) else make_plan(posed.problem, plan)
    limit: Any = np.int32(plan.solver.max_steps) if inputs.max_steps is None else inputs.max_steps
    levels = tolerances(inputs.y.dtype == jnp.float64) if inputs.tol is None else [inputs.tol] * 3
    tol, good, fallback = (traced(level, "tol", inputs.y.dtype) for level in levels)
    stopping = Stopping(tol, good, fallback, limit)
    return _run(posed, plan, start, stopping, history, inputs.y.shape[1:])


@compiled
def _run(
    posed: Posed, plan: Plan, start: Iterate | None, stopping: Stopping, history: int, row: tuple
) -> Solution:
    (problem, offset, target, cause), stopping = posed, constant(stopping)
    limits = (stopping.tol >= 0) & (stopping.max_steps >= 0)
    cause = first_failure(
        cause, (limits, Cause.TOL), (start is None or all_finite(start), Cause.INIT)
    )
    if start is not None:
        intercept = start.intercept - offset if problem.intercept else 0 * offset
        start = constant(dataclasses.replace(start, intercept=intercept))
    stopping = stopping._replace(max_steps=jnp.where(cause == 0, stopping.max_steps, -1))
    fixed = constant(problem)
    pulled = fixed if target is None else dataclasses.replace(fixed, target=target)
    found = lane_by_lane(run, plan.solver, pulled, plan.prepared, start, stopping, history)

    best, last = found.best.point, found.last
    point = Point(fixed.coef(best.dual), best.intercept)
    factor = plan.solver._factorization(plan.prepared)
    coef, intercept = differentiable(problem, point, factor, stopping.tol)
    values = best.fitted, best.penalty
    fitted, penalty = differentiate_as(values, lambda g, c: g.evaluate(c), problem._gram, coef)
    residual = problem.residual(fitted, intercept)
    same = target is None or same_optimum(fixed, pulled, best.fitted + best.intercept)
    cause = first_failure(
        cause,
        ((found.cause == Cause.OVERFLOW) | _is_definite(fixed, best), Cause.INDEFINITE),
        found.cause,
        (same, Cause.STALLED),
    )
    intercept = intercept + offset if problem.intercept else 0 * offset
    if problem._loss.shift_invariant:
        intercept = intercept - jnp.mean(intercept)

    def shaped(x: Array) -> Array:
        return x.reshape((*x.shape[:-1], *row))

    primal, curves = problem._gram.primal(coef), problem._gram.quadrature is not None
    fields: dict[str, Any] = dict(
        dual=shaped(problem.observed(_dual(problem, best.dual, coef, residual))),
        coef=shaped(coef),
        fitted=shaped(fitted + intercept),
        intercept=shaped(intercept),
        primal=None if primal is None else shaped(primal),
        objective=problem.risk(residual) + problem.lam * penalty,
        gap=found.best.gap,
        history=found.history if history else None,
        _readout=problem._quadratic.readout(coef) if curves else None,
        _resume=dataclasses.replace(last, intercept=last.intercept + offset),
    )
    fields = replace_unless(has_point(cause), fields, jnp.nan)
    return Solution(cause, steps=found.steps, _ridge=problem.ridge, **fields)


def _is_definite(problem: Problem, point: Candidate) -> Array | bool:
    """Whether the solution's squared norm is no further below zero than rounding explains."""
    if not problem.ridge:
        return True
    trace, coef = problem._quadratic.sizes(point.dual.shape[1])[0], problem.coef(point.dual)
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

    value = jnp.where(problem.mass > 0, certified, problem.gradient(constant(residual)))
    return differentiate_as(value, tracking, problem, coef, residual)
