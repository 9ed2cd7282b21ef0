"""Ridge regression: one linear solve, and iterative refinement if its gap asks for that.

The square loss has the curvature H = mass / lam everywhere, so Newton's system is the same at every
point, and a step needs no safeguard.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, LinearTolerance, RightHandSide, System
from jaxkern._linear.weights import features_of
from jaxkern._numerics.arrays import Columns, by_precision, ratio
from jaxkern._numerics.reductions import constant_dot, every
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, balanced, feasible_point, make_candidate
from jaxkern._problem.hessian import curvature_of
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond, largest_in_batch
from jaxkern.solvers._base import Iterate, LinearSolver, make_system

# The relative error that an iterative solve may leave, in float64 and float32. The gap falls as the
# square of this.
_ERROR = 1e-5, 1e-3
_GAP_SHARE = 0.7  # Of the wanted gap, at which a linear solve stops. Its own estimate drifts.


class _State(NamedTuple):
    dual: Columns
    coef: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    weights: Float[Array, "d m"] | None
    system: System | None  # If its form `is_factorised`.


class Ridge(LinearSolver):
    """The default for the square loss. With a factorised form, its first candidate is solved."""

    rank: int | None = eqx.field(static=True, default=None)  # These two are `Newton`'s.
    direct: bool = eqx.field(static=True, default=False)
    max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 4

    def init(self, problem: Problem, prepared: Form, start: Iterate | None) -> _State:
        system = _system(problem, prepared).detached() if prepared.is_factorised else None
        zero = jnp.zeros_like(problem.target)
        if start is None or prepared.is_factorised:
            weights = self._blank_primal(problem, prepared)
            return _State(zero, zero, problem.zero_intercept, zero, weights, system)
        dual = problem.dual(balanced(problem, start.coef))
        coef = problem.coef(dual)
        return _State(dual, coef, start.intercept, problem.fitted(coef), None, None)

    def step(
        self, problem: Problem, prepared: Form, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        if state.system is not None:
            system = state.system.on(problem.quadratic, problem._unpenalised)
            error = by_precision(state.coef, *_ERROR)
            state = _moved(
                problem, prepared, system, state, LinearTolerance(error, is_refined=True)
            )
        else:
            state = cond(
                largest_in_batch(goal.count) > 0,
                lambda: _iterated(problem, prepared, state, goal),
                lambda: state,
            )
        if not prepared.keeps_zeros:  # The state's coefficients are then not those of any dual.
            residual = problem.residual(state.fitted, state.intercept)
            point = feasible_point(problem, state.dual, residual)
            return state, make_candidate(problem, point, state.intercept)
        pair = (state.coef, state.fitted) if state.weights is None else (state.weights,) * 2
        parts = state.dual, state.dual, state.intercept, state.fitted, constant_dot(*pair) / 2
        return state, Candidate(*parts, primal=state.weights)

    def _last_system(self, state: _State) -> System | None:
        return state.system


def _system(problem: Problem, form: Form) -> System:
    return make_system(problem, form, curvature_of(problem, lambda u: u))


def _iterated(problem: Problem, form: Form, state: _State, goal: Goal) -> _State:
    tolerance = LinearTolerance(
        by_precision(state.coef, *_ERROR),
        is_refined=True,
        tol=_GAP_SHARE * ratio(goal.wanted, jnp.abs(goal.objective)),
        objective=jnp.where(every([state.coef == 0]), 0, goal.objective / problem.lam),
    )
    return _moved(problem, form, _system(problem, form), state, tolerance)


def _moved(
    problem: Problem, form: Form, system: System, state: _State, tolerance: LinearTolerance
) -> _State:
    residual = problem.residual(state.fitted, state.intercept)
    if state.weights is not None:
        # The dual is the residual after the move, which is optimal up to its own rounding even if
        # the move is too small for the weights to hold.
        found = system.solve(RightHandSide(c=residual, r=-state.weights), tolerance)
        assert found.weights is not None
        dual = problem.observed(found.misfit)
        weights = state.weights + found.weights
        fitted = features_of(problem.quadratic).expand(weights)
        intercept = state.intercept + found.intercept
        return _State(dual, problem.coef(dual), intercept, fitted, weights, state.system)
    excess = (
        problem.coef(residual - state.dual)
        if form.keeps_zeros
        else problem.coef(residual) - state.coef
    )
    found = system.solve(RightHandSide(excess, total=-problem.span.sums(state.coef)), tolerance)
    dual = state.dual + problem.dual(found.coef)
    coef = problem.coef(dual) if form.keeps_zeros else state.coef + found.coef
    intercept = state.intercept + found.intercept
    return _State(dual, coef, intercept, problem.fitted(coef), None, state.system)
