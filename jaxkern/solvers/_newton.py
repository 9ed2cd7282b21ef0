"""Semismooth Newton on the primal.

In the coefficients c the objective is risk(target − Gc − b) + lam · cᵀGc / 2. Its gradient is
−lam · G · excess, where

    excess = mass · ∇loss(residual) / lam − c.

Cancelling the common factor G leaves the Newton system δ = excess − H(Gδ + b), which `_linear`
solves, and which is sound even if G is singular.

A loss such as Huber's has no curvature on most rows far from the optimum, where a pure Newton step
overshoots wildly. So H is mixed with the loss's largest curvature, by a `damping` that starts at
one, where a step cannot overshoot, and falls as steps succeed.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import Columns, Scalar, by_precision, dot, eps, ratio, totals
from jaxkern._core.loops import cond
from jaxkern._core.roots import Probe, find_root
from jaxkern.solvers._base import Factorizing, Goal, Iterate
from jaxkern.solvers._certificate import Candidate, DualPoint, make_candidate_if, proximal_step
from jaxkern.solvers._linear.choose import factorize
from jaxkern.solvers._linear.curvature import curvature_of, linearize
from jaxkern.solvers._linear.system import (
    Factorization,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
)
from jaxkern.solvers._problem import Intercept, Problem

# Pairs of constants are for float64 and float32.
_LOOSE = 0.3  # The relative error allowed to the linear solve far from the optimum,
_TIGHT = 1e-4, 1e-3  # and near it. More steps gain digits more cheaply than a tighter solve.
_RIDGE_ERROR = 1e-5, 1e-3  # The same for the square loss. Its gap falls as the square of this.
_WARM_DAMPING = 1e-3  # A warm start has most rows on their right piece, so it needs little.
_LEAST_DAMPING = 1e-14, 1e-8  # It keeps the intercept determined when no row has curvature.
# A step longer than the first of these shows that the model can be trusted, and one shorter than
# the second that it cannot. One shorter than the third was cut short by a change of curvature.
_LONG_STEP = 0.7
_FAIR_STEP = 0.3
_SHORT_STEP = 0.1
_FLAT_SLOPE = 0.1  # The line search ends at this share of its first slope: Wolfe's condition.
_NEAR = 1e3  # A candidate is certified once its gap may be within this factor of the wanted one.


class _State(NamedTuple):
    coef: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    merit: Float[Array, ""]  # The objective.
    damping: Float[Array, ""]  # The share of the curvature that is the square loss's.
    forcing: Float[Array, ""]  # The accuracy of the next linear solve.


class Newton(Factorizing):
    """Damped semismooth Newton with preconditioned conjugate gradients: for smooth losses.

    Args:
        rank: The rank of the preconditioner for a dense or matrix-free Gram. A larger one takes
            more memory and fewer products. The default follows the shapes.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> loss, solver = jk.losses.Square(), jk.solvers.Newton()
        >>> print(f"{jk.solve(gram, y, loss, 0.01, solver=solver).objective:.3f}")
        0.011
    """

    rank: int | None = eqx.field(static=True, default=None)
    max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 8
    settles: ClassVar[bool] = True

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        return None if problem.smooth else "needs a smooth loss"

    def prepare(self, problem: Problem) -> Factorization:
        return factorize(problem, self.rank)

    def init(self, problem: Problem, prepared: Factorization, start: Iterate | None) -> _State:
        zero = jnp.zeros_like(problem.target)
        one = jnp.ones_like(problem.lam)
        if start is None:  # Full damping makes the first step the ridge solution.
            return _State(zero, zero[0], zero, one, one, _LOOSE * one)
        coef = start.coef
        if problem.intercept:
            coef = coef - problem.mass * ratio(*totals(coef, problem.mass, axis=0))
        damping = _WARM_DAMPING * one
        if start.extra is not None and start.extra.shape == ():
            damping = jnp.where(start.extra > 0, start.extra, damping)
        damping = jnp.where(jnp.any(coef != 0), damping, 1)
        fitted = problem.evaluate(coef)[0]
        return _State(coef, start.intercept, fitted, one, damping, _LOOSE * one)

    def step(
        self, problem: Problem, prepared: Factorization, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        old = state
        move = _ridge_step if problem.loss.is_square else _newton_step
        state = cond(goal.count > 0, lambda: move(problem, prepared, old), lambda: old)
        residual = problem.residual(state.fitted, state.intercept)
        gradient = problem.gradient(residual)
        dual = problem.dual(state.coef)
        # For a smooth loss, a term's Fenchel-Young gap is at least ‖∇loss − α‖² / (2 · smoothness).
        # That bound costs no product with the Gram, and tells when certifying is worth one.
        risk, gap_bound = problem.terms.totals(
            problem.terms.losses(residual),
            problem.terms.integrals((gradient - dual) ** 2) / (2 * problem.smoothness),
        )
        # Not a sum under the weights: an inexact step leaves coefficients on rows of weight zero.
        merit = risk + problem.lam * dot(state.coef, state.fitted) / 2
        promising = (
            goal.must_certify
            | (gap_bound < _NEAR * goal.wanted)
            | (gap_bound < _NEAR * eps(dual) * merit)
        )

        def point() -> DualPoint:
            # The loss's gradient is a feasible dual point too. But it has the residual's rounding
            # error, which G / lam would magnify. So take the current dual, with exact zeros where
            # the loss is flat, and make it feasible by a step so short that it magnifies nothing.
            sparse = jnp.where(gradient == 0, 0, dual)
            trace = jnp.maximum(problem.quadratic.sizes(dual.shape[1])[0], problem.lam)
            return proximal_step(problem, sparse, residual, problem.steps(trace))

        return state._replace(merit=merit), make_candidate_if(
            promising, problem, point, state.intercept, merit
        )

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return Iterate(problem.dual(state.coef), state.coef, state.intercept, state.damping)

    def _blank_extra(self, problem: Problem) -> Array:
        return jnp.zeros_like(problem.lam)


def _direction(
    problem: Problem,
    factor: Factorization,
    state: _State,
    excess: Columns,
    hessian: Any,
    error: Any,
) -> LinearSolution:
    solve = factor.system(problem.quadratic, curvature_of(problem, hessian), problem.intercept)
    return solve(
        RightHandSide(excess, None, -jnp.sum(state.coef, 0)), LinearTolerance(error, repeated=True)
    )


def _moved(problem: Problem, state: _State, step: LinearSolution, t: Scalar) -> _State:
    coef = state.coef + t * step.coef
    intercept = state.intercept + t * step.intercept
    return state._replace(coef=coef, intercept=intercept, fitted=problem.evaluate(coef)[0])


def _ridge_step(problem: Problem, factor: Factorization, state: _State) -> _State:
    """The square loss is its own model, so a step needs no safeguard. Later ones refine it."""
    excess = problem.coef(problem.residual(state.fitted, state.intercept)) - state.coef
    error = by_precision(excess, *_RIDGE_ERROR)
    return _moved(problem, state, _direction(problem, factor, state, excess, lambda u: u, error), 1)


def _newton_step(problem: Problem, factor: Factorization, state: _State) -> _State:
    residual = problem.residual(state.fitted, state.intercept)
    gradient, hessian = linearize(problem, residual)
    damping = state.damping
    bound = problem.smoothness
    excess = problem.coef(gradient) - state.coef

    def damped(u: Columns) -> Columns:
        return (1 - damping) * hessian(u) + damping * bound * u

    step = _direction(problem, factor, state, excess, damped, state.forcing)
    decrement = dot(excess, step.fitted)  # Minus the objective's slope along the step, over lam.
    progress = jnp.abs(ratio(problem.lam * decrement, state.merit))

    # A step that would change the objective by less than its rounding cannot be judged by its
    # slope. Nor can one within the Gram's null space, which leaves the objective as it is and yet
    # brings the dual to its optimum. Such a step is taken whole, unless it ends on a slope that is
    # well above rounding.
    judged = progress >= eps(progress)
    uphill = ~(decrement > 0)
    noise = 2 * jnp.abs(decrement) + eps(progress) ** 0.5 * jnp.abs(state.merit) / problem.lam
    tolerance = jnp.where(judged & ~uphill, _FLAT_SLOPE * decrement, noise)

    def slope(t: Array) -> Probe:
        wanted = problem.coef(problem.gradient(residual - t * problem.observed(step.fitted)))
        (value,) = totals((state.coef + t * step.coef - wanted) * step.fitted)
        return Probe(value, (value + decrement) / t, tolerance)

    # An exact step points downhill. If a loose one does not, solve again more tightly. If a tight
    # one does not, its slope is rounding error from a large excess in that null space.
    uphill = judged & uphill
    tight = by_precision(progress, *_TIGHT)
    t, _, found = find_root(slope, jnp.ones_like(decrement), low=0, reach=9, max_steps=30)
    # Rounding can make the penalty seem concave along the step, and the search run off without end.
    t = jnp.where(found, t, jnp.minimum(t, 1))
    t = jnp.where((uphill & (state.forcing > tight)) | ~jnp.isfinite(decrement), 0, t)
    damping = damping * jnp.where(t > _LONG_STEP, 1 / 10, jnp.where(t > _FAIR_STEP, 1 / 2, 1))
    damping = jnp.where(t == 1, jnp.minimum(damping, progress), damping)
    damping = jnp.maximum(damping, by_precision(t, *_LEAST_DAMPING))
    # After a step that a kink has cut short, loose ones would zigzag across it.
    loosest = jnp.where(t < _SHORT_STEP, _LOOSE / 10, _LOOSE)
    # Solving to within the root of the progress keeps the convergence quadratic.
    forcing = jnp.where(uphill, tight, jnp.clip(2 * jnp.sqrt(progress), tight, loosest))
    return _moved(problem, state, step, t)._replace(damping=damping, forcing=forcing)
