"""Proximal gradient on the dual with a line search, for any regularizer."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._arrays import dot, eps
from jaxkern.grams._base import Columns
from jaxkern.solvers._certificate import Candidate, offer, proximal_step
from jaxkern.solvers._driver import Goal, Iterate, Solver, dual_iterate, origin
from jaxkern.solvers._problem import Intercept, Problem


class _State(NamedTuple):
    dual: Columns
    fitted: Columns
    intercept: Intercept
    step: Float[Array, ""]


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
    _max_steps: ClassVar[int] = 200_000
    _patience: ClassVar[int] = 1_000

    def __check_init__(self) -> None:
        if not 0 < self.shrink < 1 <= self.grow:
            raise ValueError("`DualGradient` needs 0 < shrink < 1 <= grow.")

    def _init(self, problem: Problem, factor: None, start: Iterate | None) -> _State:
        start = origin(problem) if start is None else start
        fitted = problem.gram.apply(problem.coef(start.dual))
        return _State(start.dual, fitted, start.intercept, jnp.ones_like(problem.lam))

    def _step(
        self, problem: Problem, factor: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        residual, mass = problem.residual(state.fitted, state.intercept), problem.mass

        def attempt(carry: tuple[Array, Array, Candidate]) -> tuple[Array, Array, Candidate]:
            count, step, _ = carry
            step = step * jnp.where(count > 0, self.shrink, self.grow)
            point = proximal_step(problem, state.dual, residual, step)
            return count + 1, step, offer(problem, point, state.intercept + point.shift)

        def too_long(carry: tuple[Array, Array, Candidate]) -> Array:
            count, step, candidate = carry
            move = candidate.point.dual - state.dual
            noise = 8 * eps(move) * jnp.abs(state.fitted * move)
            excess = move * (candidate.fitted - state.fitted - move / step) - noise
            return (count == 0) | ((count < 200) & ~(dot(mass, excess) <= 0))

        start = jnp.zeros((), jnp.int32), jnp.minimum(state.step, 1 / eps(mass)), None
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, start)[2])
        _, step, found = jax.lax.while_loop(too_long, attempt, (*start[:2], blank))
        return _State(found.point.dual, found.fitted, found.intercept, step), found

    def _iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
