"""The primal-dual active-set method, which corrects a warm start of a piecewise-linear loss.

After a small change of the problem, nearly every term is still on the same kink or linear piece. On
those pieces the optimality condition is linear, so one solve finds the optimum if they are right,
and otherwise shows which terms must move. This is Newton's method on the condition of `kinks.py`:
see Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton
method". A first-order solver gains little from the same start, since it needs as long for each
digit as for the first, and an interior point must start away from the boundary.

Far from the optimum the method may cycle, so it always has a fallback. On one column of a smooth
kernel it does so after changes as small as 1%, and a step costs as much as a whole warm solve by
`WorkingSet`. So it serves only small problems of several classes.
"""

from typing import ClassVar, NamedTuple

from jaxtyping import Array

from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns, ratio
from jaxkern._numerics.reductions import every
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, make_candidate, proximal_step
from jaxkern._problem.kinks import kink_curvature
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import cond
from jaxkern.solvers._base import Iterate, LinearSolver, make_system


class _State(NamedTuple):
    dual: Columns  # It may be infeasible, which is how a term shows that it must leave its kink.
    intercept: Intercept
    fitted: Columns  # Without the intercept.


class ActiveSet(LinearSolver):
    max_steps: ClassVar[int] = 12
    patience: ClassVar[int] = 4

    def init(self, problem: Problem, prepared: Form, start: Iterate | None) -> _State:
        assert start is not None
        # A term on a bound of the dual stays on it when `lam` changes, so the dual is what is kept.
        return _State(start.dual, start.intercept, problem.fitted(problem.coef(start.dual)))

    def step(
        self, problem: Problem, prepared: Form, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        state = cond(goal.count > 0, lambda: _newton_step(problem, prepared, state), lambda: state)
        # This step only makes the dual feasible, and is too short to magnify rounding.
        short = problem.steps(problem.quadratic.sizes(state.dual.shape[1])[0])
        residual = problem.residual(state.fitted, state.intercept)
        point = proximal_step(problem, state.dual, residual, short)
        return state, make_candidate(problem, point, state.intercept)

    def _can_start_from(self, start: Iterate) -> Array:
        """Not from zero, nor from the state of a solver that has yet to finish."""
        is_finished = start.extra is None or every([start.extra == 0])
        return ~every([start.dual == 0]) & is_finished


def _newton_step(problem: Problem, factor: Form, state: _State) -> _State:
    gram = problem.quadratic
    step = problem.steps(gram.row_sizes())
    x = state.dual + step * problem.residual(state.fitted, state.intercept)
    move = problem.coef(problem.dual_prox(x, step) - state.dual)
    inverse_step = ratio(problem.lam, problem.mass * step)
    solve = make_system(problem, factor, kink_curvature(problem, x, step)).solve
    right = RightHandSide(move, inverse_step * move, -problem.span.sums(problem.coef(state.dual)))
    found = solve(right, LinearTolerance(0.0))
    dual = state.dual + problem.dual(found.coef)
    fitted = state.fitted + (found.fitted - problem.span.at_rows(found.intercept))
    return _State(dual, state.intercept + found.intercept, fitted)
