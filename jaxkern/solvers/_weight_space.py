"""Ridge regression on a few explicit features, solved for their weights.

The dual's coefficients are the residuals over n · lam, and the weights are Φᵀ times those. With a
small `lam` or one large feature that sum cancels to nothing: on Longley's data, at a `lam` of
1e-14, terms of 1e20 must add up to a weight of 0.04. The weights themselves are well determined.

So this solver holds them apart from the dual, and makes each candidate of both. With r the residual
of the weights w and the intercept b, the optimum is where

    Φᵀ(mass · r) − lam · w = 0    and    Σ mass · r = 0.

A step is Newton's on these equations, by one Cholesky factorisation. That is blind to the scale of
each feature, and `validate.py` has centred them. Later steps are iterative refinement, which takes
the error down to that of an orthogonal factorisation while the columns, scaled alike, have a
condition number below 1 / √eps.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import Columns, eps, mm, pseudorandom, ratio, stop_gradient, totals
from jaxkern._core.attach import attach, tangent_of
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.compilation import compiled, varying_like
from jaxkern.grams._base import LowRank
from jaxkern.solvers._base import Goal, Iterate, Solver
from jaxkern.solvers._certificate import Candidate
from jaxkern.solvers._linear.cholesky import Cholesky
from jaxkern.solvers._problem import Problem

Unknowns = Float[Array, "d+1 m"]  # The weights, and in the last row the intercept.

_REFINEMENTS = 2  # Of a derivative's solve, which has no gap to stop it.


def _features(problem: Problem) -> LowRank:
    features = problem.quadratic.inputs.as_low_rank()
    assert features is not None
    return features


class NormalEquations(NamedTuple):
    """The factorised Hessian. The first axis is over the columns of `y`, or one for them all."""

    factor: Cholesky  # Of I + (the moment about `mean`) / lam.
    mean: Float[Array, "#m d"]  # Of the features, under the mass; zero without an intercept.
    total: Float[Array, " #m"]  # The mass that holds the intercept; zero without one.
    sizes: Float[Array, "#m d"]  # The root mean square of each feature.
    lam: Float[Array, ""]

    def solve(self, right: Unknowns) -> Unknowns:
        """The inverse Hessian of `right`. An intercept that nothing holds has a Hessian of 1."""

        def of_columns(part: NormalEquations, right: Array) -> Array:
            pull = right[-1]
            weights = part.factor((right[:-1] - part.mean[:, None] * pull) / self.lam)
            intercept = ratio(pull, part.total) - mm(part.mean, weights)
            return jnp.vstack([weights, jnp.where(part.total > 0, intercept, pull)])

        parts = self._replace(lam=None)
        if len(self.total) == 1:
            return of_columns(jax.tree.map(lambda x: x[0], parts), right)
        return jax.lax.map(lambda a: of_columns(a[0], a[1][:, None])[:, 0], (parts, right.T)).T

    def gradient_noise(self, problem: Problem, dual: Columns) -> Float[Array, "d m"]:
        """The rounding error of Φᵀ(mass · dual): by Cauchy-Schwarz, eps times its terms' sizes."""
        (squares,) = totals(problem.mass * dual**2, axis=0)
        return eps(dual) * self.sizes.T * jnp.sqrt(squares)

    def prediction_noise(self, problem: Problem, point: Candidate) -> Float[Array, ""]:
        """The typical rounding error of a prediction at a new point of the features' sizes.

        The solve turns the noise of the gradient into an error of the weights. That is large along
        any direction in which the features are dependent, and `lam` is too small to decide.
        """
        assert point.primal is not None
        noise = self.gradient_noise(problem, point.dual)
        signs = jnp.sign(pseudorandom(noise.size, noise.dtype) - 0.5).reshape(noise.shape)
        error = self.solve(jnp.pad(signs * noise, ((0, 1), (0, 0))))[:-1]
        terms = self.sizes.T * (jnp.abs(error) + eps(error) * jnp.abs(point.primal))
        return jnp.max(jnp.linalg.norm(terms, axis=0))


def _normal_equations(moments: Array, means: Array, masses: Array, lam: Array) -> NormalEquations:
    def of_column(parts: tuple[Array, Array, Array]) -> Cholesky:
        moment, mean, total = parts
        return Cholesky.of((moment - total * mean[:, None] * mean) / lam)

    sizes = jnp.sqrt(jnp.diagonal(moments, axis1=1, axis2=2))
    return NormalEquations(_map(of_column, (moments, means, masses)), means, masses, sizes, lam)


def _map(fn: Any, columns: Any) -> Any:
    """`lax.map`, without a loop for a single column."""
    if len(jax.tree.leaves(columns)[0]) > 1:
        return jax.lax.map(fn, columns)
    return jax.tree.map(lambda x: x[None], fn(jax.tree.map(lambda x: x[0], columns)))


@compiled
def _factorised(problem: Problem) -> NormalEquations:
    """The moments do not depend on `lam`, so a `vmap` over it makes them once."""
    features = _features(problem)

    def of_column(mass: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        total = jnp.sum(mass) * problem.intercept
        moment, first = features._moments(mass)
        return moment, ratio(first, total), total

    masses = problem.mass[:, :1] if problem.mask is None else problem.mass
    return lane_by_lane(_normal_equations, *_map(of_column, masses.T), problem.lam)


def _descent(problem: Problem, unknowns: Unknowns) -> tuple[Unknowns, Columns, Columns]:
    """Minus the objective's gradient, the fitted values and the residual."""
    is_held = problem.intercept & jnp.any(problem.mass > 0, 0)
    weights = unknowns[:-1]
    fitted = _features(problem).expand(weights)
    residual = problem.residual(fitted, is_held * unknowns[-1])
    pull = problem.mass * residual
    on_weights = _features(problem).project(pull) - problem.lam * weights
    on_intercept = jnp.where(is_held, jnp.sum(pull, 0), -unknowns[-1])
    return jnp.vstack([on_weights, on_intercept]), fitted, residual


class WeightSpace(Solver):
    """The default for `Square` on few features or Nyström's. Its state is the next `Unknowns`."""

    max_steps: ClassVar[int] = 200
    patience: ClassVar[int] = 3

    def init(self, problem: Problem, prepared: Any, start: Iterate | None) -> Unknowns:
        if start is None:
            return jnp.vstack([self._blank_primal(problem), jnp.zeros_like(problem.target[0])])
        return jnp.vstack([_features(problem).project(start.coef), start.intercept])

    def step(
        self, problem: Problem, prepared: NormalEquations, state: Unknowns, goal: Goal
    ) -> tuple[Unknowns, Candidate]:
        descent, fitted, residual = _descent(problem, state)
        move = prepared.solve(descent)
        # The dual is the residual after the move, which is optimal up to its own rounding even if
        # the move is too small for the weights to hold. The gap is then just what the move gains.
        # The present residual would add the square of the gradient over lam, which is far larger.
        change = _features(problem).expand(move[:-1]) + problem.intercept * move[-1]
        dual = problem.observed(residual - change)
        weights = state[:-1]
        penalty = jnp.sum(weights**2) / 2
        return state + move, Candidate(dual, dual, state[-1], fitted, penalty, primal=weights)

    def _factorization(self, problem: Problem, prepared: Any) -> Any:
        return _factorised(stop_gradient(problem))

    def _blank_primal(self, problem: Problem) -> Array:
        return jnp.zeros((_features(problem).width, problem.target.shape[1]), problem.lam.dtype)


def differentiable_weights(
    problem: Problem, point: Candidate, equations: NormalEquations
) -> tuple[Array, Array]:
    """The optimal weights and intercept of `point`, as a function of `problem`."""
    assert point.primal is not None
    unknowns = attach(jnp.vstack([point.primal, point.intercept]), (problem, equations), _tangent)
    return unknowns[:-1], unknowns[-1]


def _tangent(args: tuple[Problem, NormalEquations], unknowns: Unknowns, tangents: Any) -> Unknowns:
    """The rule of `_implicit.py` for the equations above, since the dual's would cancel too."""
    problem, equations = args
    equations = stop_gradient(equations)
    change = tangent_of(lambda p: _descent(p, unknowns)[0], problem, tangents[0])

    def hessian(direction: Unknowns) -> Unknowns:
        return -jax.jvp(lambda u: _descent(problem, u)[0], (unknowns,), (direction,))[1]

    def solve(product: Any, right: Unknowns) -> Unknowns:
        found = lane_by_lane(NormalEquations.solve, equations, right)
        for _ in range(_REFINEMENTS):
            found += lane_by_lane(NormalEquations.solve, equations, right - product(found))
        return found

    return jax.lax.custom_linear_solve(
        hessian, varying_like(change, unknowns), solve, symmetric=True
    )
