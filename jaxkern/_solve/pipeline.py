"""`solve`: check, factorise, iterate, then attach the derivatives."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._core.arrays import (
    all_finite,
    cast,
    is_traced,
    select,
    stop_gradient,
)
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.checks import length, traced
from jaxkern._core.compilation import compiled, staged
from jaxkern._core.loops import cond, largest_in_batch
from jaxkern._core.status import Cause, first_failure, raise_if_failed, require_single
from jaxkern._solve.conclusion import conclude
from jaxkern._solve.solution import Solution
from jaxkern._solve.validate import (
    Inputs,
    TransformedProblem,
    as_inputs,
    build_problem,
    gram_and_sample,
    with_gram,
)
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.solvers._base import Iterate, Solver
from jaxkern.solvers._choose import Plan, make_plan
from jaxkern.solvers._driver import Run, Stopping, run
from jaxkern.solvers._linear.system import Factorization
from jaxkern.solvers._settling import doubts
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
            progress first, or more if the objective itself is as small as rounding.
        max_steps: The step limit. The default depends on the solver.
        throw: Whether a failure raises. If not, read `status`; invalid input gives NaN.
        history: Record the gap of this many steps in `history`, counting the start.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> solution = jk.solve(gram, y, jk.losses.Square(), 0.01)
        >>> print(f"{solution.objective:.3f}", solution.gap < 1e-6)
        0.011 True
    """
    gram, sample = gram_and_sample(gram, y, weights, mask, intercept)
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    solution = _solve(gram, inputs, solver, as_start(init, sample.y), length(history, "history"))
    return raise_if_failed(solution, throw)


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


def solve_inputs(
    inputs: Inputs, plan: Plan | Solver | None, start: Iterate | None = None, history: int = 0
) -> Solution:
    """The stages are compiled apart, so that outside `jit` a rescue is compiled only if needed."""
    transformed = build_problem(inputs)
    plan = plan if isinstance(plan, Plan) else make_plan(transformed.problem, plan)
    fixed, start, tol = stop_gradient((transformed, start, inputs.tol))
    levels = tolerances(inputs.y.dtype == jnp.float64) if tol is None else [tol] * 3
    levels = [traced(level, "tol", inputs.y.dtype) for level in levels]

    def stopping(solver: Solver) -> Stopping:
        limit: Any = np.int32(solver.max_steps) if inputs.max_steps is None else inputs.max_steps
        return Stopping(levels[0], levels[1], levels[2], limit)

    found = first = _iterate(fixed, plan, start, stopping(plan.solver), history)
    factor = plan.solver._factorization(transformed.problem, plan.prepared)
    if plan.rescue is not None:
        rest = fixed, plan.rescue, factor, start, stopping(plan.rescue), history
        if is_traced(first.cause) or _needs_rescue(np.asarray(first.cause)):
            found = _rescued(first, *rest)
    return conclude(transformed, found, factor, levels[0], tol is not None, inputs.y.shape[1:])


def _needs_rescue(cause: Any) -> Any:
    failed = (cause == Cause.STEP_LIMIT) | (cause == Cause.STALLED) | (cause == Cause.OVERFLOW)
    return failed | (cause == Cause.IMPRECISE)


@compiled
def _iterate(
    transformed: TransformedProblem,
    plan: Plan,
    start: Iterate | None,
    stopping: Stopping,
    history: int,
) -> Run:
    problem, offset, target, cause = transformed
    limits = (stopping.tol >= 0) & (stopping.max_steps >= 0)
    cause = first_failure(
        cause, (limits, Cause.TOL), (start is None or all_finite(start), Cause.INIT)
    )
    if start is not None:
        intercept = start.intercept - offset if problem.intercept else 0 * offset
        start = dataclasses.replace(start, intercept=intercept)
    stopping = stopping._replace(max_steps=jnp.where(cause == 0, stopping.max_steps, -1))
    # On a kink a small gap may leave the intercept far off, and float32 has no digits to spare.
    strict = plan.rescue is not None and not problem.smooth and offset.dtype == jnp.float32
    if plan.rescue is not None:  # With a rescue at hand, settle for less only halfway.
        halfway = jnp.sqrt(stopping.good) * jnp.sqrt(stopping.fallback)
        good = stopping.tol if strict else stopping.good
        stopping = stopping._replace(good=good, fallback=halfway, budget=plan.budget)
    pulled = problem if target is None else dataclasses.replace(problem, target=target)
    found = lane_by_lane(run, plan.solver, pulled, plan.prepared, start, stopping, history)
    if strict:
        found = found._replace(
            cause=first_failure(found.cause, *doubts(problem, found.best, stopping.tol))
        )
    if plan.rescue is not None:
        extra = plan.rescue._no_extra(problem)
        found = found._replace(last=dataclasses.replace(found.last, extra=extra))
    return found._replace(cause=first_failure(cause, found.cause))


@compiled
def _rescued(
    first: Run,
    transformed: TransformedProblem,
    solver: Solver,
    factor: Factorization | None,
    start: Iterate | None,
    stopping: Stopping,
    history: int,
) -> Run:
    needed = _needs_rescue(first.cause)

    def again() -> Run:
        prepared = solver.prepare(transformed.problem) if factor is None else factor
        limited = stopping._replace(max_steps=jnp.where(needed, stopping.max_steps, -1))
        second = _iterate(transformed, Plan(solver, prepared), start, limited, history)
        # If both fail, the verdict is the second's, and the point is the better one.
        doubted = first.cause == Cause.IMPRECISE  # Which is no failure.
        last = dataclasses.replace(first.last, extra=second.last.extra)
        kept = first._replace(cause=jnp.where(doubted, 0, second.cause), last=last)
        worse = (second.cause != 0) & (doubted | (first.best.gap < second.best.gap))
        return select(needed, select(worse, kept, second), first)

    return cond(largest_in_batch(needed.astype(jnp.int32)) > 0, again, lambda: first)
