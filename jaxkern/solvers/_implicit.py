"""The one derivative rule: differentiate the optimality condition, not the solver.

The condition is coef = mass · ∇loss(residual) / lam for a smooth loss, and the fixed point of a
proximal step otherwise; with an intercept, also that the columns of coef sum to zero.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._core.arrays import Columns, by_precision, constant, mm, positive_or_one, ratio, totals
from jaxkern._core.attach import attach, tangent_of
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.compilation import varying_like
from jaxkern.solvers._linear.choose import solve_once
from jaxkern.solvers._linear.curvature import (
    Blocks,
    Curvature,
    Diagonal,
    curvature_of,
    largest_curvature,
    linearize,
)
from jaxkern.solvers._linear.system import Accuracy, Factorization, Right
from jaxkern.solvers._problem import Intercept, Problem


class Point(NamedTuple):
    coef: Columns
    intercept: Intercept


def _optimality(problem: Problem, point: Point, step: Array) -> Point:
    coef, intercept = point
    residual = problem.residual(problem.fitted(coef), intercept)
    if problem.smooth:
        dual = problem.gradient(residual)
    else:
        # A row of weight zero has no coefficient from which to read its dual.
        dual = problem.dual_prox(problem.dual(coef) + step * residual, step)
        dual = jnp.where(problem.mass > 0, dual, constant(problem.gradient(residual)))
    balance = jnp.sum(coef, 0) if problem.intercept else intercept
    return Point(coef - problem.coef(dual), balance)


def _kink_curvature(problem: Problem, x: Columns, step: Array) -> Curvature:
    """(I − J)⁻¹ J · step for J, the prox's Jacobian: infinite on a kink, but for a small ridge.

    The ridge picks the dual of least norm where duplicate rows leave it undetermined.
    """
    keep = 1 - 1 / largest_curvature(x, not problem.elementwise)
    jacobian = jax.linearize(lambda x: problem.dual_prox(x, step), x)[1]
    scale = problem.mass * step / problem.lam
    if problem.elementwise:
        slopes = jnp.clip(jacobian(jnp.ones_like(x)), 0, 1)
        return Diagonal(scale * slopes / (1 - keep * slopes))
    units = jnp.eye(x.shape[1], dtype=x.dtype)
    blocks = jax.vmap(lambda unit: jacobian(jnp.broadcast_to(unit, x.shape)), out_axes=2)(units)
    root = jnp.sqrt(scale)
    values, vectors = jnp.linalg.eigh(root[:, :, None] * blocks * ratio(1, root)[:, None])
    values = jnp.where(values > 1 - by_precision(x, 1e-12, 1e-5), 1, jnp.maximum(values, 0))
    vectors = root[:, :, None] * vectors
    return Blocks(mm(vectors * (values / (1 - keep * values))[:, None], vectors.mT))


def _solve_tangent(
    problem: Problem,
    factor: Factorization | None,
    point: Point,
    step: Array,
    residual: Columns,
    right: Point,
    tol: Array,
    transpose: bool,
) -> Point:
    gram = problem._quadratic
    if problem.smooth:
        curvature, kink = curvature_of(problem, linearize(problem, residual)[1]), None
    else:
        curvature = _kink_curvature(problem, problem.dual(point.coef) + step * residual, step)
        kink = ratio(problem.lam, problem.mass * step)
    # The solve is linear, so work at unit size, where squares neither overflow nor vanish.
    size = jnp.maximum(*totals(maxima=(jnp.abs(right.coef), jnp.abs(right.intercept))))
    xi, total = ratio(right.coef, size), ratio(right.intercept, size)
    side = (
        Right(None, xi, total)
        if transpose
        else Right(xi, None if kink is None else kink * xi, total)
    )
    # The point is right to about the root of `tol`, and the transpose cancels some digits more.
    accuracy = Accuracy(
        jnp.clip(1e-3 * jnp.sqrt(tol), by_precision(xi, 1e-10, 1e-6), 1e-6), max_steps=10_000
    )
    found = solve_once(problem, factor, curvature, side, accuracy)
    coef, intercept = found.coef, found.intercept if problem.intercept else total
    if transpose:
        # The answer is xi − fitted. That cancels where the curvature is large, and `slack` is
        # unconverged where there is none.
        scale, slack = positive_or_one(gram.sizes()[1]), xi - found.fitted
        slack = found.slack + curvature.soften(jnp.full_like(xi, scale))(slack - found.slack)
        coef = slack if kink is None else slack + kink * coef
    size = jnp.where(found.error < 1e-2, size, jnp.nan)  # Never pass off a failed solve.
    return Point(size * coef, size * intercept)


def differentiable(
    problem: Problem, point: Point, factor: Factorization | None, tol: Array
) -> Point:
    """The optimal coefficients and intercept `point`, as a function of `problem`."""
    return attach(point, (problem, factor, tol), _tangent)


def _tangent(
    args: tuple[Problem, Factorization | None, Array], point: Point, tangents: Any
) -> Point:
    problem, factor, tol = args
    fixed, at = constant((problem, point))
    residual = fixed.residual(fixed._gram.apply(at.coef), at.intercept)
    fixed = eqx.tree_at(lambda p: p._gram, fixed, fixed._gram.local(at.coef))
    step = fixed.steps(fixed._quadratic.sizes()[1])
    change = tangent_of(lambda p: _optimality(p, point, step), problem, tangents[0])
    # JAX transposes a solve only if every part of its right side depends on the tangents.
    change = Point(0 * change.intercept - change.coef, 0 * change.coef[0] - change.intercept)
    change = varying_like(change, point)

    def solver(transpose: bool) -> Any:
        return lambda _, right: lane_by_lane(
            _solve_tangent, fixed, factor, at, step, residual, right, tol, transpose
        )

    def jacobian(direction: Point) -> Point:
        return jax.jvp(lambda p: _optimality(problem, p, step), (point,), (direction,))[1]

    return jax.lax.custom_linear_solve(jacobian, change, solver(False), solver(True))
