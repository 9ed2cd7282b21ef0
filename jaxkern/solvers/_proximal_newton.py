"""Proximal Newton on the dual, for a regularizer other than the ridge penalty."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import Columns, by_precision, dot, eps, mm, ratio, select
from jaxkern._core.loops import Count, cond, while_loop
from jaxkern.grams._base import Dense
from jaxkern.grams._operator import Quadratic
from jaxkern.solvers._apgd import APGD
from jaxkern.solvers._base import Goal, Solver
from jaxkern.solvers._certificate import (
    Candidate,
    Feasible,
    certify,
    conjugates,
    offer,
    proximal_step,
)
from jaxkern.solvers._driver import Iterate, Stopping, dual_iterate, origin, run
from jaxkern.solvers._interior import InteriorPoint
from jaxkern.solvers._newton import Newton
from jaxkern.solvers._problem import Problem


def ridge_solver(problem: Problem) -> Solver:
    """The solver for this loss under the ridge penalty whose steps depend least on the values."""
    return Newton() if problem.smooth else InteriorPoint() if problem._polyhedral else APGD()


class _State(NamedTuple):
    current: Candidate
    hessian: Float[Array, "n n"] | None  # Kept between steps where the exact one is costly.


class _Search(NamedTuple):
    count: Count
    t: Array
    next_t: Array
    fitted: Columns
    penalty: Array
    accepted: Array


class ProximalNewton(Solver):
    """For `Lp`, `ElasticNet` and tensor kernels, with every loss.

    Each step solves a ridge problem whose Gram is the Hessian of the regularizer's conjugate, and
    searches along the way to its solution. Where that Hessian costs many gradients, BFGS updates
    stand in for it between evaluations.
    """

    max_steps: ClassVar[int] = 500
    patience: ClassVar[int] = 8

    def objection(self, problem: Problem) -> str | None:
        return "is for penalties other than the ridge" if problem.ridge else None

    def init(self, problem: Problem, prepared: None, start: Iterate | None) -> _State:
        n, m = problem.target.shape
        begin = origin(problem) if start is None else start
        point = Feasible(begin.dual, begin.dual, begin.intercept)
        current = Candidate(
            begin.dual, begin.dual, begin.intercept, 0 * begin.dual, 0 * problem.lam
        )
        if start is not None:
            current = offer(problem, point, start.intercept)
        updates = m == 1 and problem._gram.hessian_cost > 2 and n <= 2048
        return _State(current, jnp.zeros((n, n), point.dual.dtype) if updates else None)

    def step(
        self, problem: Problem, prepared: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        current, hessian = state
        coef = problem.coef(current.dual)
        if hessian is None:
            local = problem._gram.local(coef)
        else:
            period, old = int(problem._gram.hessian_cost), hessian
            hessian = cond(
                goal.count % period == period - 1,
                lambda: problem._gram.local(coef).inputs.dense(),
                lambda: old,
            )
            local = Quadratic(Dense(hessian))
        aim, intercept = cond(
            goal.count > 0,
            lambda: _ridge_solution(problem, local, current, goal),
            lambda: _feasible(problem, current),
        )
        new = _line_search(problem, current, aim, intercept, goal)
        if hessian is not None:
            move = problem.coef(new.dual) - coef
            change = jnp.where(goal.count > 0, new.fitted - current.fitted, 0)
            hessian = _bfgs(hessian, move[:, 0], change[:, 0])
        return _State(new, hessian), new

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.current.dual, state.current.intercept)


def _bfgs(hessian: Array, move: Array, change: Array) -> Array:
    """The first update starts from a multiple of the identity."""
    curvature = dot(move, change)
    identity = jnp.eye(len(move), dtype=move.dtype) * ratio(curvature, dot(move, move))
    hessian = jnp.where(jnp.any(hessian != 0), hessian, identity)
    image = mm(hessian, move)
    new = hessian - jnp.outer(image, ratio(image, dot(move, image)))
    new = new + jnp.outer(change, ratio(change, curvature))
    return jnp.where((curvature > 0) & jnp.all(jnp.isfinite(new)), new, hessian)


def _feasible(problem: Problem, current: Candidate) -> tuple[Feasible, Array]:
    """The start, moved as little as makes it feasible."""
    dual = current.dual
    residual = problem.residual(current.fitted, current.intercept)
    step = eps(dual) ** 0.5 * ratio(jnp.max(jnp.abs(dual)), jnp.max(jnp.abs(residual)))
    point = proximal_step(problem, dual, residual, jnp.maximum(step, eps(dual) ** 2))
    # Zero is feasible, and a Hessian that is zero is safer than one that nearly underflows.
    return point._replace(dual=jnp.where(jnp.any(dual != 0), point.dual, 0)), current.intercept


def _ridge_solution(
    problem: Problem, local: Quadratic, current: Candidate, goal: Goal
) -> tuple[Feasible, Array]:
    start = dual_iterate(problem, current.dual, current.intercept)
    target = problem.target - current.fitted + local.apply(start.coef)
    model = eqx.tree_at(lambda p: (p._gram, p.target), problem, (local, target))
    solver, tol = ridge_solver(model), by_precision(target, 1e-15, 1e-7) * jnp.ones_like(goal.gap)
    gap = certify(problem, current)[1]
    enough = jnp.maximum(0.1 * goal.wanted, 1e-4 * jnp.minimum(gap, goal.gap))
    stopping = Stopping(tol, 100 * tol, 100 * tol, jnp.int32(solver.max_steps), enough)
    best = run(solver, model, solver.prepare(model), start, stopping).best.point
    return Feasible(best.dual, best.witness, 0 * best.intercept), best.intercept


def _line_search(
    problem: Problem, current: Candidate, aim: Feasible, intercept: Array, goal: Goal
) -> Candidate:
    """Minimise along the segment, modelling the growth of the smooth term as a power of t."""
    dual, witness = current.dual, current.witness
    coef, move = problem.coef(dual), problem.coef(aim.dual - dual)
    rise = problem._total(
        conjugates(problem, aim.dual, aim.witness) - conjugates(problem, dual, witness)
    )
    # The conjugates lie below their chord, so this slope is an upper bound.
    slope = rise / problem.lam - dot(move, problem.residual(current.fitted, intercept))
    before = dot(coef, current.fitted) - current.penalty
    noise = 32 * eps(coef) * (jnp.abs(before) + dot(jnp.abs(coef), jnp.abs(problem.target)))

    def attempt(search: _Search) -> _Search:
        t = search.next_t
        fitted, penalty = problem._gram.evaluate(coef + t * move)
        growth = dot(move, fitted - current.fitted)
        excess = dot(coef + t * move, fitted) - penalty - before - t * dot(move, current.fitted)
        power = jnp.clip(ratio(t * growth, excess), 2, 100)
        shrink = jnp.minimum((-slope / growth) ** (1 / (power - 1)), 0.7)
        accepted = (excess + 0.9 * t * slope <= noise) | (growth <= -slope) | (goal.count == 0)
        next_t = t * jnp.where(shrink > 0, jnp.maximum(shrink, 1e-6), 0.05)
        return _Search(
            search.count + 1, t, next_t, fitted, penalty, accepted & jnp.isfinite(excess)
        )

    one = jnp.ones_like(problem.lam)
    start = _Search(0, one, one, current.fitted, current.penalty, jnp.array(False))
    found = while_loop(lambda s: ~s.accepted & (s.count < 60), attempt, start)
    t = found.t
    dual = jnp.where(t == 1, aim.dual, dual + t * (aim.dual - dual))
    new = Candidate(dual, aim.witness, intercept, found.fitted, found.penalty)
    return select(found.accepted, new, current)
