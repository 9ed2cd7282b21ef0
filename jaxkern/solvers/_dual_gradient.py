"""Proximal gradient on the dual with a line search, for any regularizer."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import Columns, eps
from jaxkern._numerics.reductions import constant_dot
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, propose
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import Count, while_loop, zeros_as
from jaxkern.solvers._base import Iterate, Solver, dual_iterate, origin


class _State(NamedTuple):
    dual: Columns
    fitted: Columns
    intercept: Intercept
    step: Float[Array, ""]


class _Search(NamedTuple):
    count: Count
    step: Float[Array, ""]
    candidate: Any


class DualGradient(Solver):
    """Algorithms 2.1 and 3.3 of Salzo, Suykens and Rosasco. It fits every loss and regularizer.

    The loss's conjugate is always in the prox, which for the square loss only rescales the step.
    The search tests the change of the gradient, which implies their test of the value and stays
    accurate where differences of values are lost to rounding. An overflow fails the test.

    Args:
        shrink: The factor by which the search shortens the step.
        grow: The factor by which the step is lengthened before each search.
    """

    shrink: float = eqx.field(static=True, default=0.5)
    grow: float = eqx.field(static=True, default=1.5)
    max_steps: ClassVar[int] = 200_000
    patience: ClassVar[int] = 1_000
    takes_covariates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not 0 < self.shrink < 1 <= self.grow:
            raise ValueError("`DualGradient` needs 0 < shrink < 1 <= grow.")

    def init(self, problem: Problem, prepared: None, start: Iterate | None) -> _State:
        start = origin(problem) if start is None else start
        fitted = problem.fitted(problem.coef(start.dual))
        return _State(start.dual, fitted, start.intercept, jnp.ones_like(problem.lam))

    def step(
        self, problem: Problem, prepared: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        residual = problem.residual(state.fitted, state.intercept)
        mass = problem.mass

        def attempt(search: _Search) -> _Search:
            step = search.step * jnp.where(search.count > 0, self.shrink, self.grow)
            candidate = propose(problem, state.dual, residual, step, state.intercept)
            return _Search(search.count + 1, step, candidate)

        def too_long(search: _Search) -> Array:
            count, step, candidate = search
            move = candidate.dual - state.dual
            noise = 8 * eps(move) * jnp.abs(state.fitted * move)
            excess = move * (candidate.fitted - state.fitted - move / step) - noise
            return (count == 0) | ((count < 200) & ~(constant_dot(mass, excess) <= 0))

        start = _Search(0, jnp.minimum(state.step, 1 / eps(mass)), None)
        blank = zeros_as(lambda: attempt(start).candidate)
        _, step, found = while_loop(too_long, attempt, start._replace(candidate=blank))
        return _State(found.dual, found.fitted, found.intercept, step), found

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
