"""Proximal gradient on the dual with a line search, for any regularizer."""

import math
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

_ROUNDINGS = 1e4  # Of the penalty, below which a difference of its values says nothing.
_LEAST_SHARE = 1e-60  # Of its first step, at which a search gives up.


class _State(NamedTuple):
    dual: Columns
    fitted: Columns
    penalty: Float[Array, ""]
    intercept: Intercept
    step: Float[Array, ""]


class _Search(NamedTuple):
    count: Count
    step: Float[Array, ""]
    candidate: Any


class DualGradient(Solver):
    """Algorithms 2.1 and 3.3 of Salzo, Suykens and Rosasco. It fits every loss and regularizer.

    The loss's conjugate is always in the prox, which for the square loss only rescales the step.
    An overflow fails the search's test.

    Args:
        shrink: The factor by which the search shortens the step.
        grow: The factor by which the step is lengthened before each search.
        delta: That of the paper's test of the value, between 0 and 1: a smaller one asks for more
            of the decrease that the slope promises. The default tests the change of the gradient.
            The paper's search starts far too long each time, as `DualGradient(0.9, 20, 0.3)` does,
            which takes fewer steps and more products.
    """

    shrink: float = eqx.field(static=True, default=0.5)
    grow: float = eqx.field(static=True, default=1.5)
    delta: float | None = eqx.field(static=True, default=None)
    max_steps: ClassVar[int] = 200_000
    patience: ClassVar[int] = 1_000
    takes_covariates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not (0 < self.shrink < 1 <= self.grow and (self.delta is None or 0 < self.delta < 1)):
            raise ValueError("`DualGradient` needs 0 < shrink < 1 <= grow, and 0 < delta < 1.")

    def init(self, problem: Problem, prepared: None, start: Iterate | None) -> _State:
        start = origin(problem) if start is None else start
        fitted, penalty = problem.evaluate(problem.coef(start.dual))
        return _State(start.dual, fitted, penalty, start.intercept, jnp.ones_like(problem.lam))

    def step(
        self, problem: Problem, prepared: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        residual = problem.residual(state.fitted, state.intercept)
        mass = problem.mass
        most = math.ceil(math.log(_LEAST_SHARE) / math.log(self.shrink))

        def attempt(search: _Search) -> _Search:
            step = search.step * jnp.where(search.count > 0, self.shrink, self.grow)
            candidate = propose(problem, state.dual, residual, step, state.intercept)
            return _Search(search.count + 1, step, candidate)

        def too_long(search: _Search) -> Array:
            count, step, candidate = search
            move = candidate.dual - state.dual
            noise = 8 * eps(move) * jnp.abs(state.fitted * move)
            change = candidate.fitted - state.fitted
            excess = constant_dot(mass, move * change - noise)
            if self.delta is not None:  # The smooth term's height above its tangent.
                penalties = problem.lam * jnp.stack([candidate.penalty, state.penalty])
                height = constant_dot(mass, candidate.dual * change) - penalties[0] + penalties[1]
                # Once that is lost to rounding, the term is as good as quadratic along the step.
                is_lost = jnp.abs(height) <= _ROUNDINGS * eps(move) * penalties[1]
                excess = jnp.where(is_lost, excess / 2, height) / self.delta
            is_short = excess <= constant_dot(mass, move * move / step)
            return (count == 0) | ((count < most) & ~is_short)

        start = _Search(0, jnp.minimum(state.step, 1 / eps(mass)), None)
        blank = zeros_as(lambda: attempt(start).candidate)
        _, step, found = while_loop(too_long, attempt, start._replace(candidate=blank))
        return _State(found.dual, found.fitted, found.penalty, found.intercept, step), found

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
