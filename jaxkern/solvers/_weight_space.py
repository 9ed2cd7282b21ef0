"""Ridge regression on explicit features, solved for their weights.

The dual's coefficients are the residuals over n · lam, and the weights are Φᵀ times those. With a
small `lam` or one large feature that sum cancels to nothing: on Longley's data, at a `lam` of
1e-14, terms of 1e20 must add up to a weight of 0.04. The weights themselves are well determined.

So this solver holds them apart from the dual, and makes each candidate of both. With r the residual
of the weights w and the intercept b, the optimum is where

    Φᵀ(mass · r) − lam · w = 0    and    Σ mass · r = 0.

The first step is Newton's on these equations, by one Cholesky factorisation. Later ones remove what
rounding has left. Plain iterative refinement would diverge once the factorised Hessian is off by
more than its least eigenvalue, as it is for dependent features and a small `lam`. So
they are steps of preconditioned conjugate gradients, which always lower the objective. They cost no
further product, and where the factorisation is exact they are those of refinement.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.normal_equations import (
    NormalEquations,
    factorised,
    features_of,
    ridge_masses,
)
from jaxkern._numerics.arrays import Columns, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.problem import Problem
from jaxkern._runtime.trees import stop_gradient
from jaxkern.solvers._base import Goal, Iterate, Solver


class _State(NamedTuple):
    """The next point to offer, and what the step that led to it started from."""

    weights: Float[Array, "d m"]
    intercept: Float[Array, " m"]
    direction: Float[Array, "d m"]
    change: Columns  # Of the fitted values along `direction`.
    descent: Float[Array, "d m"]  # Minus the gradient in the weights.
    energy: Float[Array, " m"]  # That, squared under the preconditioner.


def _mean(problem: Problem, x: Columns) -> Float[Array, " m"]:
    """The part of `x` that the intercept takes."""
    if not problem.intercept:
        return jnp.zeros_like(x[0])
    return ratio(*totals(problem.mass * x, problem.mass, axis=0))


class WeightSpace(Solver):
    """The default for `Square` on few features or Nyström's.

    Every point has the best intercept for its weights, so that its dual is balanced.
    """

    max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 3

    def init(self, problem: Problem, prepared: Any, start: Iterate | None) -> _State:
        zero = self._blank_primal(problem)
        weights = zero if start is None else features_of(problem).project(start.coef)
        return _State(weights, zero[0], zero, jnp.zeros_like(problem.target), zero, zero[0])

    def step(
        self, problem: Problem, prepared: NormalEquations, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        features = features_of(problem)
        weights = state.weights
        fitted = features.expand(weights)
        residual = problem.residual(fitted, state.intercept)
        shift = _mean(problem, residual)
        residual = residual - shift
        intercept = state.intercept + shift

        descent = features.project(problem.mass * residual) - problem.lam * weights
        scaled = prepared.solve(jnp.pad(descent, ((0, 1), (0, 0))))[:-1]
        energy, overlap = totals(scaled * descent, scaled * state.descent, axis=0)
        # Polak and Ribière's weight on the last direction, held between zero and Fletcher and
        # Reeves's. The two differ only by rounding, which then restarts the search.
        share = ratio(jnp.clip(energy - overlap, 0, energy), state.energy)
        direction = scaled + share * state.direction

        newton = features.expand(scaled)
        change = newton + share * state.change
        level = _mean(problem, change)
        fall, size, norms = totals(direction * descent, direction**2, weights**2, axis=0)
        squares = problem.mass * (change - level) ** 2, problem.mass * residual**2
        bend, risks = totals(*squares, axis=0)
        length = ratio(fall, bend + problem.lam * size)
        moved = weights + length * direction, intercept - length * level

        # The dual is the residual after Newton's move, which is optimal up to its own rounding even
        # if the move is too small for the weights to hold. The gap is then what the move gains. The
        # present residual would add the square of the gradient over lam, which is far larger.
        dual = problem.observed(residual - (newton - _mean(problem, newton)))
        penalty, risk = totals(norms / 2, risks / 2)
        objective = risk + problem.lam * penalty
        candidate = Candidate(dual, dual, intercept, fitted, penalty, objective, primal=weights)
        return _State(*moved, direction, change, descent, energy), candidate

    def _factorization(self, problem: Problem, prepared: Any) -> Any:
        problem = stop_gradient(problem)
        return factorised(problem, ridge_masses(problem))

    def _blank_primal(self, problem: Problem) -> Array:
        return jnp.zeros((features_of(problem).width, problem.target.shape[1]), problem.lam.dtype)
