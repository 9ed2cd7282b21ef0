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

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.choose import factorize
from jaxkern._linear.curvature import Diagonal, curvature_of, linearize, local_smoothness
from jaxkern._linear.direct import DirectSystem
from jaxkern._linear.span import Intercept
from jaxkern._linear.system import (
    Factorization,
    LinearTolerance,
    RightHandSide,
)
from jaxkern._linear.woodbury import Direct, Woodbury
from jaxkern._numerics.arrays import Columns, Scalar, by_precision, eps, ratio
from jaxkern._numerics.reductions import constant_dot, every, totals
from jaxkern._numerics.roots import Probe, find_root
from jaxkern._problem.certificate import (
    Candidate,
    DualPoint,
    make_candidate,
    make_candidate_if,
    proximal_step,
)
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond, largest_in_batch
from jaxkern.solvers._base import Factorizing, Goal, Iterate

Product = Callable[[Columns], Columns]

# Pairs of constants are for float64 and float32.
_LOOSE = 0.3  # The relative error allowed to the linear solve far from the optimum,
_TIGHT = 1e-4, 1e-3  # and near it. More steps gain digits more cheaply than a tighter solve.
_RIDGE_ERROR = 1e-5, 1e-3  # The same for the square loss. Its gap falls as the square of this.
_GAP_SHARE = 0.7  # Of the wanted gap, at which a linear solve stops. Its own estimate drifts.
_WARM_DAMPING = 1e-3  # A warm start has most rows on their right piece, so it needs little.
_LEAST_DAMPING = 1e-14, 1e-8  # It keeps the intercept determined when no row has curvature.
# A step longer than the first of these shows that the model can be trusted, and one shorter than
# the second that it cannot. One shorter than the third was cut short by a change of curvature.
_LONG_STEP = 0.7
_FAIR_STEP = 0.3
_SHORT_STEP = 0.1
# With this share of the largest curvature, a pure Newton step overshoots little. If it is solved
# directly, it ends on the optimum of a piecewise-quadratic loss once it has the right pieces.
_CURVED = 0.4
_FLAT_SLOPE = 0.1  # The line search ends at this share of its first slope: Wolfe's condition.
_NEAR = 1e3  # A candidate is certified once its gap may be within this factor of the wanted one.


class _State(NamedTuple):
    coef: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    merit: Float[Array, ""]  # The objective. A step reads it as the size that `Goal` describes.
    damping: Float[Array, ""]  # The share of the curvature that is the square loss's.
    forcing: Float[Array, ""]  # The accuracy of the next linear solve.
    system: DirectSystem | None  # The last, if steps are solved directly.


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

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        return None if problem.smooth or problem._may_be_smooth else "needs a smooth loss"

    def prepare(self, problem: Problem) -> Factorization:
        return factorize(dataclasses.replace(problem, smooth=True), self.rank)

    def _factorization(self, problem: Problem, prepared: Any) -> Factorization | None:
        return prepared if problem.smooth else None  # Curvature on a kink is beyond its range.

    def init(self, problem: Problem, prepared: Factorization, start: Iterate | None) -> _State:
        zero = jnp.zeros_like(problem.target)
        one = jnp.ones_like(problem.lam)
        system = (
            DirectSystem.blank(zero, problem._unpenalised)
            if self._is_direct(problem, prepared)
            else None
        )
        if start is None:  # Full damping makes the first step the ridge solution.
            return _State(zero, problem.zero_intercept, zero, one, one, _LOOSE * one, system)
        coef = start.coef
        if problem.intercept:
            span = problem.span
            coef = coef - problem.mass * span.at_rows(span.balancing(coef, problem.mass))
        damping = _WARM_DAMPING * one
        if start.extra is not None and start.extra.shape == ():
            damping = jnp.where(start.extra > 0, start.extra, damping)
        damping = jnp.where(jnp.any(coef != 0), damping, 1)
        fitted = problem.fitted(coef)
        return _State(coef, start.intercept, fitted, one, damping, _LOOSE * one, system)

    def step(
        self, problem: Problem, prepared: Factorization, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        move = _ridge_step if problem.loss.is_square else _newton_step
        tol = _GAP_SHARE * ratio(goal.wanted, jnp.abs(goal.objective))
        size = jnp.minimum(jnp.abs(state.merit), jnp.abs(goal.objective))
        # Lanes in lockstep have one count, and `vmap` would otherwise run both branches.
        moved = cond(
            largest_in_batch(goal.count) > 0,
            lambda: move(problem, prepared, state._replace(merit=size), tol),
            lambda: state,
        )
        if moved.system is None:
            return _candidate_if_promising(problem, moved, goal)
        return _candidate(problem, moved)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return Iterate(problem.dual(state.coef), state.coef, state.intercept, state.damping)

    def _is_direct(self, problem: Problem, prepared: Factorization) -> bool:
        return isinstance(prepared, Direct) and problem.target.shape[1] == 1

    def _last_system(self, state: _State) -> DirectSystem | None:
        return state.system

    def _blank_extra(self, problem: Problem) -> Array:
        return jnp.zeros_like(problem.lam)


def _feasible_point(problem: Problem, state: _State) -> DualPoint:
    """The loss's gradient is a feasible dual point too.

    But it has the residual's rounding error, which G / lam would magnify. So take the current dual,
    with exact zeros where the loss is flat, and make it feasible by a step so short that it
    magnifies nothing.
    """
    residual = problem.residual(state.fitted, state.intercept)
    gradient = problem.gradient(residual)
    sparse = jnp.where(gradient == 0, 0, problem.dual(state.coef))
    if problem.loss._is_a_formula and problem.mask is not None:  # Its anchor may have a slope.
        sparse = jnp.where(problem.mask, sparse, gradient)
    trace = jnp.maximum(problem.quadratic.sizes(sparse.shape[1])[0], problem.lam)
    return proximal_step(problem, sparse, residual, problem.steps(trace))


def _candidate_if_promising(
    problem: Problem, state: _State, goal: Goal
) -> tuple[_State, Candidate]:
    """For a Gram whose products are most of a step's cost."""
    residual = problem.residual(state.fitted, state.intercept)
    difference = problem.gradient(residual) - problem.dual(state.coef)
    # For a smooth loss, a term's Fenchel-Young gap is at least ‖∇loss − α‖² / (2 · smoothness).
    # That bound costs no product with the Gram, and tells when certifying is worth one.
    risk, gap_bound = problem.terms.totals(
        problem.terms.losses(residual),
        problem.terms.integrals(difference**2 / (2 * local_smoothness(problem, residual))),
    )
    # Not a sum under the weights: an inexact step leaves coefficients on rows of weight zero.
    merit = risk + problem.lam * constant_dot(state.coef, state.fitted) / 2
    is_near = gap_bound < _NEAR * jnp.maximum(goal.wanted, eps(merit) * merit)
    point = functools.partial(_feasible_point, problem, state)
    candidate = make_candidate_if(
        goal.must_certify | is_near, problem, point, state.intercept, merit
    )
    return state._replace(merit=merit), candidate


def _candidate(problem: Problem, state: _State) -> tuple[_State, Candidate]:
    """Beside a factorisation a product is cheap, so every step gets one."""
    candidate = make_candidate(problem, _feasible_point(problem, state), state.intercept)
    residual = problem.residual(state.fitted, state.intercept)
    losses = problem.terms.weighted(problem.terms.losses(residual))
    risk, norm = totals(losses, (state.coef * state.fitted).ravel())
    merit = risk + problem.lam * norm / 2
    return state._replace(merit=merit), candidate._replace(merit=merit)


class _Direction(NamedTuple):
    coef: Columns
    intercept: Intercept
    fitted: Columns  # With the intercept.
    system: DirectSystem | None


def _is_truncated(problem: Problem, factor: Factorization) -> bool:
    """Whether a step takes many products with a large Gram, and has a curvature for each entry."""
    is_approximate = isinstance(factor, Woodbury) and factor.factor is not None
    return is_approximate and problem.elementwise and problem.quadratic.outputs is None


def _direction(
    problem: Problem,
    factor: Factorization,
    state: _State,
    excess: Columns,
    hessian: Product,
    tolerance: LinearTolerance,
) -> _Direction:
    curvature = curvature_of(problem, hessian)
    total = -problem.span.sums(state.coef)
    if state.system is None:
        solve = factor.system(problem.quadratic, curvature, problem._unpenalised)
        tolerance = tolerance._replace(repeated=True, is_truncated=_is_truncated(problem, factor))
        found = solve(RightHandSide(excess, None, total), tolerance)
        return _Direction(found.coef, found.intercept, found.fitted, None)
    assert isinstance(factor, Direct) and isinstance(curvature, Diagonal)
    system = DirectSystem.of(factor.of(problem.quadratic), curvature.entries, problem._unpenalised)
    coef, intercept = system.solve(excess, total)
    intercept = intercept if problem.intercept else jnp.zeros_like(total)
    return _Direction(
        coef, intercept, problem.fitted(coef) + problem.span.at_rows(intercept), system
    )


def _moved(problem: Problem, state: _State, step: _Direction, t: Scalar) -> _State:
    coef = state.coef + t * step.coef
    fitted = problem.fitted(coef)
    intercept = state.intercept + t * step.intercept
    return state._replace(coef=coef, intercept=intercept, fitted=fitted, system=step.system)


def _ridge_step(problem: Problem, factor: Factorization, state: _State, tol: Array) -> _State:
    """The square loss is its own model, so a step needs no safeguard. Later ones refine it."""
    excess = problem.coef(problem.residual(state.fitted, state.intercept)) - state.coef
    objective = jnp.where(every([state.coef == 0]), 0, state.merit / problem.lam)
    error = by_precision(excess, *_RIDGE_ERROR)
    tolerance = LinearTolerance(error, tol=tol, objective=objective)
    step = _direction(problem, factor, state, excess, lambda u: u, tolerance)
    return _moved(problem, state, step, 1)


def _damped(
    problem: Problem,
    factor: Factorization,
    state: _State,
    residual: Columns,
    gradient: Columns,
    hessian: Product,
) -> Product:
    """The Hessian, mixed with a curvature under which a step cannot overshoot."""
    damping = state.damping
    safe = local_smoothness(problem, residual)
    if state.system is not None or _is_truncated(problem, factor):
        # These solves do not mind a curvature of wide range, so they take the least that is safe.
        # For Huber's loss that is the secant's, as in iteratively reweighted least squares.
        curvature = hessian(jnp.ones_like(residual))
        if state.system is not None:
            present, most = totals(problem.mass * curvature, problem.mass * safe)
            least = by_precision(damping, *_LEAST_DAMPING)
            damping = jnp.where(present >= _CURVED * most, least, damping)
        secant = ratio(gradient, residual)
        safe = jnp.where(secant > 0, jnp.clip(secant, curvature, safe), safe)
    return lambda u: (1 - damping) * hessian(u) + damping * safe * u


def _newton_step(problem: Problem, factor: Factorization, state: _State, tol: Array) -> _State:
    residual = problem.residual(state.fitted, state.intercept)
    gradient, hessian = linearize(problem, residual)
    excess = problem.coef(gradient) - state.coef
    damping = state.damping
    damped = _damped(problem, factor, state, residual, gradient, hessian)
    objective = state.merit / problem.lam
    allowed = LinearTolerance(state.forcing, tol=tol, objective=objective)
    step = _direction(problem, factor, state, excess, damped, allowed)
    decrement = constant_dot(
        excess, step.fitted
    )  # Minus the objective's slope along the step, over lam.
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
