"""Pair steps on a small set of rows at a time, for piecewise-linear losses of one number.

In terms of the coefficients a, the dual is to minimise ½ aᵀKa − yᵀa + Σ fᵢ*(aᵢ), with Σa = 0 if
there is an intercept. Here fᵢ is row i's loss times mass / lam. Its conjugate is piecewise linear
and finite on an interval: for support vector regression, epsilon · |a| in a box.
"""

import functools
import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxkern._linear.span import Intercept, Span
from jaxkern._numerics.arrays import eps, huge, positive_or_one, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._numerics.rows import IN_BOUNDS, take_rows
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, DualPoint, feasible_point, make_candidate
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond, fori_loop, while_loop
from jaxkern._runtime.trees import cast
from jaxkern.convex._piecewise import PiecewiseLinear, conjugate_inside, corners
from jaxkern.solvers._base import Iterate, Solver
from jaxkern.solvers._free_rows import free_step
from jaxkern.solvers._pairs import Vector, derivatives, pair_steps

_SIZE = 256  # The Gram of this many rows stays in a CPU's cache.
_NEW = 128  # Of them, those that are replaced each time.
_CHUNK = 32  # Rows of the Gram that are read or computed at once.
_LEAST_SETS = 8  # In a step, so that they outweigh the product that certifies it.
# A step ends when the estimated gap is this far below the wanted one, since the certified gap may
# be a little larger. It also ends after this fall, beyond which the updated residual has drifted.
_MARGIN = 0.9
_FALL = 1e-4
# The exact step on the free rows is tried below this relative gap, on at most so many of them. On
# fewer rows in all, it would save less than it takes to compile.
_SETTLED = 1e-2
_MOST_FREE = 2048
_POLISHED_ROWS = 768
# The share of the Gram's diagonal that covariates add. Less lets their coefficients swing, and more
# shortens every pair step.
_PENALTY = 0.03
_NOISY_GAP = 1e3  # Roundings of the objective below which an estimated gap cannot be believed.
_HUGE = 1e30  # Stands in for infinite gains, so that minus infinity can mark the rows to skip.


class _State(NamedTuple):
    coef: Vector
    residual: Vector  # Without the intercept. It is updated, and so gathers rounding error.
    rows: Int[Array, " size"]  # The last set, with the rows that deserve to stay first.
    intercept: Intercept
    violation: Array  # The largest gain of a pair.
    gap: Array
    objective: Array


class WorkingSet(Solver):
    """For support vector machines and quantiles: a piecewise-linear loss and one column of `y`.

    It improves 256 rows at a time by exact steps on pairs, and reads only the Gram's rows whose
    coefficients moved, so it suits `MatrixFree` too. Near the end it solves for the free support
    vectors exactly. A step is many such sets. Their number grows
    as `lam` falls, where that of `InteriorPoint` does not.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> loss, solver = jk.losses.Absolute(), jk.solvers.WorkingSet()
        >>> print(f"{jk.solve(gram, y, loss, 0.01, solver=solver).objective:.3f}")
        0.016
    """

    max_steps: ClassVar[int] = 10_000
    patience: ClassVar[int] = 4
    takes_covariates: ClassVar[bool] = True

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        if problem.target.shape[1] > 1 or problem.operator.quadrature is not None:
            return "needs a `y` of one column"
        return None if problem.piecewise_linear else "needs a piecewise-linear loss"

    def init(self, problem: Problem, prepared: None, start: Iterate | None) -> _State:
        residual = problem.target
        zero = 0 * problem.lam
        coef = jnp.zeros_like(residual)
        intercept = problem.zero_intercept
        if start is not None:
            low, *_, high = _row_losses(problem).slopes
            coef = jnp.clip(problem.coef(start.dual), low[:, None], high[:, None])
            if _is_balanced(problem):  # Shrink the heavier side, which keeps within the bounds.
                plus, minus = totals(jnp.maximum(coef, 0), jnp.maximum(-coef, 0))
                off = jnp.abs(plus - minus) > 4 * eps(coef) * plus
                scale = jnp.where(coef > 0, ratio(minus, plus), ratio(plus, minus))
                coef *= jnp.where(off, jnp.minimum(scale, 1), 1)
            residual = residual - problem.fitted(coef)
            intercept = start.intercept
        rows = jnp.arange(min(_SIZE, len(coef)), dtype=jnp.int32)
        return _State(coef[:, 0], residual[:, 0], rows, intercept, zero, zero, zero)

    def step(
        self, problem: Problem, prepared: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        losses = _row_losses(problem)
        tol = ratio(goal.wanted, goal.objective)
        size = jnp.abs(goal.objective)
        first_gap = state.gap
        # Enough sets to visit each row once or twice.
        sets = jnp.where(goal.count > 0, _LEAST_SETS + len(state.coef) // _NEW, 1)

        def unfinished(carry: tuple[Array, _State]) -> Array:
            count, s = carry
            far = s.gap > jnp.maximum(
                _MARGIN * tol * jnp.minimum(s.objective, size), _FALL * first_gap
            )
            return (count == 0) | ((count < sets) & far & (s.violation > 0))

        def advance(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            return carry[0] + 1, _assessed(problem, losses, _improved(problem, losses, carry[1]))

        state = while_loop(unfinished, advance, (0, state))[1]
        if len(state.coef) > _POLISHED_ROWS or problem.has_covariates:
            state = _polished(problem, losses, state, tol * jnp.minimum(state.objective, size))
        dual = problem.dual(state.coef[:, None])
        intercept = state.intercept
        point = DualPoint(dual, _witness(losses, state.coef)[:, None], intercept)
        if problem.has_covariates:
            point = feasible_point(problem, dual, point.witness)
        if problem.quadratic.inputs.is_in_memory:
            found = make_candidate(problem, point, intercept)
            exact = True
        else:
            # A product costs as much as all the sets of a step, so the updates stand in for it
            # until they say that the end is near. Their candidate is never the best.
            near = state.gap <= jnp.maximum(tol, _NOISY_GAP * eps(dual)) * state.objective
            exact = goal.must_certify | near
            moved = jnp.any(dual != 0)
            penalty = jnp.where(moved, jnp.inf, 0 * tol)
            blank = Candidate(dual, point.witness, intercept, 0 * dual, penalty)
            found = cond(
                exact & moved, lambda: make_candidate(problem, point, intercept), lambda: blank
            )
        exact &= not problem.has_covariates  # Or the candidate is not of the state's own point.
        residual = jnp.where(exact, (problem.target - found.fitted)[:, 0], state.residual)
        merit = state.gap - state.objective
        estimate = ratio(state.gap, state.objective)
        return state._replace(residual=residual), found._replace(merit=merit, estimate=estimate)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        coef = state.coef[:, None]
        return Iterate(problem.dual(coef), coef, state.intercept)


def _row_losses(problem: Problem) -> PiecewiseLinear:
    """Each row's loss in the units of the coefficients, as one function with arrays over rows."""
    function = cast(problem.terms.piecewise_linear, problem.lam.dtype)
    scale = problem.mass[:, 0] / problem.lam
    return PiecewiseLinear([scale * slope for slope in function.slopes], function.kinks)


def _witness(losses: PiecewiseLinear, coef: Vector) -> Vector:
    """For each row, a kink at which its coefficient is a subgradient of the loss."""
    witness = losses.kinks[0]
    for slope, kink, _ in corners(losses):
        witness = jnp.where(coef > slope, kink, witness)
    return witness


def _assessed(problem: Problem, losses: PiecewiseLinear, s: _State) -> _State:
    """`s` with its intercept, largest violation, gap and objective, from the updated residual."""
    own = _less_covariates(problem, s)
    up, down = derivatives(losses, s.coef, own)
    # A coefficient between breakpoints is free. At the optimum its derivative is the intercept.
    free = up == down
    total, count, top, bottom = totals(
        jnp.where(free, up, 0), free.astype(up.dtype), maxima=(up, -down)
    )
    if _is_balanced(problem):
        # With one class only, one end of the interval is infinite and the other serves.
        low, high = (jnp.where(a > -jnp.inf, a, -b) for a, b in ((top, bottom), (bottom, top)))
        middle = jnp.nan_to_num((low - high) / 2, posinf=huge(low), neginf=-huge(low))
        intercept = jnp.where(count > 0, ratio(total, count), middle)
    else:
        intercept = 0 * count
        top = jnp.maximum(top, 0)
        bottom = jnp.maximum(bottom, 0)
    residual = own - intercept
    intercept = s.intercept if problem.has_covariates else intercept[None]
    values = losses.entries(residual)
    gap, objective = totals(
        values + conjugate_inside(losses, s.coef) - s.coef * residual,
        values + s.coef * (problem.target[:, 0] - s.residual) / 2,
    )
    return _State(*s[:3], intercept, top + bottom, problem.lam * gap, problem.lam * objective)


def _largest(scores: Vector, count: int) -> Int[Array, " count"]:
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]  # A CPU is slow in float64.


def _next_rows(losses: PiecewiseLinear, s: _State, residual: Vector) -> Int[Array, " size"]:
    """Those that gain most by rising and by falling, and the rows that stay."""
    stay = s.rows[: _SIZE - _NEW]
    up, down = derivatives(losses, s.coef, residual)
    gains = jnp.stack([up, -down]) / positive_or_one(s.violation)
    gains = jnp.clip(gains, -_HUGE, _HUGE).at[:, stay].set(-jnp.inf, **IN_BOUNDS)
    rising = _largest(gains[0], _NEW // 2)
    falling = _largest(gains[1].at[rising].set(-jnp.inf, **IN_BOUNDS), _NEW // 2)
    return jnp.concatenate([rising, falling, stay])


def _improved(problem: Problem, losses: PiecewiseLinear, s: _State) -> _State:
    """`s` after pair steps on one set of rows."""
    gram = problem.quadratic.inputs
    residual = _less_intercept(problem, s)
    is_whole = len(s.coef) <= _SIZE
    rows = s.rows if is_whole else _next_rows(losses, s, residual)
    block = gram.dense() if is_whole else gram.submatrix(rows)
    given = s.coef, residual, losses
    old, residual, losses = given if is_whole else _of_rows(rows, *given)
    if not problem.has_covariates:
        new = pair_steps(block, old, residual, losses, s.violation, problem.intercept)
    else:
        new, intercept = _with_multipliers(problem, s, rows, block, old, residual, losses)
        s = s._replace(intercept=intercept)
    if is_whole:
        return s._replace(coef=new, residual=s.residual - mm(new - old, block))
    # The free rows stay in the set. Otherwise each set undoes the last.
    order = take_rows(rows, _first(_is_free(losses, new), _SIZE))
    return _moved(problem, s, rows, old, new)._replace(rows=order)


def _with_multipliers(
    problem: Problem,
    s: _State,
    rows: Array,
    block: Array,
    old: Vector,
    residual: Vector,
    losses: PiecewiseLinear,
) -> tuple[Vector, Intercept]:
    """No pair keeps Zᵀa = 0 for several columns Z, so this is an augmented Lagrangian's step.

    The dual pays ρ‖Zᵀa‖² / 2, which adds ρZZᵀ to the Gram. The intercept is the multiplier.
    """
    z = take_rows(problem.span.matrix(problem.target), rows)
    rho = _PENALTY * problem.quadratic.sizes()[1] / z.shape[1]
    pull = rho * problem.span.sums(s.coef[:, None])[:, 0]
    block += rho * mm(z, z.T)
    new = pair_steps(block, old, residual - mm(z, pull), losses, s.violation, False)
    return new, s.intercept + (pull + rho * mm(new - old, z))[:, None]


def _is_balanced(problem: Problem) -> bool:
    return problem.intercept and not problem.has_covariates


def _less_intercept(problem: Problem, s: _State) -> Vector:
    return (s.residual[:, None] - problem.span.at_rows(s.intercept))[:, 0]


def _less_covariates(problem: Problem, s: _State) -> Vector:
    return _less_intercept(problem, s) if problem.has_covariates else s.residual


def _polished(problem: Problem, losses: PiecewiseLinear, s: _State, wanted: Array) -> _State:
    """`s` after the exact step on its free rows, once those are few and nearly the right ones."""
    size = min(max(len(s.coef) // 6, 384), _MOST_FREE, len(s.coef))
    is_free = _is_free(losses, s.coef)

    def polished() -> _State:
        rows = _first(is_free, size)
        old, residual, own = _of_rows(rows, s.coef, _less_intercept(problem, s), losses)
        span = problem._unpenalised
        imbalance = problem.zero_intercept
        if problem.span.basis is not None:
            span = Span(take_rows(problem.span.basis, rows))
            imbalance = problem.span.sums(s.coef[:, None])
        block = problem.quadratic.inputs.submatrix(rows)
        new, shift = free_step(problem, block, old, residual, own, span, imbalance)
        moved = _moved(problem, s._replace(intercept=s.intercept + shift), rows, old, new)
        return _assessed(problem, losses, moved)

    is_due = (
        ((wanted < s.gap) | problem.has_covariates)
        & (s.gap < _SETTLED * s.objective)
        & (jnp.sum(is_free) <= size)
    )
    return cond(is_due, polished, lambda: s)


def _is_free(losses: PiecewiseLinear, coef: Vector) -> Bool[Array, " rows"]:
    return functools.reduce(operator.and_, [coef != slope for slope in losses.slopes])


def _first(flags: Bool[Array, " rows"], count: int) -> Int[Array, " count"]:
    """Positions, those with a flag first, in a stable order."""
    return _largest(flags - jnp.arange(len(flags), dtype=jnp.float32) / len(flags), count)


def _of_rows(rows: Int[Array, " size"], *vectors: Any) -> Any:
    leaves, structure = jax.tree.flatten(vectors)
    return structure.unflatten(take_rows(jnp.stack(leaves, 1), rows).T)  # At once.


def _moved(problem: Problem, s: _State, rows: Array, old: Vector, new: Vector) -> _State:
    """It reads only the Gram's rows whose coefficients have changed."""
    moved = _first(new != old, len(rows))
    moved_rows, change = (
        jnp.pad(take_rows(x, moved), (0, -len(rows) % _CHUNK)) for x in (rows, new - old)
    )

    def subtract(k: Array, residual: Vector) -> Vector:
        at, by = (jax.lax.dynamic_slice_in_dim(x, k * _CHUNK, _CHUNK) for x in (moved_rows, change))
        return residual - mm(by, problem.quadratic.inputs.rows(at))

    chunks = (jnp.sum(change != 0, dtype=jnp.int32) + _CHUNK - 1) // _CHUNK
    coef = s.coef.at[rows].set(new, **IN_BOUNDS)
    return s._replace(coef=coef, residual=fori_loop(chunks, subtract, s.residual))
