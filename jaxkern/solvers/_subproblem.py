"""The ridge problem that a step of `ProximalNewton` solves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._problem.accuracy import Accuracy, Goal
from jaxkern._problem.certificate import Candidate, DualPoint, certify, proximal_step
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond
from jaxkern.grams._operator import Quadratic
from jaxkern.solvers._base import Solver, dual_iterate
from jaxkern.solvers._driver import Driver, run

# It is solved to this share of the wanted gap, or of the present one if that is looser.
_OF_WANTED = 0.1
_OF_PRESENT = 1e-4

# From a ridge problem to its solver, and what that is given as `prepared`.
Subsolver = Callable[[Problem], tuple[Solver, Any]]


def solve_subproblem(
    problem: Problem,
    subsolver: Subsolver,
    gram: Quadratic,
    offset: Columns,
    current: Candidate,
    goal: Goal,
    is_tight: Any,
) -> tuple[DualPoint, Array]:
    """The dual and the intercept, if the fitted values were `offset` plus a product with `gram`.

    Before the first step, they are only those of `current` made feasible.
    """

    def solved() -> tuple[DualPoint, Array]:
        model = dataclasses.replace(problem, operator=gram, target=problem.target - offset)
        solver, prepared = subsolver(model)
        present = jnp.minimum(certify(problem, current).gap, goal.gap)
        enough = jnp.maximum(
            _OF_WANTED * goal.wanted, jnp.where(is_tight, 0, _OF_PRESENT * present)
        )
        accuracy = Accuracy.of_subproblem(enough).limited(solver.max_steps, solver.patience)
        start = dual_iterate(problem, current.dual, current.intercept)
        best = run(Driver(solver, model, prepared, accuracy), start).best.point
        return DualPoint(best.dual, best.witness, 0 * best.intercept), best.intercept

    return cond(goal.count > 0, solved, lambda: _feasible(problem, current))


def _feasible(problem: Problem, current: Candidate) -> tuple[DualPoint, Array]:
    """The start, moved as little as makes it feasible."""
    dual = current.dual
    residual = problem.residual(current.fitted, current.intercept)
    step = eps(dual) ** 0.5 * ratio(jnp.max(jnp.abs(dual)), jnp.max(jnp.abs(residual)))
    point = proximal_step(problem, dual, residual, jnp.maximum(step, eps(dual) ** 2))
    # Zero is feasible, and a Hessian that is zero is safer than one that nearly underflows.
    return point._replace(dual=jnp.where(jnp.any(dual != 0), point.dual, 0)), current.intercept
