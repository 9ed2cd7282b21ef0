"""Accelerated proximal gradient on the dual."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.span import Intercept
from jaxkern._linear.system import Form, LinearTolerance, RightHandSide
from jaxkern._numerics.arrays import Columns, eps, pseudorandom, ratio
from jaxkern._numerics.reductions import constant_dot
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, propose
from jaxkern._problem.hessian import curvature_of
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import Count, fori_loop, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern.solvers._base import Iterate, Solver, dual_iterate, make_system, origin

_POWER_STEPS = 20
_POWER_MARGIN = 1.05  # Power iteration approaches the norm from below.
_RELAX = 0.95  # Backtracking first tries this share of the last constant, so that steps can grow.


class _State(NamedTuple):
    dual: Columns
    fitted: Columns
    last_dual: Columns
    last_fitted: Columns
    intercept: Intercept
    age: Float[Array, ""]  # Steps since the last restart.
    lipschitz: Float[Array, ""]


class _Search(NamedTuple):
    count: Count
    lipschitz: Float[Array, ""]
    candidate: Candidate


def lipschitz_constant(problem: Problem) -> Float[Array, ""]:
    """The norm of the map from the dual to the fitted values, by power iteration."""
    root = jnp.sqrt(problem.mass / problem.lam)

    def advance(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v = root * problem.fitted(root * carry[0])
        norm = jnp.sqrt(constant_dot(v, v))
        return ratio(v, norm), norm

    # Not centred on zero, since the leading eigenvector of most Grams is nearly constant.
    v = pseudorandom(root.size, root.dtype).reshape(root.shape) - 0.4
    norm = fori_loop(
        _POWER_STEPS, advance, varying_like((v, jnp.zeros_like(problem.lam)), problem)
    )[1]
    return jnp.where(norm > 0, _POWER_MARGIN * norm, 1)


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
    max_steps: ClassVar[int] = 200_000
    patience: ClassVar[int] = 2_000
    takes_covariates: ClassVar[bool] = True

    def objection(self, problem: Problem) -> str | None:
        return None if problem.ridge else "needs the ridge penalty"

    def _needs_form(self, problem: Problem) -> bool:
        return problem.smooth and self.ridge_start

    def init(self, problem: Problem, prepared: Form | None, start: Iterate | None) -> _State:
        if start is None and prepared is not None:
            ridge = make_system(problem, prepared, curvature_of(problem, lambda u: u)).solve(
                RightHandSide(c=problem.observed(problem.target)),
                LinearTolerance(eps(problem.lam) ** 0.6),
            )
            start = dual_iterate(problem, problem.dual(ridge.coef), ridge.intercept)
        start = origin(problem) if start is None else start
        dual = start.dual
        fitted = problem.fitted(problem.coef(start.dual))
        age = jnp.zeros_like(problem.lam)
        return _State(dual, fitted, dual, fitted, start.intercept, age, lipschitz_constant(problem))

    def step(
        self, problem: Problem, prepared: Form | None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        momentum = jnp.maximum(state.age - 1, 0) / (state.age + 2)
        ahead = state.dual + momentum * (state.dual - state.last_dual)
        fitted = state.fitted + momentum * (state.fitted - state.last_fitted)
        residual = problem.residual(fitted, state.intercept)
        mass = problem.mass

        def attempt(count: Count, lipschitz: Array) -> _Search:
            candidate = propose(problem, ahead, residual, 1 / lipschitz, state.intercept)
            return _Search(count + 1, lipschitz, candidate)

        def too_long(search: _Search) -> Array:
            """Whether the curvature along the move exceeds `lipschitz` by more than rounding."""
            count, lipschitz, candidate = search
            move = candidate.dual - ahead
            noise = 8 * eps(move) * jnp.abs(fitted)
            excess = move * (candidate.fitted - fitted - lipschitz * move) - jnp.abs(move) * noise
            return (count < 60) & (constant_dot(mass, excess) > 0)

        search = attempt(0, (_RELAX if self.backtracking else 1) * state.lipschitz)
        if self.backtracking:
            search = while_loop(too_long, lambda s: attempt(s.count, 2 * s.lipschitz), search)
        _, lipschitz, candidate = search
        dual = candidate.dual
        age = state.age + 1
        if self.restart:
            age = jnp.where(constant_dot(mass * (ahead - dual), dual - state.dual) > 0, 0, age)
        new = _State(
            dual, candidate.fitted, state.dual, state.fitted, candidate.intercept, age, lipschitz
        )
        return new, candidate

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
