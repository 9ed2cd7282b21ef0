"""The one derivative rule: differentiate the optimality condition, not the solver.

The condition is coef = mass · ∇loss(residual) / lam for a smooth loss, and the fixed point of a
proximal step otherwise; with an intercept, also that the columns of coef sum to zero.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._core.arrays import (
    Columns,
    by_precision,
    eps,
    mm,
    positive_or_one,
    pseudorandom,
    ratio,
    stop_gradient,
    totals,
)
from jaxkern._core.attach import attach, differentiate_as, tangent_of
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.compilation import varying_like
from jaxkern._core.loops import Count, while_loop
from jaxkern.grams._operator import Quadratic
from jaxkern.solvers._intercept import middle_intercept
from jaxkern.solvers._linear.choose import with_system
from jaxkern.solvers._linear.curvature import (
    Blocks,
    Curvature,
    Diagonal,
    Laplacians,
    curvature_of,
    largest_curvature,
    linearize,
)
from jaxkern.solvers._linear.system import (
    Factorization,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
    Solve,
)
from jaxkern.solvers._problem import Intercept, Problem

# Of refinement, in float64 and float32. Duplicates that move apart would use any number.
_ROUNDS = 12, 50


class Point(NamedTuple):
    coef: Columns
    intercept: Intercept


def _optimality(problem: Problem, point: Point, fitted: Columns, step: Array) -> Point:
    """`fitted` is the certified value, so that rounding moves no residual across a kink."""
    coef, intercept = point
    fitted = differentiate_as(fitted, lambda gram, coef: gram.apply(coef), problem.operator, coef)
    residual = problem.residual(fitted, intercept)
    gradient = problem.gradient(residual)
    excess = coef - problem.coef(gradient if problem.smooth else stop_gradient(gradient))
    if not problem.smooth:
        dual = problem.dual(coef)
        move = dual - problem.dual_prox(dual + step * residual, step)
        # The move is zero but for rounding, which a change of `lam` must not multiply. A row of
        # weight zero has no coefficient from which to read its dual.
        excess = jnp.where(problem.mass > 0, problem.coef(move - stop_gradient(move)), excess)
    return Point(excess, jnp.sum(coef, 0) if problem.intercept else intercept)


def _kink_curvature(problem: Problem, x: Columns, step: Array) -> Curvature:
    """(I − J)⁻¹ J · step for J, the prox's Jacobian: infinite on a kink, but for a small ridge.

    The ridge picks the dual of least norm where duplicate rows leave it undetermined.
    """
    ridge = 1 / largest_curvature(problem)
    jacobian = jax.linearize(lambda x: problem.dual_prox(x, step), x)[1]
    scale = problem.mass * step / problem.lam
    if problem.elementwise:
        slopes = jnp.clip(jacobian(jnp.ones_like(x)), 0, 1)
        return Diagonal(scale * slopes / (1 - slopes + ridge * slopes))
    units = jnp.eye(x.shape[1], dtype=x.dtype)
    blocks = jax.vmap(lambda unit: jacobian(jnp.broadcast_to(unit, x.shape)), out_axes=2)(units)
    if problem.piecewise_linear:  # J projects on a face of the simplex.
        return Laplacians(scale[:, :, None] * blocks / ridge)
    root = jnp.sqrt(scale)
    values, vectors = jnp.linalg.eigh(root[:, :, None] * blocks * ratio(1, root)[:, None])
    values = jnp.where(values > 1 - by_precision(x, 1e-12, 1e-5), 1, jnp.maximum(values, 0))
    vectors = root[:, :, None] * vectors
    return Blocks(mm(vectors * (values / (1 - values + ridge * values))[:, None], vectors.mT))


class _Refinement(NamedTuple):
    count: Count
    total: LinearSolution
    right: RightHandSide
    going: Any


def _without_ridge(
    gram: Quadratic, solve: Solve, right: RightHandSide, tolerance: LinearTolerance, ridge: Array
) -> LinearSolution:
    """Each round solves for what the `ridge` of `_kink_curvature` absorbed in the last.

    In float32 it also takes up the last round's rounding. The fitted values converge even where the
    dual is not determined.
    """
    assert right.c is not None and right.total is not None
    zero = jnp.zeros_like(right.c)
    wanted = right.total

    def advance(s: _Refinement) -> _Refinement:
        assert s.right.c is not None
        relative = jnp.where(s.count == 0, tolerance.relative, 1e-3)
        found = solve(s.right, tolerance._replace(relative=relative))
        if zero.dtype == jnp.float32:
            found = found._replace(fitted=gram.compensated().apply(found.coef) + found.intercept)
        g = None if right.g is None else zero
        moved = found.coef if s.right.g is None else found.coef - s.right.g
        found = found._replace(misfit=found.misfit - ridge * moved)
        leftover = s.right.c - found.fitted - found.misfit
        total = jax.tree.map(jnp.add, s.total, found)._replace(
            leftover=leftover, error=found.error * jnp.where(s.count == 0, 1, s.total.error)
        )
        sizes = moved, total.coef, ridge * moved, total.fitted
        change, coef, absorbed, fitted = totals(maxima=[jnp.abs(x) for x in sizes])
        going = (change > 1e-4 * coef) & (absorbed > eps(zero) / 4 * fitted)
        # So large a curvature also magnifies rounding in the sum that the intercept holds fixed.
        imbalance = wanted - jnp.sum(total.coef, 0)
        return _Refinement(s.count + 1, total, RightHandSide(g, leftover, imbalance), going)

    def unfinished(s: _Refinement) -> Array:
        return (s.count < by_precision(zero, *_ROUNDS)) & s.going

    nothing = jnp.zeros((), zero.dtype)
    first = _Refinement(0, LinearSolution(zero, zero, zero, zero, zero[0], nothing), right, True)
    return while_loop(unfinished, advance, varying_like(first, ridge)).total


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
    gram = problem.quadratic
    if problem.smooth:
        curvature = curvature_of(problem, linearize(problem, residual)[1])
        kink = None
    else:
        curvature = _kink_curvature(problem, problem.dual(point.coef) + step * residual, step)
        kink = ratio(problem.lam, problem.mass * step)
    # The solve is linear, so work at unit size, where squares neither overflow nor vanish.
    size = jnp.maximum(*totals(maxima=(jnp.abs(right.coef), jnp.abs(right.intercept))))
    xi = ratio(right.coef, size)
    total = ratio(right.intercept, size)
    # In a column with no curvature nothing determines the intercept, so it stays.
    bent = jnp.any(curvature(pseudorandom(xi.size, xi.dtype).reshape(xi.shape)) != 0, 0)
    held = bent if problem.intercept else True
    total = held * (total - curvature.null_component(total[None]))
    side = (
        RightHandSide(None, xi, total)
        if transpose
        else RightHandSide(xi, None if kink is None else kink * xi, total)
    )
    # The point is right to about the root of `tol`, and the transpose cancels some digits more.
    tolerance = LinearTolerance(
        jnp.clip(1e-3 * jnp.sqrt(tol), by_precision(xi, 1e-10, 1e-6), 1e-6), max_steps=10_000
    )

    def use(solve: Solve) -> LinearSolution:
        if kink is None:
            return solve(side, tolerance)
        ridge = kink / largest_curvature(problem)
        return _without_ridge(gram, solve, side, tolerance, ridge)

    found = with_system(problem, factor, curvature, use)
    coef = found.coef
    intercept = held * found.intercept if problem.intercept else total
    if transpose:
        # This is xi − fitted. That cancels where the curvature is large, and `slack` has not
        # converged where there is none.
        scale = jnp.broadcast_to(positive_or_one(gram.row_sizes()), xi.shape)
        misfit = found.misfit + curvature.resolvent(scale)(found.leftover)
        coef = misfit if kink is None else misfit + kink * coef
    size = jnp.where(found.error < 1e-2, size, jnp.nan)  # Never pass off a failed solve.
    return Point(size * coef, size * intercept)


def differentiable(
    problem: Problem, point: Point, fitted: Columns, factor: Factorization | None, tol: Array
) -> Point:
    """The optimal coefficients and intercept `point`, as a function of `problem`."""
    return attach(point, (problem, fitted, factor, tol), _tangent)


def _tangent(
    args: tuple[Problem, Columns, Factorization | None, Array], point: Point, tangents: Any
) -> Point:
    problem, fitted, factor, tol = args
    fixed, at, fitted = stop_gradient((problem, point, fitted))
    if fixed.intercept:  # A solver may have left it at the end of an interval, on a kink.
        move = middle_intercept(fixed, fixed.dual(at.coef), fitted, at.intercept) - at.intercept
        point, at = (p._replace(intercept=p.intercept + move) for p in (point, at))
    residual = fixed.residual(fitted, at.intercept)
    fixed = eqx.tree_at(lambda p: p.operator, fixed, fixed.operator.local(at.coef))
    step = fixed.steps(fixed.quadratic.row_sizes())

    change = tangent_of(lambda p: _optimality(p, point, fitted, step), problem, tangents[0])
    change = varying_like(_entangled(Point(-change.coef, -change.intercept), point), point)

    def solver(transpose: bool) -> Any:
        return lambda _, right: lane_by_lane(
            _solve_tangent, fixed, factor, at, step, residual, right, tol, transpose
        )

    def jacobian(direction: Point) -> Point:
        return jax.jvp(lambda p: _optimality(problem, p, fitted, step), (point,), (direction,))[1]

    found = jax.lax.custom_linear_solve(jacobian, change, solver(False), solver(True))
    return _entangled(found, point)


def _entangled(side: Point, point: Point) -> Point:
    """`side`, with each part depending on the other and on `point`.

    JAX transposes or differentiates a solve only if all of its right side has a derivative.
    """
    zero = 0 * point.coef[0]
    both = zero * (side.coef[0] + side.intercept)
    return Point(side.coef + both, side.intercept + both)
