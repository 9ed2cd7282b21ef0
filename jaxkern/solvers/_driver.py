"""The solver interface, and the one loop that runs every solver until the gap is small."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._arrays import eps, select
from jaxkern._linear.choose import factorize
from jaxkern._linear.system import Factorization
from jaxkern._status import Cause, first_failure
from jaxkern.grams._base import Columns
from jaxkern.solvers._certificate import Candidate, certify
from jaxkern.solvers._problem import Intercept, Problem


class Iterate(eqx.Module):
    """Where a solve starts or stopped. Saved files hold it."""

    dual: Columns
    coef: Columns
    intercept: Intercept
    extra: Array | None = None  # A solver's own, and zero if there is nothing to resume.


class Goal(NamedTuple):
    """What the driver tells a solver about the last candidate."""

    count: Int[Array, ""]  # Steps taken; zero asks for the starting point as a candidate.
    gap: Float[Array, ""]
    wanted: Float[Array, ""]
    insist: Bool[Array, ""]  # Whether to offer a candidate even if it is far from `wanted`.


class Solver(eqx.Module):
    """An algorithm: `_init` and `_step`, run by the driver."""

    _max_steps: ClassVar[int]
    _patience: ClassVar[int]  # Steps that lower neither gap nor merit before giving up.

    def _objection(self, problem: Problem) -> str | None:
        """Why this solver does not fit, if so."""
        return None

    def _factorize(self, problem: Problem) -> Factorization | None:
        """Work that depends on the Gram alone, so that `vmap` over anything else does it once."""
        return None

    @abc.abstractmethod
    def _init(self, problem: Problem, factor: Any, start: Iterate | None) -> Any: ...

    @abc.abstractmethod
    def _step(
        self, problem: Problem, factor: Any, state: Any, goal: Goal
    ) -> tuple[Any, Candidate]: ...

    @abc.abstractmethod
    def _iterate(self, problem: Problem, state: Any) -> Iterate: ...


def standard_factorization(problem: Problem, rank: int | None = None) -> Factorization:
    return factorize(
        problem.quadratic,
        problem.target,
        intercept=problem.intercept,
        elementwise=problem.elementwise,
        smooth=problem.smooth,
        rank=rank,
    )


def dual_iterate(
    problem: Problem, dual: Columns, intercept: Intercept, extra: Array | None = None
) -> Iterate:
    return Iterate(dual, problem.coef(dual), intercept, extra)


def origin(problem: Problem) -> Iterate:
    zero = jnp.zeros_like(problem.target)
    return Iterate(zero, zero, zero[0])


class Stopping(NamedTuple):
    tol: Float[Array, ""]
    good: Float[Array, ""]  # Accepted after one step that makes no progress.
    fallback: Float[Array, ""]  # Accepted when the solver's patience runs out.
    max_steps: Int[Array, ""]
    absolute: Float[Array, ""] | float = 0.0


class Result(NamedTuple):
    """The certified point of least gap."""

    dual: Columns
    witness: Columns
    intercept: Intercept
    fitted: Columns
    objective: Float[Array, ""]
    gap: Float[Array, ""]


class Run(NamedTuple):
    best: Result
    last: Iterate
    steps: Int[Array, ""]
    cause: Int[Array, ""]
    history: Float[Array, " length"]


class _Loop(NamedTuple):
    count: Int[Array, ""]
    state: Any
    best: Result
    merit: Float[Array, ""]
    idle: Int[Array, ""]
    history: Array


def run(
    solver: Solver,
    problem: Problem,
    factor: Factorization | None,
    start: Iterate | None,
    stopping: Stopping,
    history: int = 0,
) -> Run:
    zero = jnp.zeros_like(problem.target)
    precision = eps(zero)
    # An optimum of zero has no relative gap: below this, values are rounding error.
    floor = precision * jnp.abs(problem.risk(problem.residual(zero)))

    def allowed(best: Result, tol: Array) -> Array:
        size = jnp.where(jnp.isfinite(best.objective), jnp.abs(best.objective), 0)
        return tol * jnp.maximum(size, floor) + stopping.absolute

    def advance(loop: _Loop) -> _Loop:
        insist = (loop.count == 0) | (loop.count == stopping.max_steps) | (loop.idle > 0)
        wanted = allowed(loop.best, stopping.tol)
        goal = Goal(loop.count, loop.best.gap, wanted, insist | (loop.count < history))
        state, candidate = solver._step(problem, factor, loop.state, goal)
        objective, gap = certify(problem, candidate)
        merit = gap - objective if candidate.merit is None else candidate.merit
        result = Result(*candidate.point[:2], candidate.intercept, candidate.fitted, objective, gap)
        progress = (gap < 0.99 * loop.best.gap) | (
            merit + 16 * precision * jnp.abs(merit) < loop.merit
        )
        return _Loop(
            loop.count + 1,
            state,
            select(gap < loop.best.gap, result, loop.best),
            jnp.fmin(merit, loop.merit),
            jnp.where(progress, 0, loop.idle + 1),
            loop.history.at[loop.count].set(gap, mode="drop") if history else loop.history,
        )

    def is_converged(loop: _Loop) -> Array:
        stalled = jnp.where(loop.idle >= solver._patience, stopping.fallback, stopping.good)
        return loop.best.gap <= allowed(loop.best, jnp.where(loop.idle > 0, stalled, stopping.tol))

    def unfinished(loop: _Loop) -> Array:
        return (
            ~is_converged(loop)
            & (loop.count <= stopping.max_steps)
            & (loop.idle < solver._patience)
        )

    infinity, nought = jnp.asarray(jnp.inf, zero.dtype), jnp.zeros((), jnp.int32)
    first = _Loop(
        nought,
        solver._init(problem, factor, start),
        Result(zero, zero, zero[0], zero, infinity, infinity),
        infinity,
        nought,
        jnp.full(history, jnp.nan, zero.dtype),
    )
    loop = jax.lax.while_loop(unfinished, advance, first)
    best, stalled = loop.best, loop.idle >= solver._patience
    converged = is_converged(loop)
    cause = first_failure(
        (jnp.isfinite(best.gap) & jnp.isfinite(best.objective), Cause.OVERFLOW),
        (converged | ~stalled, Cause.STALLED),
        (converged, Cause.STEP_LIMIT),
    )
    last = solver._iterate(problem, loop.state)
    extra = None if last.extra is None else jnp.zeros_like(last.extra)
    finished = dual_iterate(problem, best.dual, best.intercept, extra)
    last = select(cause == Cause.STEP_LIMIT, last, finished)
    return Run(best, last, jnp.maximum(loop.count - 1, 0), cause, loop.history)
