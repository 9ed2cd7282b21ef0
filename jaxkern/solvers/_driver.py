"""The one loop that runs every solver until the gap is small."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import eps, select
from jaxkern._core.compilation import varying_like
from jaxkern._core.loops import Count, while_loop
from jaxkern._core.status import Cause, first_failure
from jaxkern.solvers._base import Goal, Iterate, Solver, dual_iterate
from jaxkern.solvers._certificate import Candidate, Certified, certify
from jaxkern.solvers._problem import Problem
from jaxkern.solvers._settling import LeastGap, Settling


class Stopping(NamedTuple):
    tol: Float[Array, ""]
    good: Float[Array, ""]  # Accepted after one step that makes no progress.
    fallback: Float[Array, ""]  # Accepted when the solver's patience runs out.
    max_steps: Int[Array, ""]
    absolute: Float[Array, ""] | float = 0.0
    budget: int | None = None  # Give up as soon as more steps than these are foreseen.


class Run(NamedTuple):
    best: Certified
    last: Iterate
    steps: Int[Array, ""]
    cause: Int[Array, ""]
    history: Float[Array, " length"]


class _Loop(NamedTuple):
    count: Count
    state: Any
    best: Certified
    merit: Float[Array, ""]
    idle: Count
    late: Array | bool
    rule: LeastGap | Settling
    history: Array


def run(
    solver: Solver,
    problem: Problem,
    prepared: Any,
    start: Iterate | None,
    stopping: Stopping,
    history: int = 0,
) -> Run:
    if not solver._settles:  # Precise products would only slow it.
        problem = dataclasses.replace(problem, rounding=None)
    zero = jnp.zeros_like(problem.target)
    precision = eps(zero)
    # An optimum of zero has no relative gap: below this, values are rounding error.
    floor = precision * jnp.abs(
        problem.terms.totals(problem.terms.losses(problem.residual(zero)))[0]
    )

    def allowed(best: Certified, tol: Array) -> Array:
        size = jnp.where(jnp.isfinite(best.objective), jnp.abs(best.objective), 0)
        return tol * jnp.maximum(size, floor) + stopping.absolute

    def advance(loop: _Loop) -> _Loop:
        insist = (loop.count == 0) | (loop.count == stopping.max_steps) | (loop.idle > 0)
        least = loop.rule.gap(loop.best)
        insist = loop.rule.insist(insist)
        wanted = allowed(loop.best, stopping.tol)
        goal = Goal(
            loop.count, loop.best.gap, loop.best.objective, wanted, insist | (loop.count < history)
        )
        state, candidate = solver.step(problem, prepared, loop.state, goal)
        arrays = zero, candidate.dual, candidate.witness, candidate.fitted
        chex.assert_equal_shape(arrays, custom_message="A `Candidate` is shaped like `target`.")
        objective, gap = certify(problem, candidate)
        merit = gap - objective if candidate.merit is None else candidate.merit
        result = Certified(candidate._replace(merit=None, estimate=None), objective, gap)
        progress = (gap < 0.99 * least) | (merit + 16 * precision * jnp.abs(merit) < loop.merit)
        relative = jnp.fmin(gap, loop.best.gap) / jnp.maximum(jnp.abs(objective), floor)
        relative = relative if candidate.estimate is None else candidate.estimate
        # A single tolerance is the user's, and no other gap will do.
        rule, better = loop.rule.choose(
            problem, loop.best, result, stopping.fallback > stopping.tol
        )
        loop = _Loop(
            loop.count + 1,
            state,
            select(better, result, loop.best),
            jnp.fmin(merit, loop.merit),
            jnp.where(progress, 0, loop.idle + 1),
            is_late(loop.count, relative),
            rule,
            loop.history.at[loop.count].set(gap, mode="drop") if history else loop.history,
        )
        return loop._replace(
            rule=rule.after(lambda: (is_small(loop), loop.idle >= solver.patience))
        )

    def is_small(loop: _Loop) -> Array:
        stalled = jnp.where(loop.idle >= solver.patience, stopping.fallback, stopping.good)
        tol = jnp.where(loop.idle > 0, stalled, stopping.tol)
        return loop.rule.gap(loop.best) <= allowed(loop.best, tol)

    def is_converged(loop: _Loop) -> Array:
        return loop.rule.converged(lambda: is_small(loop))

    def unfinished(loop: _Loop) -> Array:
        going = loop.rule.going(~is_converged(loop) & (loop.idle < solver.patience))
        return going & (loop.count <= stopping.max_steps) & ~jnp.asarray(loop.late)

    def is_late(steps: Array, relative: Array) -> Array | bool:
        """Whether the gap has fallen by less than its share of the way, in logarithms."""
        if stopping.budget is None:
            return False
        return (steps > 0) & (
            relative > stopping.good ** (steps.astype(zero.dtype) / stopping.budget)
        )

    infinity = jnp.asarray(jnp.inf, zero.dtype)
    blank = Certified(Candidate(zero, zero, zero[0], zero, infinity), infinity, infinity)
    # With `jax_debug_nans`, padding of NaN would stop a healthy solve.
    gaps = jnp.full(history, jnp.inf if jax.debug_nans.value else jnp.nan, zero.dtype)
    rule = LeastGap() if problem.rounding is None else Settling(infinity)
    first = _Loop(0, solver.init(problem, prepared, start), blank, infinity, 0, False, rule, gaps)
    loop = while_loop(unfinished, advance, varying_like(first, problem, stopping))
    best = loop.best
    stalled = loop.idle >= solver.patience
    converged = is_converged(loop)
    if zero.dtype == jnp.float64:  # The last digits are no reason to fail at a step limit.
        near = jnp.sqrt(stopping.good) * jnp.sqrt(stopping.fallback)
        converged |= best.gap <= allowed(best, jnp.where(loop.count > stopping.max_steps, near, 0))
    cause = first_failure(
        (jnp.isfinite(best.gap) & jnp.isfinite(best.objective), Cause.OVERFLOW),
        (converged | ~stalled, Cause.STALLED),
        (converged, Cause.STEP_LIMIT),
    )
    last = solver.iterate(problem, loop.state)
    extra = None if last is None or last.extra is None else jnp.zeros_like(last.extra)
    finished = dual_iterate(problem, best.point.dual, best.point.intercept, extra)
    last = finished if last is None else select(cause == Cause.STEP_LIMIT, last, finished)
    return Run(best, last, jnp.maximum(loop.count - 1, 0), cause, loop.history)
