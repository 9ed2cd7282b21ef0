"""Proximal Newton on the dual, for a regularizer other than the ridge penalty.

The dual is the loss's conjugate plus a smooth term Q that is no longer quadratic. Its quadratic
model at the current point is the dual of a ridge problem: the Gram is Q's Hessian, and the targets
are shifted so that the model's residual there is the true one. A ridge solver finds that problem's
solution, and a line search on the true dual finds how far to go towards it.

Under `Lp` with p > 2 the same step is taken in the weights: see `_primal_step.py`.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import constant_dot
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import (
    Candidate,
    DualPoint,
    certify,
    conjugates,
    has_conjugate,
    make_candidate,
)
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import Count, cond, while_loop
from jaxkern._runtime.trees import select
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic
from jaxkern.grams._regularized import PowerPenalty
from jaxkern.solvers import _primal_step as primal_step
from jaxkern.solvers._base import Iterate, Solver, dual_iterate, origin
from jaxkern.solvers._subproblem import Subsolver, solve_subproblem

_SHORT_STEP = 0.1  # A first step shorter than this shows that `lam` is far below the path's start.
_SUFFICIENT = 0.1  # The share of the first slope's promise that a step must keep: Armijo's rule.
_STEEP = 0.05  # A step that has not used up this share of the first slope is short of a kink.
# A refused step is shortened by a factor within these bounds, or by the third if it overflowed.
_MOST_SHRINK = 1e-6
_LEAST_SHRINK = 0.7
_OVERFLOW_SHRINK = 0.05


class _State(NamedTuple):
    current: Candidate
    hessian: Float[Array, "n n"] | None  # Kept between steps where the exact one is costly.
    # `current` solves the problem whose `lam` is this many times larger.
    lam_factor: Float[Array, ""]
    solves_tightly: Any = False  # Once a loose solve has pointed uphill.
    damping: Float[Array, ""] | None = None  # Of steps in the weights.


class _Search(NamedTuple):
    count: Count
    next_t: Array
    too_long: Array  # The shortest t that was refused.
    done: Any
    t: Array  # The longest that was accepted, to which the rest belongs.
    fitted: Columns
    penalty: Array


class ProximalNewton(Solver):
    """For `Lp`, `ElasticNet` and tensor kernels, with every loss.

    Each step solves a ridge problem whose Gram is the Hessian of the regularizer's conjugate, and
    searches along the way to its solution. Where that Hessian costs many gradients, BFGS updates
    stand in for it between evaluations.
    """

    max_steps: ClassVar[int] = 2_000
    patience: ClassVar[int] = 8
    takes_covariates: ClassVar[bool] = True

    def objection(self, problem: Problem) -> str | None:
        return "is for penalties other than the ridge" if problem.ridge else None

    def init(self, problem: Problem, prepared: Subsolver, start: Iterate | None) -> _State:
        n, m = problem.target.shape
        begin = origin(problem) if start is None else start
        point = DualPoint(begin.dual, begin.dual, begin.intercept)
        current = Candidate(
            begin.dual, begin.dual, begin.intercept, 0 * begin.dual, 0 * problem.lam
        )
        if start is not None:
            current = make_candidate(problem, point, start.intercept)
        updates = m == 1 and problem.operator.hessian_cost > 2 and n <= 2048
        hessian = jnp.zeros((n, n), point.dual.dtype) if updates else None
        state = _State(current, hessian, jnp.ones_like(problem.lam))
        if not isinstance(problem.operator, PowerPenalty):
            return state
        held = self._blank_primal(problem, prepared)
        if start is not None:
            held = problem.operator.primal(problem.coef(start.dual))
        current = current._replace(primal=held)
        return state._replace(current=current, damping=primal_step.least_damping(problem))

    def step(
        self, problem: Problem, prepared: Subsolver, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        if isinstance(problem.operator, PowerPenalty):
            return _step_under_power(problem, problem.operator, prepared, state, goal)
        gram, offset, state = _model(problem, state, goal)
        given = prepared, gram, offset, state.current, goal, state.solves_tightly
        return _move(problem, state, *solve_subproblem(_on_path(problem, state), *given), goal)

    def _blank_primal(self, problem: Problem, prepared: Any) -> Array | None:
        if not isinstance(problem.operator, PowerPenalty):
            return None
        shape = problem.operator.features.width, problem.target.shape[1]
        return jnp.zeros_like(problem.target, shape=shape)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.current.dual / state.lam_factor, state.current.intercept)


def _on_path(problem: Problem, state: _State) -> Problem:
    return dataclasses.replace(problem, lam=state.lam_factor * problem.lam)


def _hessian(problem: Problem, coef: Columns, state: _State, goal: Goal) -> Quadratic:
    exact, kept = problem.operator.local, state.hessian
    if kept is None:
        return exact(coef)
    period = int(problem.operator.hessian_cost)
    is_due = goal.count % period == period - 1
    return Quadratic(Dense(cond(is_due, lambda: exact(coef).inputs.dense(), lambda: kept)))


def _model(problem: Problem, state: _State, goal: Goal) -> tuple[Quadratic, Columns, _State]:
    """The subproblem's Gram and offset."""
    coef = _on_path(problem, state).coef(state.current.dual)
    gram = _hessian(problem, coef, state, goal)
    if state.hessian is not None:
        state = state._replace(hessian=gram.inputs.dense())
    return gram, state.current.fitted - gram.apply(coef), state


def _move(
    problem: Problem, state: _State, aim: DualPoint, intercept: Array, goal: Goal
) -> tuple[_State, Candidate]:
    """Towards the subproblem's solution."""
    current, hessian, lam_factor, solves_tightly, _ = state
    problem = _on_path(problem, state)
    new, t, uphill = _line_search(problem, current, aim, intercept, goal)
    if hessian is not None:
        move = problem.coef(new.dual) - problem.coef(current.dual)
        change = jnp.where(goal.count > 0, new.fitted - current.fitted, 0)
        hessian = _bfgs(hessian, move[:, 0], change[:, 0])
    solves_tightly |= uphill & (goal.count > 0)
    state = state._replace(current=new, hessian=hessian, solves_tightly=solves_tightly)
    candidate = new._replace(dual=new.dual / lam_factor)
    if not has_conjugate(problem):  # Its value needs a witness, which only a whole step has.
        partial = t < lam_factor
        count = goal.count.astype(t.dtype)
        candidate = candidate._replace(
            penalty=jnp.where(partial, jnp.inf, new.penalty),
            merit=jnp.where(partial & (t > 0), -count, 0),
        )
    if problem.operator.linked() is None:
        return state, candidate
    # The Hessian is blind to weights that are still zero, so far from the optimum each step wakes
    # only one. Instead follow the path from the `lam` at which the first one woke.
    cold = (goal.count == 1) & jnp.all(current.fitted == 0) & (t > 0) & (t < _SHORT_STEP)
    next_factor = jnp.where(cold, 1 / t, jnp.maximum(lam_factor / (1 + 3 * t), 1))
    new = new._replace(dual=new.dual * (next_factor / lam_factor))
    return state._replace(current=new, lam_factor=next_factor), candidate


def _step_under_power(
    problem: Problem, operator: PowerPenalty, subsolver: Subsolver, state: _State, goal: Goal
) -> tuple[_State, Candidate]:
    """In the weights if p > 2, and otherwise in the dual. Both share the subproblem's program."""
    current, is_steep = state.current, operator.is_steep
    held = current.primal
    assert held is not None and state.damping is not None

    def model_in_weights() -> Any:
        base, slopes = primal_step.model(problem, current, state.damping)
        gram = operator.with_slopes(slopes)
        gram = gram if state.hessian is None else Quadratic(Dense(gram.inputs.dense()))
        return (gram, operator.features.expand(base), state), (base, slopes)

    (gram, offset, state), (base, slopes) = cond(
        is_steep, model_in_weights, lambda: (_model(problem, state, goal), (held, held))
    )
    given = gram, offset, current, goal, is_steep | state.solves_tightly
    aim = solve_subproblem(problem, subsolver, *given)

    def in_weights() -> tuple[_State, Candidate]:
        new, damping = primal_step.move(problem, current, state.damping, base, slopes, *aim, goal)
        return state._replace(current=new._replace(merit=None), damping=damping), new

    def in_dual() -> tuple[_State, Candidate]:
        new, found = _move(
            problem, state._replace(current=current._replace(primal=None)), *aim, goal
        )
        if found.merit is None:
            _, objective, gap = certify(problem, found)
            found = found._replace(merit=gap - objective)
        return new._replace(current=new.current._replace(primal=held)), found._replace(primal=held)

    return cond(is_steep, in_weights, in_dual)


def _bfgs(hessian: Array, move: Array, change: Array) -> Array:
    """The first update starts from a multiple of the identity."""
    curvature = constant_dot(move, change)
    identity = jnp.eye(len(move), dtype=move.dtype) * ratio(curvature, constant_dot(move, move))
    hessian = jnp.where(jnp.any(hessian != 0), hessian, identity)
    image = mm(hessian, move)
    new = hessian - jnp.outer(image, ratio(image, constant_dot(move, image)))
    new = new + jnp.outer(change, ratio(change, curvature))
    return jnp.where((curvature > 0) & jnp.all(jnp.isfinite(new)), new, hessian)


def _line_search(
    problem: Problem, current: Candidate, aim: DualPoint, intercept: Array, goal: Goal
) -> tuple[Candidate, Array, Array]:
    """The best point on the segment, its t, and whether the segment starts uphill.

    Along the segment, Q exceeds its tangent by `excess`, and its slope has risen by `growth`. Under
    `Lp` near p = 1 these grow as a high power of t, where halving would waste many products. If
    excess ∝ tᵏ then k = t · growth / excess, and the best step is where the growth cancels the
    first `slope`: at t · (−slope / growth)^(1 / (k − 1)).
    """
    dual = current.dual
    witness = current.witness
    coef = problem.coef(dual)
    move = problem.coef(aim.dual - dual)
    rise = problem.terms.total(
        conjugates(problem, aim.dual, aim.witness) - conjugates(problem, dual, witness)
    )
    # The conjugates lie below their chord, so this slope is an upper bound.
    slope = rise / problem.lam - constant_dot(move, problem.residual(current.fitted, intercept))
    before = constant_dot(coef, current.fitted) - current.penalty
    sizes = (
        before,
        goal.objective / problem.lam,
        constant_dot(jnp.abs(coef), jnp.abs(problem.target)),
    )
    noise = 32 * eps(coef) * sum(map(jnp.abs, sizes))

    def attempt(search: _Search) -> _Search:
        t = search.next_t
        fitted, penalty = problem.evaluate(coef + t * move)
        growth = constant_dot(move, fitted - current.fitted)
        excess = (
            constant_dot(coef + t * move, fitted)
            - penalty
            - before
            - t * constant_dot(move, current.fitted)
        )
        power = jnp.clip(ratio(t * growth, excess), 2, 100)
        shrink = jnp.minimum((-slope / growth) ** (1 / (power - 1)), _LEAST_SHRINK)
        accepted = (
            (excess + (1 - _SUFFICIENT) * t * slope <= noise)
            | (growth <= -slope)
            | (goal.count == 0)
        )
        accepted &= jnp.isfinite(excess)
        best = select(accepted, (t, fitted, penalty), search[4:])
        too_long = jnp.where(accepted, search.too_long, t)
        # A step that ends short of a kink would only be repeated, so halve the way beyond it.
        short = (t < 1) & (growth < -_STEEP * slope) & (too_long - t > 8 * eps(t) * t)
        next_t = t * jnp.where(shrink > 0, jnp.maximum(shrink, _MOST_SHRINK), _OVERFLOW_SHRINK)
        next_t = jnp.where(best[0] > 0, (best[0] + too_long) / 2, next_t)
        return _Search(search.count + 1, next_t, too_long, accepted & ~short, *best)

    one = jnp.ones_like(problem.lam)
    start = _Search(0, one, one, False, 0 * one, current.fitted, current.penalty)
    found = while_loop(lambda s: ~s.done & (s.count < 60), attempt, start)
    t = found.t
    dual = jnp.where(t == 1, aim.dual, dual + t * (aim.dual - dual))
    new = Candidate(dual, aim.witness, intercept, found.fitted, found.penalty)
    return select(t > 0, new, current), t, slope > noise
