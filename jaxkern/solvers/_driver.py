"""The one loop that runs every solver: step, certify, and ask `Accuracy` whether to go on."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._linear.system import System
from jaxkern._problem.accuracy import Accuracy, Progress
from jaxkern._problem.certificate import Certified, certify
from jaxkern._problem.problem import Problem
from jaxkern._results.status import Cause
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import select
from jaxkern.solvers._base import Iterate, Solver, dual_iterate


class Run(NamedTuple):
    """How one solver fared on one problem."""

    best: Certified
    tested_gap: Float[Array, ""]
    resume: Iterate  # Where a later solve should start.
    steps: Int[Array, ""]
    cause: Int[Array, ""]
    history: Float[Array, " length"]
    system: System | None  # For the derivative, `detached`.


class Loop(NamedTuple):
    state: Any  # The solver's own.
    progress: Progress
    history: Float[Array, " length"]


class Driver(NamedTuple):
    """`run` is `begin`, then `advance` while it `continues`, then `end`."""

    solver: Solver
    problem: Problem
    prepared: Any
    accuracy: Accuracy

    def begin(self, start: Iterate | None, history: int) -> tuple[Accuracy, Loop]:
        """The accuracy for the other methods, and the loop that records so many gaps."""
        solver, problem, prepared, accuracy = self
        accuracy, progress = accuracy.start(problem, solver._blank_primal(problem, prepared))
        # With `jax_debug_nans`, padding of NaN would stop a healthy solve.
        padding = jnp.full(history, jnp.inf if jax.debug_nans.value else jnp.nan, problem.lam.dtype)
        first = Loop(solver.init(problem, prepared, start), progress, padding)
        return accuracy, varying_like(first, problem, accuracy)

    def advance(self, loop: Loop, is_shown: bool = False) -> Loop:
        solver, problem, prepared, accuracy = self
        count = loop.progress.count
        gaps = loop.history
        goal = accuracy.goal(loop.progress, is_recorded=is_shown or count < len(gaps))
        state, candidate = solver.step(problem, prepared, loop.state, goal)
        arrays = problem.target, candidate.dual, candidate.witness, candidate.fitted
        chex.assert_equal_shape(arrays, custom_message="A `Candidate` is shaped like `target`.")
        new = certify(problem, candidate)
        gaps = gaps.at[count].set(new.gap, mode="drop") if gaps.size else gaps
        return Loop(state, accuracy.update(problem, loop.progress, new), gaps)

    def continues(self, loop: Loop) -> Array:
        return self.accuracy.continues(loop.progress)

    def end(self, loop: Loop) -> Run:
        solver, problem, _, accuracy = self
        state, progress, gaps = loop
        cause = solver._cause(problem, state, accuracy.cause_of_stop(progress))
        resume = _resume(solver.iterate(problem, state), problem, progress.best, cause)
        steps = jnp.maximum(progress.count - 1, 0)
        system = solver._last_system(state) if problem.smooth else None
        return Run(progress.best, progress.gap, resume, steps, cause, gaps, system)


def run(driver: Driver, start: Iterate | None, history: int = 0) -> Run:
    """Iterate from `start`, recording the gaps of the first `history` candidates."""
    accuracy, first = driver.begin(start, history)
    driver = driver._replace(accuracy=accuracy)
    return driver.end(while_loop(driver.continues, driver.advance, first))


def _resume(last: Iterate | None, problem: Problem, best: Certified, cause: Array) -> Iterate:
    """The solver's `last` iterate if the step limit cut it short, and otherwise the best point."""
    extra = None if last is None or last.extra is None else jnp.zeros_like(last.extra)
    finished = dual_iterate(problem, best.point.dual, best.point.intercept, extra)
    return finished if last is None else select(cause == Cause.STEP_LIMIT, last, finished)
