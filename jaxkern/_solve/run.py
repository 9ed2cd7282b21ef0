"""Stage 3: run the planned solver, and then its fallback wherever `Accuracy` calls for that.

Nothing here is differentiated. The solvers are compiled apart, so that outside `jit` a
fallback is compiled only when it is first needed.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxkern._linear.direct import unless_too_many
from jaxkern._linear.either import Either, by_form
from jaxkern._linear.system import Form
from jaxkern._numerics.reductions import all_finite
from jaxkern._problem.accuracy import Accuracy
from jaxkern._problem.problem import Problem
from jaxkern._results.method import method_number
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.loops import cond, largest_in_batch, zeros_as
from jaxkern._runtime.platforms import in_lockstep
from jaxkern._runtime.trees import is_traced, select
from jaxkern._solve.choose import Plan, prepare, runs_in_lockstep
from jaxkern._solve.slices import run_in_slices, wants_slices
from jaxkern._solve.transform import TransformedProblem
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic
from jaxkern.solvers._base import Iterate
from jaxkern.solvers._driver import Driver, Run, run


class Task(NamedTuple):
    """What every solver of a plan is asked."""

    transformed: TransformedProblem
    start: Iterate | None
    accuracy: Accuracy
    negative_share: float  # Of the Gram's trace, by which an eigenvalue may lie below zero.
    history: int = 0
    progress: bool = False


class Answer(NamedTuple):
    run: Run
    method: Int[Array, ""]  # See `method_number`.
    has_system: Bool[Array, ""]  # False if the run's is only a placeholder.


def run_plan(task: Task, plan: Plan, form: Form | None, wanted: Any = np.True_) -> Answer:
    """`form` is the first solver's, if the fallback can use it too.

    A lane that is not `wanted` takes no step.
    """
    accuracy = task.accuracy.limited(plan.solver.max_steps, plan.solver.patience)
    own = task._replace(accuracy=accuracy, progress=False)
    if wants_slices(task.transformed.problem, plan, task.progress):
        first = _run_in_slices(own, plan, wanted, task.progress)
    else:
        first = _run_whole(own, plan, wanted)
    if plan.fallback is None:
        return first
    return deferred(_after_first, first, first, (task, plan.fallback, form), wanted)


def _after_first(first: Answer, given: tuple[Any, ...], wanted: Any) -> Answer:
    """Without `jit` the cause is known by now, even under `jax.grad`."""
    if is_traced(first.run.cause):
        return _hand_over_if_needed(first, given, wanted)
    is_needed = Accuracy.needs_fallback(np.asarray(first.run.cause))
    return _hand_over(first, wanted, *given) if is_needed else first


def _setup(task: Task, plan: Plan, wanted: Array) -> tuple[Accuracy, Iterate | None, Array]:
    """The accuracy and the start for this solver, and why the task is invalid or zero."""
    transformed, start, accuracy, *_ = task
    invalid = first_failure(transformed.cause, (accuracy.is_valid, Cause.TOL))
    if start is not None:
        start = select(_is_of_use(transformed, start), start, jax.tree.map(jnp.zeros_like, start))
        wanted &= plan.solver._can_start_from(start)
        start = transformed.centred(start)
    if plan.least_lam is not None:
        wanted &= transformed.problem.lam >= plan.least_lam
    accuracy = accuracy.only_if(wanted & (invalid == 0))
    if plan.fallback is not None:
        accuracy = accuracy.before_fallback(transformed.problem, plan.budget)
    return accuracy, start, invalid


def _is_of_use(transformed: TransformedProblem, start: Iterate) -> Bool[Array, ""]:
    """Whether to use `start`. It must be finite, which the result of invalid input is not.

    Under a loss of unbounded curvature, such as Poisson's, its risk must also be no higher than
    that of predicting zero. Far up an exponential, Newton's steps do not find their way back.
    """
    problem = transformed.clipped
    if not problem.smooth or problem.smoothness is not None:
        return all_finite(start)
    residual = problem.residual(problem.fitted(start.coef), transformed.centred(start).intercept)
    return all_finite(start) & (
        problem.risk(residual) <= problem.risk(problem.residual(0 * residual))
    )


def _answer(answer: Answer, problem: Problem, plan: Plan, invalid: Array) -> Answer:
    found, method, has_system = answer
    if found.system is not None:
        system, has_system = unless_too_many(
            (found.system, has_system), eqx.filter(problem.operator, eqx.is_array)
        )
        found = found._replace(system=system)
    if plan.fallback is not None:
        # A solution must have one structure whichever solver answers, to be carried by a loop.
        extra = plan.last_solver._blank_extra(problem)
        found = found._replace(resume=dataclasses.replace(found.resume, extra=extra))
    return Answer(found._replace(cause=first_failure(invalid, found.cause)), method, has_system)


@compiled
def _run_whole(task: Task, plan: Plan, wanted: Bool[Array, ""]) -> Answer:
    problem = task.transformed.for_solver
    accuracy, start, invalid = _setup(task, plan, wanted)
    driver = Driver(plan.solver, problem, plan.prepared, accuracy)
    given = driver, start, task.history, task.negative_share
    is_in_lockstep = runs_in_lockstep(problem, plan.form)
    found = _run_lane(*given) if is_in_lockstep else lane_by_lane(_run_lane, *given)
    return _answer(found, problem, plan, invalid)


def _run_lane(driver: Driver, start: Iterate | None, history: int, share: float) -> Answer:
    def by(prepared: Any) -> Answer:
        chosen = driver._replace(prepared=prepared)
        return _tested(chosen, run(chosen, start, history), share)

    either = driver.prepared
    if not isinstance(either, Either):
        return by(either)
    direct = jax.jit(lambda: by(either.direct))  # Traced once.

    def of_half(form: Form) -> Answer:
        found, method, has_system = direct() if form is either.direct else by(form)
        if in_lockstep():  # Room for a factor each would keep lanes from sharing their products.
            return Answer(found._replace(system=None), method, ~has_system)
        system = found.system if form is either.direct else zeros_as(direct).run.system
        return Answer(found._replace(system=system), method, has_system)

    return by_form(either, driver.problem.lam, of_half)


def _tested(driver: Driver, found: Run, share: float) -> Answer:
    """`found`, failed if its last factor shows that a given Gram is indefinite."""
    gram = driver.problem.operator
    if found.system is not None and isinstance(gram, Quadratic) and type(gram.inputs) is Dense:
        is_definite = found.system.shows_definite(share * gram.sizes()[0])
        found = found._replace(cause=first_failure((is_definite, Cause.INDEFINITE), found.cause))
    form = driver.prepared if isinstance(driver.prepared, Form) else None
    return Answer(found, jnp.int32(method_number(driver.solver, form)), jnp.array(True))


def _run_in_slices(task: Task, plan: Plan, wanted: Any, progress: bool) -> Answer:
    problem = task.transformed.for_solver
    accuracy, start, invalid = _compiled_setup(task, plan, wanted)
    driver = Driver(plan.solver, problem, plan.prepared, accuracy)
    found = run_in_slices(driver, start, task.history, progress)
    return _answer(_tested(driver, found, task.negative_share), problem, plan, invalid)


_compiled_setup = compiled(_setup)


def _hand_over(first: Answer, needed: Any, task: Task, plan: Plan, form: Form | None) -> Answer:
    """`plan` starts afresh: a second-order solver gains little from a first-order one's point."""
    problem = task.transformed.problem
    takes_form = form is not None and plan.solver._needs_form(problem)
    plan = plan._replace(prepared=form if takes_form else prepare(plan.solver, problem))
    return _better(first, run_plan(task, plan, form, needed), needed)


@compiled
def _hand_over_if_needed(first: Answer, given: tuple[Any, ...], wanted: Bool[Array, ""]) -> Answer:
    """`_hand_over`, under a trace."""
    needed = wanted & Accuracy.needs_fallback(first.run.cause)
    any_needs_it = largest_in_batch(needed.astype(jnp.int32)) > 0
    return cond(any_needs_it, lambda: _hand_over(first, needed, *given), lambda: first)


@compiled
def _better(first: Answer, second: Answer, needed: Bool[Array, ""]) -> Answer:
    """If the fallback fails too, its cause is reported with the better point."""
    a, b = first.run, second.run
    keeps_first = (b.cause != 0) & (a.tested_gap < b.tested_gap)
    # Even with the first solver's point, the state to resume from is the second's.
    a = a._replace(cause=b.cause, resume=dataclasses.replace(a.resume, extra=b.resume.extra))
    return select(needed, select(keeps_first, first._replace(run=a), second), first)
