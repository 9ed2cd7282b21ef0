"""Semismooth Newton on the primal."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._arrays import by_precision, dot, eps, ratio
from jaxkern._linear.system import Accuracy, Factorization, Right
from jaxkern._roots import find_root
from jaxkern.grams._base import Columns
from jaxkern.solvers._certificate import Candidate, Feasible, offer_if, proximal_step
from jaxkern.solvers._driver import Goal, Iterate, Solver, standard_factorization
from jaxkern.solvers._problem import Intercept, Problem

_LOOSE = 0.3  # The relative error allowed to the linear solve far from the optimum.


class _State(NamedTuple):
    coef: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    damping: Float[Array, ""]  # The share of the curvature that is the square loss's.
    forcing: Float[Array, ""]  # The accuracy of the next linear solve.
    trace: Float[Array, ""]


class Newton(Solver):
    """Damped semismooth Newton with preconditioned conjugate gradients: for smooth losses.

    Args:
        rank: The rank of the preconditioner for a dense or matrix-free Gram. A larger one takes
            more memory and fewer products. The default follows the shapes.
    """

    rank: int | None = eqx.field(static=True, default=None)
    _max_steps: ClassVar[int] = 200
    _patience: ClassVar[int] = 4

    def _objection(self, problem: Problem) -> str | None:
        if not problem.gram.is_quadratic:
            return "needs the ridge penalty"
        return None if problem.smooth else "needs a smooth loss"

    def _factorize(self, problem: Problem) -> Factorization:
        return standard_factorization(problem, self.rank)

    def _init(self, problem: Problem, factor: Factorization, start: Iterate | None) -> _State:
        zero, one = jnp.zeros_like(problem.target), jnp.ones_like(problem.lam)
        trace = jnp.sum(jnp.broadcast_to(problem.quadratic.diagonal(), zero.shape))
        trace = jnp.maximum(trace, problem.lam)  # It sets a proximal step, which must stay finite.
        if start is None:  # Full damping makes the first step the ridge solution.
            return _State(zero, zero[0], zero, one, _LOOSE * one, trace)
        coef = start.coef
        if problem.intercept:
            coef = coef - problem.mass * ratio(jnp.sum(coef, 0), jnp.sum(problem.mass, 0))
        damping = 1e-3 * one
        if start.extra is not None and start.extra.shape == ():
            damping = jnp.where(start.extra > 0, start.extra, damping)
        damping = jnp.where(jnp.any(coef != 0), damping, 1)
        return _State(coef, start.intercept, problem.gram.apply(coef), damping, _LOOSE * one, trace)

    def _step(
        self, problem: Problem, factor: Factorization, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        state = jax.lax.cond(
            goal.count > 0, lambda s: _newton_step(problem, factor, s, goal), lambda s: s, state
        )
        residual = problem.residual(state.fitted, state.intercept)
        gradient, dual = problem.gradient(residual), problem.dual(state.coef)
        merit = problem.risk(residual) + problem.lam * dot(state.coef, state.fitted) / 2
        least_gap = dot(problem.mass * (gradient - dual), gradient - dual) / (
            2 * problem.smoothness
        )
        promising = (
            goal.insist | (least_gap < 1e3 * goal.wanted) | (least_gap < 1e3 * eps(dual) * merit)
        )

        def point() -> Feasible:
            # The gradient would do, but the Gram would magnify the residual's rounding error.
            sparse = jnp.where(gradient == 0, 0, dual)
            return proximal_step(problem, sparse, residual, problem.steps(state.trace))

        return state, offer_if(promising, problem, point, state.intercept, merit)

    def _iterate(self, problem: Problem, state: _State) -> Iterate:
        return Iterate(problem.dual(state.coef), state.coef, state.intercept, state.damping)


def _newton_step(problem: Problem, factor: Factorization, state: _State, goal: Goal) -> _State:
    residual = problem.residual(state.fitted, state.intercept)
    gradient, hessian = problem.linearize(residual)
    damping, bound = state.damping, problem.smoothness
    curvature = problem.curvature(lambda u: (1 - damping) * hessian(u) + damping * bound * u)
    excess = problem.coef(gradient) - state.coef
    solve = factor.system(problem.quadratic, curvature, problem.intercept)
    step = solve(Right(excess, None, -jnp.sum(state.coef, 0)), Accuracy(state.forcing))

    def slope(t: Array) -> Array:
        wanted = problem.coef(problem.gradient(residual - t * problem.observed(step.fitted)))
        return dot(state.coef + t * step.coef - wanted, step.fitted)

    decrement = dot(excess, step.fitted)
    size = problem.risk(residual) / problem.lam + dot(state.coef, state.fitted) / 2
    progress, one = jnp.abs(ratio(decrement, size)), jnp.ones_like(decrement)
    t = find_root(slope, 0 * one, -jnp.maximum(decrement, 0), one, 0.1 * jnp.abs(decrement), 30)
    # The objective cannot judge a step this small, or one within the Gram's null space.
    t = jnp.where(progress < eps(t), 1, t)
    coef = state.coef + t * step.coef
    fitted, intercept = problem.gram.apply(coef), state.intercept + t * step.intercept

    damping = damping * jnp.where(t > 0.7, 0.1, jnp.where(t > 0.3, 0.5, 1))
    damping = jnp.where(t == 1, jnp.minimum(damping, progress), damping)
    damping = jnp.maximum(damping, by_precision(t, 1e-14, 1e-8))
    forcing = jnp.clip(2 * jnp.sqrt(progress), by_precision(t, 1e-4, 1e-3), _LOOSE)
    return _State(coef, intercept, fitted, damping, forcing, state.trace)
