"""The rule of `_implicit.py` in the weights of explicit features, for a smooth loss of entries.

In the dual the weights are w = Φᵀ coef, so they change by δΦᵀ coef + Φᵀ δcoef. Both parts are of
the size of 1 / lam, and their sum cancels. A derivative in the features is then mostly noise at a
`lam` that still gives good predictions. With ψ the loss's gradient at the residual, the
conditions

    Φᵀ(mass · ψ) − lam · w = 0    and    Σ mass · ψ = 0

have no such parts. Their Jacobian is the Hessian of a ridge regression whose mass is multiplied by
the loss's curvature.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.curvature import linearize
from jaxkern._linear.normal_equations import (
    NormalEquations,
    Unknowns,
    conjugate_gradients,
    factorised,
    features_of,
    ridge_masses,
)
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.problem import Problem
from jaxkern._runtime.attach import attach, differentiate_as, tangent_of
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient
from jaxkern._solve.intercept import middle_intercept
from jaxkern.solvers import _tuning as tuning


def is_better_in_weights(problem: Problem) -> bool:
    """Whether a solution of the dual needs this rule, and can afford it."""
    if not problem.ridge or problem.has_covariates:
        return False
    gram = problem.quadratic
    features = gram.inputs.as_low_rank()
    if features is None or features is not gram.inputs or gram.outputs is not None:
        return False
    if not (problem.smooth and problem.elementwise):
        return False
    # Each column with a curvature of its own needs a moment of its own.
    is_shared = problem.target.shape[1] == 1 or (problem.loss.is_square and problem.mask is None)
    return is_shared or features.width <= tuning.FEW_FEATURES


def differentiable_weights(
    problem: Problem, point: Candidate, equations: NormalEquations | None
) -> tuple[Float[Array, "d m"], Float[Array, " m"]]:
    """The optimal weights and intercept of `point`, as a function of `problem`.

    Without the solver's `equations`, a derivative factorises its own.
    """
    assert point.primal is not None
    args = problem, point, equations
    unknowns = attach(jnp.vstack([point.primal, point.intercept]), args, _tangent)
    return unknowns[:-1], unknowns[-1]


def _descent(problem: Problem, unknowns: Unknowns, point: Candidate, is_held: Array) -> Unknowns:
    """Minus the objective's gradient. An intercept that no curvature holds stays where it is."""
    features = features_of(problem)
    weights = unknowns[:-1]
    intercept = jnp.where(is_held, unknowns[-1], stop_gradient(unknowns[-1]))
    # Rounding the certified values anew could move a residual to where the curvature differs.
    fitted = differentiate_as(point.fitted, lambda f, w: f.expand(w), features, weights)
    gradient = problem.gradient(problem.residual(fitted, intercept))
    # The certified dual is the value of ψ at which these very weights meet the first condition.
    error = jnp.where(problem.mass > 0, stop_gradient(gradient) - point.dual, 0)
    pull = problem.mass * (gradient - error)
    on_weights = features.project(pull) - problem.lam * weights
    return jnp.vstack([on_weights, jnp.where(is_held, jnp.sum(pull, 0), -unknowns[-1])])


def _tangent(args: tuple[Any, ...], unknowns: Unknowns, tangents: Any) -> Unknowns:
    """The change of `unknowns` for the changes `tangents` of `args`."""
    problem = args[0]
    fixed, point, equations = stop_gradient(args)
    features = features_of(fixed)
    if fixed.loss.is_square:
        masses = ridge_masses(fixed)
    else:
        intercept = stop_gradient(unknowns[-1])
        if fixed.intercept:  # A solver may have left it at the end of an interval.
            middle = middle_intercept(fixed, point.dual, point.fitted, intercept)
            unknowns = unknowns.at[-1].add(middle - intercept)
            intercept = middle
        masses = linearize(fixed, fixed.residual(point.fitted, intercept))[1](fixed.mass)
    if equations is None and fixed.loss.is_square:  # Lanes that differ in `lam` share its moment.
        equations = factorised(fixed, masses)
    elif equations is None:
        equations = lane_by_lane(factorised, fixed, masses)
    is_held = equations.total > 0

    def jacobian(direction: Unknowns) -> Unknowns:
        """What `custom_linear_solve` differentiates, for second derivatives."""
        return tangent_of(lambda u: -_descent(problem, u, point, is_held), unknowns, direction)

    def hessian(direction: Unknowns) -> Unknowns:
        """The same product in constants, and finite where the curvature is not."""
        pull = masses * (features.expand(direction[:-1]) + is_held * direction[-1])
        on_weights = features.project(pull) + fixed.lam * direction[:-1]
        return jnp.vstack([on_weights, jnp.where(is_held, jnp.sum(pull, 0), direction[-1])])

    def solve(_: Any, right: Unknowns) -> Unknowns:
        return conjugate_gradients(equations, hessian, right)

    change = tangent_of(lambda p: _descent(p, unknowns, point, is_held), problem, tangents[0])
    change = varying_like(change, unknowns)
    return jax.lax.custom_linear_solve(jacobian, change, solve, symmetric=True)
