"""Pair steps on a small set of rows at a time, for piecewise-linear losses of one number.

In terms of the coefficients a, the dual is to minimise ½ aᵀKa − yᵀa + tube · ‖a‖₁ in a box, with
Σa = 0 if there is an intercept.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxkern._core.arrays import IN_BOUNDS, eps, mm, positive_or_one, ratio, take_rows, totals
from jaxkern._core.loops import cond, fori_loop, while_loop
from jaxkern.solvers._base import Goal, Iterate, Solver
from jaxkern.solvers._certificate import Candidate, DualPoint, make_candidate
from jaxkern.solvers._pairs import CoefBounds, Vector, pair_steps
from jaxkern.solvers._problem import Problem

_SIZE = 256  # The Gram of this many rows stays in a CPU's cache.
_NEW = 128  # Of them, those that are replaced each time.
_CHUNK = 32  # Rows of the Gram that are read or computed at once.


class _State(NamedTuple):
    coef: Vector
    residual: Vector  # Without the intercept. It is updated, and so gathers rounding error.
    rows: Int[Array, " size"]  # The last set, with the rows that deserve to stay first.
    intercept: Array
    violation: Array  # The largest gain of a pair.
    gap: Array
    objective: Array


class WorkingSet(Solver):
    """For support vector machines and quantiles: a piecewise-linear loss and one column of `y`.

    It improves 256 rows at a time by exact steps on pairs, and reads only the Gram's rows whose
    coefficients moved, so it suits `MatrixFree` too. A step is many such sets. Their number grows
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

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        if problem.target.shape[1] > 1 or problem._gram.quadrature is not None:
            return "needs a `y` of one column"
        return None if problem._polyhedral else "needs a built-in piecewise-linear loss"

    def init(self, problem: Problem, prepared: None, start: Iterate | None) -> _State:
        residual = problem.target
        zero = 0 * problem.lam
        coef = jnp.zeros_like(residual)
        intercept = zero
        if start is not None:
            box = _box(problem)
            coef = jnp.clip(problem.coef(start.dual), box.low[:, None], box.high[:, None])
            if problem.intercept:  # Shrink the heavier side, which keeps to the box.
                plus, minus = totals(jnp.maximum(coef, 0), jnp.maximum(-coef, 0))
                off = jnp.abs(plus - minus) > 4 * eps(coef) * plus
                scale = jnp.where(coef > 0, ratio(minus, plus), ratio(plus, minus))
                coef *= jnp.where(off, jnp.minimum(scale, 1), 1)
            residual = residual - problem.fitted(coef)
            intercept = start.intercept[0]
        rows = jnp.arange(min(_SIZE, len(coef)), dtype=jnp.int32)
        return _State(coef[:, 0], residual[:, 0], rows, intercept, zero, zero, zero)

    def step(
        self, problem: Problem, prepared: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        box = _box(problem)
        tol = ratio(goal.wanted, goal.objective)
        first_gap = state.gap
        # Enough sets to visit each row once or twice, and to outweigh the product that certifies.
        sets = jnp.where(goal.count > 0, 8 + len(state.coef) // _NEW, 1)

        def unfinished(carry: tuple[Array, _State]) -> Array:
            count, s = carry
            far = s.gap > jnp.maximum(0.9 * tol * s.objective, 1e-4 * first_gap)
            return (count == 0) | ((count < sets) & far & (s.violation > 0))

        def advance(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            return carry[0] + 1, _assessed(problem, box, _improved(problem, box, carry[1]))

        state = while_loop(unfinished, advance, (0, state))[1]
        dual = problem.dual(state.coef[:, None])
        intercept = state.intercept[None]
        # The loss has a conjugate, so the certificate reads no witness.
        point = DualPoint(dual, state.residual[:, None], intercept)
        if problem._quadratic.inputs._entries_are_stored:
            found = make_candidate(problem, point, intercept)
            exact = True
        else:
            # A product costs as much as all the sets of a step, so the updates stand in for it
            # until they say that the end is near. Their candidate is never the best.
            near = state.gap <= jnp.maximum(tol, 1e3 * eps(dual)) * state.objective
            exact = goal.insist | near
            moved = jnp.any(dual != 0)
            penalty = jnp.where(moved, jnp.inf, 0 * tol)
            blank = Candidate(dual, point.witness, intercept, 0 * dual, penalty)
            found = cond(
                exact & moved, lambda: make_candidate(problem, point, intercept), lambda: blank
            )
        residual = jnp.where(exact, (problem.target - found.fitted)[:, 0], state.residual)
        merit = state.gap - state.objective
        estimate = ratio(state.gap, state.objective)
        return state._replace(residual=residual), found._replace(merit=merit, estimate=estimate)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        coef = state.coef[:, None]
        return Iterate(problem.dual(coef), coef, state.intercept[None])


def _box(problem: Problem) -> CoefBounds:
    low, high, tube = problem._loss._box(problem._labels[:, 0])
    scale = problem.mass[:, 0] / problem.lam
    return CoefBounds(scale * low, scale * high, jnp.broadcast_to(tube, scale.shape))


def _assessed(problem: Problem, box: CoefBounds, s: _State) -> _State:
    up, down = box.slopes(s.coef, s.residual)
    free = up == down
    total, count, top, bottom = totals(
        jnp.where(free, up, 0), free.astype(up.dtype), maxima=(up, -down)
    )
    if problem.intercept:
        # With one class only, one end of the interval is infinite and the other serves.
        low, high = (jnp.where(a > -jnp.inf, a, -b) for a, b in ((top, bottom), (bottom, top)))
        intercept = jnp.where(count > 0, ratio(total, count), jnp.nan_to_num((low - high) / 2))
    else:
        intercept = 0 * count
        top = jnp.maximum(top, 0)
        bottom = jnp.maximum(bottom, 0)
    residual = s.residual - intercept
    beyond = residual - jnp.clip(residual, -box.tube, box.tube)
    losses = jnp.maximum(box.high * beyond, box.low * beyond)
    gap, objective = totals(
        losses + box.tube * jnp.abs(s.coef) - s.coef * residual,
        losses + s.coef * (problem.target[:, 0] - s.residual) / 2,
    )
    return _State(*s[:3], intercept, top + bottom, problem.lam * gap, problem.lam * objective)


def _largest(scores: Vector, count: int) -> Int[Array, " count"]:
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]  # A CPU is slow in float64.


def _next_rows(box: CoefBounds, s: _State) -> Int[Array, " size"]:
    """Those that gain most by rising and by falling, and the rows that stay."""
    stay = s.rows[: _SIZE - _NEW]
    up, down = box.slopes(s.coef, s.residual)
    gains = jnp.stack([up - s.intercept, s.intercept - down]) / positive_or_one(s.violation)
    gains = jnp.clip(gains, -1e30, 1e30).at[:, stay].set(-jnp.inf, **IN_BOUNDS)
    rising = _largest(gains[0], _NEW // 2)
    falling = _largest(gains[1].at[rising].set(-jnp.inf, **IN_BOUNDS), _NEW // 2)
    return jnp.concatenate([rising, falling, stay])


def _improved(problem: Problem, box: CoefBounds, s: _State) -> _State:
    gram = problem._quadratic.inputs
    if len(s.coef) <= _SIZE:
        block = gram.dense()
        new = pair_steps(block, s.coef, s.residual, box, s.violation, problem.intercept)
        return s._replace(coef=new, residual=s.residual - mm(new - s.coef, block))
    rows = _next_rows(box, s)
    old, residual, *bounds = take_rows(jnp.stack([s.coef, s.residual, *box], 1), rows).T
    box = CoefBounds(*bounds)
    new = pair_steps(gram._block(rows), old, residual, box, s.violation, problem.intercept)

    position = jnp.arange(_SIZE, dtype=jnp.float32) / _SIZE
    moved = _largest((new != old) - position, _SIZE)
    moved_rows = take_rows(rows, moved)
    change = take_rows(new - old, moved)

    def subtract(k: Array, residual: Vector) -> Vector:
        at, by = (jax.lax.dynamic_slice_in_dim(x, k * _CHUNK, _CHUNK) for x in (moved_rows, change))
        return residual - mm(by, gram.rows(at))

    chunks = (jnp.sum(change != 0, dtype=jnp.int32) + _CHUNK - 1) // _CHUNK
    # The free rows stay in the set. Otherwise each set undoes the last.
    free = (new > box.low) & (new < box.high) & (new != 0)
    order = take_rows(rows, _largest(free - position, _SIZE))
    coef = s.coef.at[rows].set(new, **IN_BOUNDS)
    return s._replace(coef=coef, residual=fori_loop(chunks, subtract, s.residual), rows=order)
