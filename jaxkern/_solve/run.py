"""Stage 3: run the planned solver, and then its fallback wherever `Accuracy` calls for that.

Nothing here is differentiated. The two solvers are compiled apart, so that outside `jit` the
fallback is compiled only when it is first needed.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxkern._core.arrays import all_finite, is_traced, select
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.compilation import compiled
from jaxkern._core.loops import cond, largest_in_batch
from jaxkern._core.status import Cause, first_failure
from jaxkern._solve.transform import TransformedProblem
from jaxkern.solvers import _tuning as tuning
from jaxkern.solvers._accuracy import Accuracy
from jaxkern.solvers._base import Iterate, Solver
from jaxkern.solvers._choose import Plan
from jaxkern.solvers._driver import Run, run
from jaxkern.solvers._linear.direct import kept
from jaxkern.solvers._linear.system import Factorization


def run_plan(
    transformed: TransformedProblem,
    plan: Plan,
    factor: Factorization | None,
    start: Iterate | None,
    accuracy: Accuracy,
    history: int,
) -> Run:
    """`factor` is the first solver's factorisation, which the fallback can use too."""
    if plan.prepared is None:  # A factorisation that depends on more than the Gram is not in it.
        plan = plan._replace(prepared=factor)
    first = _run_solver(transformed, plan, start, accuracy.for_solver(plan.solver), history)
    fallback = plan.fallback_solver
    if fallback is None:
        return first
    if not is_traced(first.cause) and not accuracy.needs_fallback(np.asarray(first.cause)):
        return first
    accuracy = accuracy.for_solver(fallback)
    return _run_fallback(first, transformed, fallback, factor, start, accuracy, history)


@compiled
def _run_solver(
    transformed: TransformedProblem,
    plan: Plan,
    start: Iterate | None,
    accuracy: Accuracy,
    history: int,
) -> Run:
    problem = transformed.problem
    invalid = first_failure(
        transformed.cause,
        (accuracy.is_valid, Cause.TOL),
        (start is None or all_finite(start), Cause.INIT),
    )
    accuracy = accuracy.only_if(invalid == 0)
    if plan.fallback_solver is not None:
        accuracy = accuracy.before_fallback(problem, plan.budget)
    if start is not None:  # Its intercept belongs to the targets as the user gave them.
        centre = transformed.centre
        intercept = 0 * centre
        if problem.intercept:
            intercept = start.intercept - centre + transformed.level_of_features(start.coef)
        start = dataclasses.replace(start, intercept=intercept)
    given = plan.solver, transformed.clipped, plan.prepared, start, accuracy, history
    is_small = len(problem.target) <= tuning.LOCKSTEP_ROWS
    in_lockstep = is_small and plan.solver._is_direct(problem, plan.prepared)
    found = run(*given) if in_lockstep else lane_by_lane(run, *given)
    if found.system is not None:
        found = found._replace(system=kept(found.system, problem.operator))
    if plan.fallback_solver is not None:
        # A solution must have one structure whichever solver answers, to be carried by a loop.
        extra = plan.fallback_solver._blank_extra(problem)
        found = found._replace(
            cause=accuracy.first_verdict(problem, found.best, found.cause),
            resume=dataclasses.replace(found.resume, extra=extra),
        )
    return found._replace(cause=first_failure(invalid, found.cause))


@compiled
def _run_fallback(
    first: Run,
    transformed: TransformedProblem,
    solver: Solver,
    factor: Factorization | None,
    start: Iterate | None,
    accuracy: Accuracy,
    history: int,
) -> Run:
    """It starts afresh: a second-order solver gains little from a first-order one's point."""
    needed = accuracy.needs_fallback(first.cause)

    def hand_over() -> Run:
        plan = Plan(solver, solver.prepare(transformed.problem) if factor is None else factor)
        second = _run_solver(transformed, plan, start, accuracy.only_if(needed), history)
        keeps_first, cause = accuracy.after_fallback(
            first.cause, first.best.gap, second.cause, second.best.gap
        )
        # Even with the first solver's point, the state to resume from is the second's.
        resume = dataclasses.replace(first.resume, extra=second.resume.extra)
        chosen = select(keeps_first, first._replace(cause=cause, resume=resume), second)
        return select(needed, chosen, first)

    return cond(largest_in_batch(needed.astype(jnp.int32)) > 0, hand_over, lambda: first)
