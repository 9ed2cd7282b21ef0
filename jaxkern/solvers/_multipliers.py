"""The method of multipliers with semismooth Newton steps, for any mixture of losses and bounds.

Each term with a kink or a bound gives way to its augmented Lagrangian, which has the slope

    prox of σ · loss* at (α + σ · residual),

for the last multipliers α and a stiffness σ. Newton's method minimises it. Its slope then becomes
the next α, and σ may grow. See Li, Sun and Toh, "A highly efficient semismooth Newton augmented
Lagrangian method for solving Lasso problems".
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._numerics.roots import Probe, find_root
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import (
    Candidate,
    feasible_point,
    fitted_noise,
    make_candidate_if,
    relative_violation,
)
from jaxkern._problem.hessian import curvature_of, local_smoothness, mean_secant
from jaxkern._problem.problem import Problem
from jaxkern._results.status import Cause
from jaxkern._runtime.loops import Count, cond
from jaxkern._runtime.trees import select
from jaxkern.solvers._base import Iterate, LinearSolver, make_system, origin

_GROWTH = 10  # Of the stiffness after each round, and again after a round of one step.
# A term's *gain* is its curvature beside the penalty's. Beyond this one, in float64 and float32, a
# factorisation keeps no digit of the latter.
_MOST_GAIN = 1e13, 1e5
_WARM = 100  # The first stiffness after a start, over that from none.
_INEXACT = 1e-2  # A round ends once its error is this share of the multipliers' move, both squared.
# A round that takes the squared violations below this share keeps its stiffness. More would only
# magnify their rounding, until that decides which bounds are active.
_FAST = 1e-2
_LONGEST_ROUND = 30
_LAST_ROUNDS = 4  # At the largest stiffness, each of which still counts as progress.
_LEAST_DAMPING = 1e-12
_FLAT_SLOPE = 0.01  # The line search ends at this share of its first slope.


class _State(NamedTuple):
    coef: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    multipliers: Columns
    stiffness: Columns
    damping: Float[Array, ""]  # The share of the curvature that is the secant's.
    steps: Count  # Of this round.
    last_rounds: Count
    useful_steps: Float[Array, ""]
    last_move: Float[Array, ""]


class Multipliers(LinearSolver):
    """The default for blocks of observations that `Newton` cannot take."""

    max_steps: ClassVar[int] = 1000
    patience: ClassVar[int] = 3

    def init(self, problem: Problem, prepared: Form, start: Iterate | None) -> _State:
        start = origin(problem) if start is None else start
        coef = problem.coef(start.dual)
        one = jnp.ones_like(problem.lam)
        is_warm = jnp.any(coef != 0)
        stiffness = jnp.maximum(mean_secant(problem), _unit_gain(problem)) * jnp.where(
            is_warm, _WARM, 1
        )
        stiffness = jnp.minimum(stiffness, _stiffest(problem))
        numbers = jnp.where(is_warm, 1e-3, one), 0, 0, 0 * one, 0 * one
        return _State(coef, start.intercept, problem.fitted(coef), start.dual, stiffness, *numbers)

    def step(
        self, problem: Problem, prepared: Form, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        state = cond(goal.count > 0, lambda: _newton_step(problem, prepared, state), lambda: state)
        residual = problem.residual(state.fitted, state.intercept)
        slopes = _slopes(problem, state, residual)
        # The slopes have the residual's rounding error times σ, and the coefficients do not.
        # So a term loses its multiplier only if it is flat on both sides of that error.
        noise = fitted_noise(problem, state.coef, state.fitted)
        below, above = (_slopes(problem, state, residual + k * noise) for k in (-1, 1))
        dual = jnp.where((below == 0) & (above == 0), 0, problem.dual(state.coef))
        error, move = _distances(problem, state, residual, slopes)
        is_done = (error <= _INEXACT * move) | (state.steps >= _LONGEST_ROUND)
        is_useful = (jnp.maximum(error, move) > 0) & (state.last_rounds < _LAST_ROUNDS)
        state = state._replace(useful_steps=state.useful_steps + is_useful)
        candidate = make_candidate_if(
            goal.must_certify | is_done,
            problem,
            lambda: feasible_point(problem, dual, residual),
            state.intercept,
            -state.useful_steps,
        )
        stiffest = _stiffest(problem)
        growth = jnp.where(state.steps > 1, _GROWTH, _GROWTH**2)
        move /= jnp.mean(state.stiffness / stiffest)  # As a squared residual, up to a constant.
        growth = jnp.where(move <= _FAST * state.last_move, 1, growth)
        following = state._replace(
            multipliers=dual,
            stiffness=jnp.minimum(growth * state.stiffness, stiffest),
            steps=0 * state.steps,
            last_move=move,
            last_rounds=state.last_rounds
            + jnp.all((state.stiffness == stiffest) | (problem.mass == 0)),
        )
        return select(is_done & (goal.count > 0), following, state), candidate

    def _cause(self, problem: Problem, state: _State, cause: Array) -> Array:
        """At the largest gain, what is left of a violation is beyond the reach of any function."""
        violations = problem.terms.violations(problem.residual(state.fitted, state.intercept))
        if violations is None:
            return cause
        is_left = relative_violation(problem, violations, state.fitted) > eps(violations) ** 0.4
        is_infeasible = (cause == Cause.STALLED) & (state.last_rounds >= _LAST_ROUNDS) & is_left
        return jnp.where(is_infeasible, Cause.INFEASIBLE, cause)


def _unit_gain(problem: Problem) -> Columns:
    return problem.steps(problem.quadratic.row_sizes())


def _stiffest(problem: Problem) -> Columns:
    return problem.quadratic.by_precision(problem.lam, *_MOST_GAIN) * _unit_gain(problem)


def _slopes(problem: Problem, state: _State, residual: Columns) -> Columns:
    def of_term(f: Any, r: Array, last: Array, stiffness: Array) -> Array:
        if f._is_smooth:
            return f.gradient(r)
        return f.conjugate().prox(last + stiffness * r, stiffness[0])

    return problem.terms.join(
        problem.terms.map(of_term, residual, state.multipliers, state.stiffness)
    )


def _distances(problem: Problem, state: _State, residual: Columns, slopes: Columns) -> list[Array]:
    """From the slopes to the dual, and to the multipliers: squared, and beyond rounding."""
    is_smooth = problem.terms.map(lambda f, r: jnp.full(r.shape, f._is_smooth), residual)
    curvature = jnp.where(is_smooth, local_smoothness(problem, residual), state.stiffness)
    noise = curvature * fitted_noise(problem, state.coef, state.fitted)
    ends = problem.dual(state.coef), jnp.where(is_smooth, slopes, state.multipliers)
    return totals(
        *(problem.mass * jnp.maximum(jnp.abs(slopes - x) - noise, 0) ** 2 / curvature for x in ends)
    )


def _newton_step(problem: Problem, form: Form, state: _State) -> _State:
    """On a linear piece a Newton step overshoots, so the curvature is mixed with the secant's."""
    residual = problem.residual(state.fitted, state.intercept)
    slopes, hessian = jax.linearize(lambda r: _slopes(problem, state, r), residual)
    rise = slopes - _slopes(problem, state, 0 * residual)
    probe = problem.observed(jnp.where(slopes == 0, 1, slopes))
    secant, along = (
        ratio(problem.terms.integrals(u * image), problem.terms.integrals(u**2))[:, None]
        for u, image in ((residual, rise), (probe, hessian(probe)))
    )
    safe = jnp.maximum(secant, along)

    def damped(u: Columns) -> Columns:
        u = problem.observed(u)
        return (1 - state.damping) * hessian(u) + state.damping * safe * u

    system = make_system(problem, form, curvature_of(problem, damped))
    right = RightHandSide(problem.coef(slopes) - state.coef, total=-problem.span.sums(state.coef))
    step = system.solve(right, LinearTolerance(1e-4, is_refined=True))

    def slope_at(t: Any, slopes: Columns) -> Array:
        return totals((state.coef + t * step.coef - problem.coef(slopes)) * step.fitted)[0]

    fall = -slope_at(0, slopes)
    # A step within the Gram's null space moves only the dual, and its slope is only rounding.
    noise = totals(jnp.abs(step.coef) * fitted_noise(problem, state.coef, state.fitted))[0]

    def probe_at(t: Array) -> Probe:
        value = slope_at(t, _slopes(problem, state, residual - t * problem.observed(step.fitted)))
        return Probe(value, (value + fall) / t, _FLAT_SLOPE * jnp.abs(fall) + noise)

    t, _, is_found = find_root(probe_at, jnp.ones_like(fall), low=0, reach=9, max_steps=40)
    t = jnp.where(fall > 0, jnp.where(is_found, t, jnp.minimum(t, 1)), 1)
    t = jnp.where(jnp.isfinite(fall), t, 0)
    damping = state.damping * jnp.where(t > 0.7, 0.03, jnp.where(t > 0.3, 0.5, 2))
    coef = state.coef + t * step.coef
    return state._replace(
        coef=coef,
        intercept=state.intercept + t * step.intercept,
        fitted=problem.fitted(coef),
        damping=jnp.clip(damping, _LEAST_DAMPING, 1),
        steps=state.steps + 1,
    )
