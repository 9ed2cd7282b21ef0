"""Accelerated proximal gradient on the dual."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._arrays import dot, eps, probe, ratio
from jaxkern._linear.system import Accuracy, Factorization, Right
from jaxkern.grams._base import Columns
from jaxkern.solvers._certificate import Candidate, offer, proximal_step
from jaxkern.solvers._driver import (
    Goal,
    Iterate,
    Solver,
    dual_iterate,
    origin,
    standard_factorization,
)
from jaxkern.solvers._problem import Intercept, Problem


class _State(NamedTuple):
    dual: Columns
    fitted: Columns
    last_dual: Columns
    last_fitted: Columns
    intercept: Intercept
    age: Float[Array, ""]  # Steps since the last restart.
    lipschitz: Float[Array, ""]


def lipschitz_constant(problem: Problem) -> Float[Array, ""]:
    """The norm of the map from the dual to the fitted values, by power iteration."""
    root = jnp.sqrt(problem.mass / problem.lam)

    def advance(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v = root * problem.gram.apply(root * carry[0])
        norm = jnp.sqrt(dot(v, v))
        return ratio(v, norm), norm

    v = probe(root.size, root.dtype).reshape(root.shape) - 0.4
    norm = jax.lax.fori_loop(0, 20, advance, (v, jnp.zeros_like(problem.lam)))[1]
    return jnp.where(norm > 0, 1.05 * norm, 1)


class APGD(Solver):
    """Accelerated proximal gradient on the dual, as in Lambert et al. It fits every loss.

    Args:
        restart: Drop the momentum when it points uphill.
        backtracking: Search for a step longer than the Lipschitz constant guarantees.
        ridge_start: Without `init`, start a smooth loss from the solution for the square loss,
            which for curves solves a Sylvester equation.
    """

    restart: bool = eqx.field(static=True, default=True)
    backtracking: bool = eqx.field(static=True, default=False)
    ridge_start: bool = eqx.field(static=True, default=True)
    _max_steps: ClassVar[int] = 200_000
    _patience: ClassVar[int] = 2_000

    def _objection(self, problem: Problem) -> str | None:
        return None if problem.gram.is_quadratic else "needs the ridge penalty"

    def _factorize(self, problem: Problem) -> Factorization | None:
        return standard_factorization(problem) if problem.smooth and self.ridge_start else None

    def _init(
        self, problem: Problem, factor: Factorization | None, start: Iterate | None
    ) -> _State:
        if start is None and factor is not None:
            solve = factor.system(
                problem.quadratic, problem.curvature(lambda u: u), problem.intercept
            )
            ridge = solve(
                Right(c=problem.observed(problem.target)), Accuracy(eps(problem.lam) ** 0.6)
            )
            start = dual_iterate(problem, problem.dual(ridge.coef), ridge.intercept)
        start = origin(problem) if start is None else start
        dual, fitted = start.dual, problem.gram.apply(problem.coef(start.dual))
        age = jnp.zeros_like(problem.lam)
        return _State(dual, fitted, dual, fitted, start.intercept, age, lipschitz_constant(problem))

    def _step(
        self, problem: Problem, factor: Factorization | None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        momentum = jnp.maximum(state.age - 1, 0) / (state.age + 2)
        ahead = state.dual + momentum * (state.dual - state.last_dual)
        fitted = state.fitted + momentum * (state.fitted - state.last_fitted)
        residual, mass = problem.residual(fitted, state.intercept), problem.mass

        def attempt(lipschitz: Array) -> Candidate:
            point = proximal_step(problem, ahead, residual, 1 / lipschitz)
            return offer(problem, point, state.intercept + point.shift)

        def too_long(carry: tuple[Array, Array, Candidate]) -> Array:
            count, lipschitz, candidate = carry
            move = candidate.point.dual - ahead
            noise = 8 * eps(move) * jnp.abs(fitted)
            excess = move * (candidate.fitted - fitted - lipschitz * move) - jnp.abs(move) * noise
            return (count < 60) & (dot(mass, excess) > 0)

        lipschitz = 0.95 * state.lipschitz if self.backtracking else state.lipschitz
        candidate = attempt(lipschitz)
        if self.backtracking:
            _, lipschitz, candidate = jax.lax.while_loop(
                too_long,
                lambda carry: (carry[0] + 1, 2 * carry[1], attempt(2 * carry[1])),
                (jnp.zeros((), jnp.int32), lipschitz, candidate),
            )
        dual, age = candidate.point.dual, state.age + 1
        if self.restart:
            age = jnp.where(dot(mass * (ahead - dual), dual - state.dual) > 0, 0, age)
        new = _State(
            dual, candidate.fitted, state.dual, state.fitted, candidate.intercept, age, lipschitz
        )
        return new, candidate

    def _iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
