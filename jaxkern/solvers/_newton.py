"""Semismooth Newton on the primal.

In the coefficients c the objective is risk(target − Gc − b) + lam · cᵀGc / 2. Its gradient is
−lam · G · excess, where

    excess = mass · ∇loss(residual) / lam − c.

Cancelling the common factor G leaves the Newton system δ = excess − H(Gδ + b), which `_linear`
solves, and which is sound even if G is singular.

A loss such as Huber's has no curvature on most rows far from the optimum, where a pure Newton step
overshoots wildly. So H is mixed with the loss's largest curvature, by a `damping` that starts at
one, where a step cannot overshoot, and falls as steps succeed.

On explicit features it holds the weights apart from the coefficients: see `_linear/weights.py`.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.curvature import Diagonal
from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, LinearSolution, LinearTolerance, RightHandSide, System
from jaxkern._linear.weights import features_of
from jaxkern._numerics.arrays import Columns, Scalar, by_precision, eps, ratio
from jaxkern._numerics.reductions import constant_dot, totals
from jaxkern._numerics.roots import Probe, find_root
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import (
    Candidate,
    DualPoint,
    balanced,
    feasible_point,
    make_candidate,
    make_candidate_if,
)
from jaxkern._problem.hessian import curvature_of, has_one_curvature, linearize, local_smoothness
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond, largest_in_batch, zeros_as
from jaxkern.solvers._base import Iterate, LinearSolver, make_system

Product = Callable[[Columns], Columns]

# Pairs of constants are for float64 and float32.
_LOOSE = 0.3  # The relative error allowed to the linear solve far from the optimum,
_TIGHT = 1e-4, 1e-3  # and near it. More steps gain digits more cheaply than a tighter solve.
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
# But a row that pulls and has no curvature overshoots by its gain, which is about 1 / (n · lam).
# So beyond this gain such rows stay damped until a step has been long.
_CURVED = 0.4
_GENTLE_GAIN = 30
_FLAT_SLOPE = 0.1  # The line search ends at this share of its first slope: Wolfe's condition.
_NEAR = 1e3  # A candidate is certified once its gap may be within this factor of the wanted one.


class _State(NamedTuple):
    coef: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    merit: Float[Array, ""]  # The objective. A step reads it as the size that `Goal` describes.
    damping: Float[Array, ""]  # The share of the curvature that is the square loss's.
    forcing: Float[Array, ""]  # The accuracy of the next linear solve.
    is_trusted: Bool[Array, ""]  # Whether the last step was long.
    weights: Float[Array, "d m"] | None
    system: System | None  # The last, if it may serve the derivative.


class Newton(LinearSolver):
    """Damped semismooth Newton: for smooth losses.

    Args:
        rank: The rank of the preconditioner for a dense or matrix-free Gram. A larger one takes
            more memory and fewer products. The default follows the shapes.
        direct: Whether to solve each step by a Cholesky factorisation, whatever the size.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> loss, solver = jk.losses.Square(), jk.solvers.Newton()
        >>> print(f"{jk.solve(gram, y, loss, 0.01, solver=solver).objective:.3f}")
        0.011
    """

    rank: int | None = eqx.field(static=True, default=None)
    direct: bool = eqx.field(static=True, default=False)
    max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 8

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        return None if problem.smooth or problem._may_be_smooth else "needs a smooth loss"

    def init(self, problem: Problem, prepared: Form, start: Iterate | None) -> _State:
        zero = jnp.zeros_like(problem.target)
        one = jnp.ones_like(problem.lam)
        weights = self._blank_primal(problem, prepared)
        system = None
        if prepared.is_factorised and weights is None and has_one_curvature(problem):
            flat = Diagonal(zero[:, :1])
            system = zeros_as(lambda: make_system(problem, prepared, flat).detached())
        # A row's own force moves its prediction by this many times the loss's slope.
        gain = totals(maxima=[problem.coef(problem.quadratic.diagonal())])[0]
        numbers = one, one, _LOOSE * one, gain < _GENTLE_GAIN
        state = _State(zero, problem.zero_intercept, zero, *numbers, weights, system)
        if start is None:  # Full damping makes the first step the ridge solution.
            return state
        coef = balanced(problem, start.coef)
        damping = _WARM_DAMPING * one
        if start.extra is not None and start.extra.shape == ():
            damping = jnp.where(start.extra > 0, start.extra, damping)
        damping = jnp.where(jnp.any(coef != 0), damping, 1)
        if weights is not None:
            weights = features_of(problem.quadratic).project(coef)
        state = state._replace(
            coef=coef,
            intercept=start.intercept,
            damping=damping,
            is_trusted=state.is_trusted | (damping < 1),
            weights=weights,
        )
        return _with_fitted(problem, state)

    def step(
        self, problem: Problem, prepared: Form, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        tol = _GAP_SHARE * ratio(goal.wanted, jnp.abs(goal.objective))
        size = jnp.minimum(jnp.abs(state.merit), jnp.abs(goal.objective))
        # Lanes in lockstep have one count, and `vmap` would otherwise run both branches.
        moved = cond(
            largest_in_batch(goal.count) > 0,
            lambda: _newton_step(problem, prepared, state._replace(merit=size), tol),
            lambda: state,
        )
        if prepared.in_weights or (prepared.is_factorised and problem.loss.has_cheap_prox):
            return _candidate(problem, moved)
        return _candidate_if_promising(problem, moved, goal)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return Iterate(problem.dual(state.coef), state.coef, state.intercept, state.damping)

    def _last_system(self, state: _State) -> System | None:
        return state.system

    def _blank_extra(self, problem: Problem) -> Array:
        return jnp.zeros_like(problem.lam)


def _residual(problem: Problem, state: _State) -> Columns:
    """A formula subtracts the residual from its anchor, which rounds a tiny one to zero.

    There |r|^1.5 would seem flat, although its curvature is infinite. So such a residual becomes
    the least that the formula can see, on the side of the row's coefficient.
    """
    residual = problem.residual(state.fitted, state.intercept)
    if not problem._may_be_smooth:
        return residual
    least = eps(residual) * (jnp.abs(problem.loss.target(problem.labels)) + jnp.abs(state.fitted))
    return jnp.where(jnp.abs(residual) < least, jnp.sign(state.coef) * least, residual)


def _feasible_point(problem: Problem, state: _State) -> DualPoint:
    """The loss's gradient is a feasible dual point too.

    But it has the residual's rounding error, which G / lam would magnify. So take the current dual,
    with exact zeros where the loss is flat, and make it feasible.
    """
    residual = _residual(problem, state)
    gradient = problem.gradient(residual)
    sparse = jnp.where(gradient == 0, 0, problem.dual(state.coef))
    if problem.loss._is_a_formula and problem.mask is not None:  # Its anchor may have a slope.
        sparse = jnp.where(problem.mask, sparse, gradient)
    return feasible_point(problem, sparse, residual)


def _candidate_if_promising(
    problem: Problem, state: _State, goal: Goal
) -> tuple[_State, Candidate]:
    """For a Gram whose products, or a loss whose prox, would be much of a step's cost."""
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
    point = _feasible_point(problem, state)
    losses = problem.terms.losses(problem.residual(state.fitted, state.intercept))
    if state.weights is None:
        candidate = make_candidate(problem, point, state.intercept)
        products = state.coef * state.fitted
        by_term = products.ravel() if problem.terms.elementwise else jnp.sum(products, 1)
        risk, norm = totals(problem.terms.weighted(losses), by_term)
    else:
        (risk,) = problem.terms.totals(losses)
        norm = constant_dot(state.weights, state.weights)
        parts = point.dual, point.witness, state.intercept, state.fitted, norm / 2
        candidate = Candidate(*parts, primal=state.weights)
    merit = risk + problem.lam * norm / 2
    return state._replace(merit=merit), candidate._replace(merit=merit)


def _with_fitted(problem: Problem, state: _State) -> _State:
    if state.weights is None:
        return state._replace(fitted=problem.fitted(state.coef))
    return state._replace(fitted=features_of(problem.quadratic).expand(state.weights))


def _direction(
    problem: Problem, system: System, state: _State, gradient: Columns, tolerance: LinearTolerance
) -> LinearSolution:
    wanted = problem.coef(gradient)
    if state.weights is None:
        right = RightHandSide(wanted - state.coef, total=-problem.span.sums(state.coef))
        return system.solve(right, tolerance)
    found = system.solve(RightHandSide(wanted, r=-state.weights), tolerance)
    return found._replace(coef=found.coef - state.coef)


def _slope(
    problem: Problem, state: _State, step: LinearSolution, t: Scalar, gradient: Columns
) -> Array:
    """Of the objective over lam, at t along the `step`, where the loss has that `gradient`."""
    wanted = problem.coef(gradient)
    if state.weights is None or step.weights is None:
        return totals((state.coef + t * step.coef - wanted) * step.fitted)[0]
    of_penalty = constant_dot(state.weights + t * step.weights, step.weights)
    return of_penalty - constant_dot(wanted, step.fitted)


def _damped(
    problem: Problem,
    form: Form,
    state: _State,
    residual: Columns,
    gradient: Columns,
    hessian: Product,
) -> Product:
    """The Hessian, mixed with a curvature under which a step cannot overshoot."""
    damping = state.damping
    safe = local_smoothness(problem, residual)
    if form.takes_any_curvature and problem.elementwise:
        # Then take the least that is safe. For Huber's loss that is the secant's, as in iteratively
        # reweighted least squares.
        curvature = hessian(jnp.ones_like(residual))
        if form.is_exact:
            present, most = totals(problem.mass * curvature, problem.mass * safe, axis=0)
            least = by_precision(damping, *_LEAST_DAMPING)
            is_safe = (present >= _CURVED * most) & (state.is_trusted | (gradient == 0))
            damping = jnp.where(is_safe, least, damping)
        secant = ratio(gradient, residual)
        safe = jnp.where(secant > 0, jnp.clip(secant, curvature, safe), safe)
    # A factor reads such a curvature as a Laplacian, in which a multiple of the identity is lost.
    is_centred = form.is_factorised and problem.loss.shift_invariant

    def product(u: Columns) -> Columns:
        moved = u - jnp.mean(u, 1, keepdims=True) if is_centred else u
        return (1 - damping) * hessian(u) + damping * safe * moved

    return product


def _newton_step(problem: Problem, form: Form, state: _State, tol: Array) -> _State:
    residual = _residual(problem, state)
    gradient, hessian = linearize(problem, residual)
    damping = state.damping
    damped = _damped(problem, form, state, residual, gradient, hessian)
    system = make_system(problem, form, curvature_of(problem, damped))
    objective = state.merit / problem.lam
    allowed = LinearTolerance(state.forcing, is_refined=True, tol=tol, objective=objective)
    step = _direction(problem, system, state, gradient, allowed)
    decrement = -_slope(problem, state, step, 0, gradient)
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
        moved = problem.gradient(residual - t * problem.observed(step.fitted))
        value = _slope(problem, state, step, t, moved)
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
    coef, intercept, weights = jax.tree.map(
        lambda x, move: x + t * move,
        (state.coef, state.intercept, state.weights),
        (step.coef, step.intercept, step.weights),
    )
    last = None if state.system is None else system.detached()
    moved = _State(
        coef, intercept, state.fitted, state.merit, damping, forcing, t > _LONG_STEP, weights, last
    )
    return _with_fitted(problem, moved)
