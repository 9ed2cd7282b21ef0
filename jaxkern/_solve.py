"""`solve`: check, factorise, iterate, then attach the derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxkern._arrays import all_finite, constant, dot, replace_unless
from jaxkern._batching import lane_by_lane
from jaxkern._inputs import (
    Inputs,
    convert,
    convert_start,
    pose,
    require_number,
    require_scalar_parameters,
)
from jaxkern._linear.system import Factorization
from jaxkern._solution import Solution
from jaxkern._status import Cause, checked, first_failure
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import ROUNDING
from jaxkern.grams._lower import gram_failure
from jaxkern.solvers._choose import choose
from jaxkern.solvers._driver import Iterate, Solver, Stopping, run
from jaxkern.solvers._implicit import differentiable
from jaxkern.solvers._outliers import pull_in, same_optimum
from jaxkern.solvers._problem import Problem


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
    inputs = convert(
        gram,
        y,
        loss,
        lam,
        weights=weights,
        mask=mask,
        intercept=intercept,
        regularizer=regularizer,
        tol=tol,
        max_steps=max_steps,
    )
    solution = solve_inputs(inputs, solver, convert_start(init, inputs.y), history_length(history))
    return checked(solution, solution._cause, throw)


def history_length(history: int) -> int:
    if isinstance(history, bool) or not isinstance(history, int) or history < 0:
        raise TypeError(f"`history` is the number of steps to record; got {history!r}.")
    return history


class Shared(NamedTuple):
    """The work that depends on the Gram alone."""

    cause: Array
    factor: Factorization | None


def share(inputs: Inputs, solver: Solver | None) -> Shared:
    require_number(inputs.lam, "lam")
    require_scalar_parameters(inputs.loss)
    inputs = constant(inputs)
    cause = gram_failure(inputs.gram)
    problem = pose(inputs, cause)[0]
    return Shared(cause, choose(problem, solver)._factorize(problem))


def _stopping(inputs: Inputs, solver: Solver, ok: Array) -> Stopping:
    dtype, levels = inputs.y.dtype, [inputs.tol] * 3
    if inputs.tol is None:
        levels = (1e-14, 1e-12, 1e-6) if dtype == jnp.float64 else (2e-7, 1e-5, 1e-2)
    tol, good, fallback = (jnp.asarray(level, dtype) for level in levels)
    max_steps = solver._max_steps if inputs.max_steps is None else inputs.max_steps
    return Stopping(tol, good, fallback, jnp.where(ok, max_steps, -1).astype(jnp.int32))


@eqx.filter_jit
def solve_inputs(
    inputs: Inputs,
    solver: Solver | None,
    start: Iterate | None = None,
    history: int = 0,
    shared: Shared | None = None,
) -> Solution:
    gram_cause, factor = share(inputs, solver) if shared is None else shared
    problem, offset, cause = pose(inputs, gram_cause)
    solver = choose(problem, solver)
    if start is not None:
        start = constant(start)
        cause = first_failure((cause == 0, cause), (all_finite(start), Cause.INIT))
        intercept = start.intercept - offset if inputs.intercept else 0 * offset
        start = Iterate(start.dual, start.coef, intercept, start.extra)
    stopping = constant(_stopping(inputs, solver, cause == 0))
    fixed = constant(problem)
    pulled = pull_in(fixed)
    found = lane_by_lane(run, solver, pulled, factor, start, stopping, history)
    cause = first_failure((cause == 0, cause), (found.cause == 0, found.cause))

    best = found.best
    point = jnp.vstack([fixed.coef(best.dual), best.intercept])
    point = differentiable(problem, point, factor, stopping.tol)
    coef, intercept = point[:-1], point[-1]
    fitted, penalty = problem.gram.evaluate(coef)
    residual = problem.residual(fitted, intercept)
    objective = problem.risk(residual) + problem.lam * penalty
    cause = first_failure(
        ((cause >= Cause.Y) | ~_is_negative(fixed, coef, penalty), Cause.INDEFINITE),
        (cause == 0, cause),
        (same_optimum(fixed, pulled, best.fitted + best.intercept), Cause.STALLED),
    )
    intercept = intercept + offset if inputs.intercept else 0 * offset
    if problem.loss._shift_invariant:
        intercept = intercept - jnp.mean(intercept)

    def shaped(x: Array) -> Array:
        return x.reshape(*x.shape[:-1], *inputs.y.shape[1:])

    primal, last = problem.gram.primal(coef), found.last
    curves = problem.gram.quadrature is not None
    values: dict[str, Any] = dict(
        dual=shaped(problem.observed(_dual(problem, best.dual, coef, residual))),
        coef=shaped(coef),
        fitted=shaped(fitted + intercept),
        intercept=shaped(intercept),
        primal=None if primal is None else shaped(primal),
        objective=objective,
        gap=best.gap,
        history=found.history if history else None,
        _readout=problem.quadratic.readout(coef) if curves else None,
        _resume=Iterate(last.dual, last.coef, last.intercept + offset, last.extra),
    )
    values = replace_unless(cause < Cause.Y, values, jnp.nan)
    return Solution(cause, steps=found.steps, _ridge=problem.gram.is_quadratic, **values)


def _is_negative(problem: Problem, coef: Array, penalty: Array) -> Array:
    """Whether the solution's squared norm is further below zero than rounding explains."""
    if not problem.gram.is_quadratic:
        return jnp.array(False)
    trace = jnp.sum(jnp.broadcast_to(problem.quadratic.diagonal(), coef.shape))
    return penalty < -ROUNDING * trace * dot(coef, coef)


def _dual(problem: Problem, certified: Array, coef: Array, residual: Array) -> Array:
    """The certified dual with its derivative. Rows of weight zero get the loss's gradient."""
    gradient = problem.gradient(residual)
    live = problem.mass > 0
    tracking = gradient if problem.smooth else jnp.where(live, problem.dual(coef), gradient)
    return jnp.where(live, certified, constant(gradient)) + (tracking - constant(tracking))
