"""Stage 3: run the planned solver, and then its fallback wherever `Accuracy` calls for that.

Nothing here is differentiated. The solvers are compiled apart, so that outside `jit` a
fallback is compiled only when it is first needed.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkern._linear.direct import kept
from jaxkern._linear.system import Factorization
from jaxkern._numerics.reductions import all_finite
from jaxkern._problem.accuracy import Accuracy
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.loops import cond, largest_in_batch
from jaxkern._runtime.trees import is_traced, select
from jaxkern._solve.transform import TransformedProblem
from jaxkern.solvers import _tuning as tuning
from jaxkern.solvers._base import Iterate
from jaxkern.solvers._choose import Plan
from jaxkern.solvers._driver import Run, run


def run_plan(
    transformed: TransformedProblem,
    plan: Plan,
    factor: Factorization | None,
    start: Iterate | None,
    accuracy: Accuracy,
    history: int,
    wanted: Any = np.True_,
) -> Run:
    """`factor` is the first solver's factorisation, which the fallback can use too.

    A lane that is not `wanted` takes no step.
    """
    if plan.prepared is None:  # A factorisation that depends on more than the Gram is not in it.
        plan = plan._replace(prepared=factor)
    first = _run_solver(transformed, plan, start, accuracy.for_solver(plan.solver), history, wanted)
    if plan.fallback is None:
        return first
    given = transformed, plan.fallback, factor, start, accuracy, history
    return deferred(_after_first, first, first, given, wanted)


def _after_first(first: Run, given: tuple[Any, ...], wanted: Any) -> Run:
    """Without `jit` the cause is known by now, even under `jax.grad`."""
    if is_traced(first.cause):
        return _hand_over_if_needed(first, given, wanted)
    is_needed = Accuracy.needs_fallback(np.asarray(first.cause))
    return _hand_over(first, wanted, *given) if is_needed else first


@compiled
def _run_solver(
    transformed: TransformedProblem,
    plan: Plan,
    start: Iterate | None,
    accuracy: Accuracy,
    history: int,
    wanted: Bool[Array, ""],
) -> Run:
    problem = transformed.problem
    invalid = first_failure(
        transformed.cause,
        (accuracy.is_valid, Cause.TOL),
        (start is None or all_finite(start), Cause.INIT),
    )
    if start is not None:
        wanted &= plan.solver._can_start_from(start)
        start = transformed.centred(start)
    accuracy = accuracy.only_if(wanted & (invalid == 0))
    if plan.fallback is not None:
        accuracy = accuracy.before_fallback(problem, plan.budget)
    given = plan.solver, transformed.clipped, plan.prepared, start, accuracy, history
    is_small = len(problem.target) <= tuning.LOCKSTEP_ROWS
    in_lockstep = is_small and plan.solver._is_direct(problem, plan.prepared)
    found = run(*given) if in_lockstep else lane_by_lane(run, *given)
    if found.system is not None:
        found = found._replace(system=kept(found.system, problem.operator))
    if plan.fallback is not None:
        # A solution must have one structure whichever solver answers, to be carried by a loop.
        extra = plan.last_solver._blank_extra(problem)
        found = found._replace(resume=dataclasses.replace(found.resume, extra=extra))
    return found._replace(cause=first_failure(invalid, found.cause))


def _hand_over(
    first: Run,
    needed: Any,
    transformed: TransformedProblem,
    plan: Plan,
    factor: Factorization | None,
    start: Iterate | None,
    accuracy: Accuracy,
    history: int,
) -> Run:
    """`plan` starts afresh: a second-order solver gains little from a first-order one's point."""
    if factor is None:
        plan = plan._replace(prepared=plan.solver.prepare(transformed.problem))
    second = run_plan(transformed, plan, factor, start, accuracy, history, needed)
    return _better(first, second, needed)


@compiled
def _hand_over_if_needed(first: Run, given: tuple[Any, ...], wanted: Bool[Array, ""]) -> Run:
    """`_hand_over`, under a trace."""
    needed = wanted & Accuracy.needs_fallback(first.cause)
    any_needs_it = largest_in_batch(needed.astype(jnp.int32)) > 0
    return cond(any_needs_it, lambda: _hand_over(first, needed, *given), lambda: first)


@compiled
def _better(first: Run, second: Run, needed: Bool[Array, ""]) -> Run:
    """If the fallback fails too, its cause is reported with the better point."""
    keeps_first = (second.cause != 0) & (first.tested_gap < second.tested_gap)
    # Even with the first solver's point, the state to resume from is the second's.
    resume = dataclasses.replace(first.resume, extra=second.resume.extra)
    chosen = select(keeps_first, first._replace(cause=second.cause, resume=resume), second)
    return select(needed, chosen, first)
