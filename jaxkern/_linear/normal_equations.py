"""The Hessian of ridge regression in the weights of explicit features, and solves with it.

Its Cholesky factorisation is blind to the scale of each feature. It is exact up to rounding while
the columns, scaled alike, have a condition number below 1 / √eps. Beyond that it is still a good
preconditioner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.cholesky import Cholesky
from jaxkern._numerics.arrays import Columns, by_precision, eps, pseudorandom, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.problem import Problem
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern.grams._base import LowRank

Unknowns = Float[Array, "d+1 m"]  # The weights, and in the last row the intercept.

# Of `conjugate_gradients`, on the relative error in the Hessian's norm before its last step.
_TOLERANCE = 1e-10, 1e-5  # In float64 and float32.
_FAILED = 1e-2  # A larger error gives NaN.
_MOST_STEPS = 200


def features_of(problem: Problem) -> LowRank:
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

    def prediction_noise(self, problem: Problem, point: Candidate) -> Float[Array, " m"]:
        """The typical rounding error of a prediction at a new point of the features' sizes.

        The solve turns the noise of the gradient into an error of the weights. That is large along
        any direction in which the features are dependent, and `lam` is too small to decide.
        """
        assert point.primal is not None
        noise = self.gradient_noise(problem, point.dual)
        signs = jnp.sign(pseudorandom(noise.size, noise.dtype) - 0.5).reshape(noise.shape)
        error = self.solve(jnp.pad(signs * noise, ((0, 1), (0, 0))))[:-1]
        terms = self.sizes.T * (jnp.abs(error) + eps(error) * jnp.abs(point.primal))
        return jnp.linalg.norm(terms, axis=0)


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


def ridge_masses(problem: Problem) -> Float[Array, "n #m"]:
    """The square loss's mass, in one column if they are all alike."""
    return problem.mass[:, :1] if problem.mask is None else problem.mass


@compiled
def factorised(problem: Problem, masses: Float[Array, "n #m"]) -> NormalEquations:
    """The moments do not depend on `lam`, so a `vmap` over it makes them once."""
    features = features_of(problem)

    def of_column(mass: Float[Array, " n"]) -> tuple[Array, Array, Array]:
        total = jnp.sum(mass) * problem.intercept
        moment, first = features._moments(mass)
        return moment, ratio(first, total), total

    return lane_by_lane(_normal_equations, *_map(of_column, masses.T), problem.lam)


class _Loop(NamedTuple):
    count: Count
    found: Unknowns
    residual: Unknowns
    direction: Unknowns
    energy: Float[Array, " m"]  # The last residual, squared under the preconditioner.
    first_energy: Float[Array, " m"]


def conjugate_gradients(
    equations: NormalEquations, hessian: Callable[[Unknowns], Unknowns], right: Unknowns
) -> Unknowns:
    """The inverse of `hessian` at `right`, for each column by itself."""

    def advance(s: _Loop) -> _Loop:
        scaled = lane_by_lane(NormalEquations.solve, equations, s.residual)
        (energy,) = totals(scaled * s.residual, axis=0)
        direction = scaled + ratio(energy, s.energy) * s.direction
        image = hessian(direction)
        length = ratio(energy, *totals(direction * image, axis=0))
        return _Loop(
            count=s.count + 1,
            found=s.found + length * direction,
            residual=s.residual - length * image,
            direction=direction,
            energy=energy,
            first_energy=jnp.where(s.count == 0, energy, s.first_energy),
        )

    def unfinished(s: _Loop) -> Array:
        is_large = s.energy > by_precision(right, *_TOLERANCE) ** 2 * s.first_energy
        return (s.count == 0) | ((s.count < _MOST_STEPS) & jnp.any(is_large))

    # The solve is linear, so work at unit size, where squares neither overflow nor vanish.
    (size,) = totals(maxima=[jnp.abs(right)], axis=0)
    zero = jnp.zeros_like(right)
    first = _Loop(0, zero, ratio(right, size), zero, zero[0], zero[0])
    s = while_loop(unfinished, advance, varying_like(first, right, equations))
    return jnp.where(s.energy <= _FAILED**2 * s.first_energy, size, jnp.nan) * s.found
