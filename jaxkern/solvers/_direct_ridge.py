"""Ridge regression on a stored Gram, by one factorisation.

The square loss has the curvature H = mass / lam everywhere, so Newton's system is the same at every
point, and its first solution is the optimum but for rounding. That solution is the first candidate.
Only if its gap is too large do steps follow, which are iterative refinement.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jaxkern._linear.direct import DirectSystem
from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.reductions import constant_dot
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.problem import Problem
from jaxkern.solvers._base import Goal, Iterate, Solver


class _State(NamedTuple):
    dual: Columns
    intercept: Intercept
    fitted: Columns  # Without the intercept.
    system: DirectSystem


class DirectRidge(Solver):
    """The default for the square loss where all columns have the same mass."""

    max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 4
    takes_covariates: ClassVar[bool] = True

    def init(self, problem: Problem, prepared: Any, start: Iterate | None) -> _State:
        entries = problem.mass[:, :1] / problem.lam
        system = DirectSystem.of(problem.quadratic.inputs.dense(), entries, problem._unpenalised)
        if start is None:
            zero = jnp.zeros_like(problem.target)
            return _State(zero, problem.zero_intercept, zero, system)
        return _State(start.dual, start.intercept, problem.fitted(problem.coef(start.dual)), system)

    def step(
        self, problem: Problem, prepared: Any, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        excess = problem.coef(problem.residual(state.fitted, state.intercept) - state.dual)
        move, shift = state.system.solve(excess, -problem.span.sums(problem.coef(state.dual)))
        dual = state.dual + problem.dual(move)
        intercept = state.intercept + shift if problem.intercept else state.intercept
        coef = problem.coef(dual)
        fitted = problem.fitted(coef)
        penalty = constant_dot(coef, fitted) / 2
        candidate = Candidate(dual, dual, intercept, fitted, penalty)
        return _State(dual, intercept, fitted, state.system), candidate

    def _is_direct(self, problem: Problem, prepared: Any) -> bool:
        return True

    def _last_system(self, state: _State) -> DirectSystem:
        return state.system._replace(exists=jnp.array(True))  # A constant, which XLA can fold.
