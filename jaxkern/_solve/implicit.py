"""The one derivative rule: differentiate the optimality condition, not the solver.

Write the condition as F(coef, intercept; problem) = 0. By the implicit function theorem, a change
of the problem moves the solution by the (δ, b) that cancels it: ∂F · (δ, b) = ξ, where ξ is minus
the change of F at the fixed solution. With G the Gram, the predictions then move by f = Gδ + b.

For a smooth loss, F = coef − mass · ∇loss(residual) / lam. With H = mass · ∇²loss / lam,

    δ = ξ + H(0 − f).

For a loss with kinks, `_kinks.py` has F, H and S, and derives

    δ = ξ + H(S⁻¹ξ − f).

Both are the system of `_linear`, δ = g + H(c − f). With an intercept F also holds the sums of the
columns of coef, or their products with the covariates, which must stay zero. Reverse mode solves
the transposed system: see `_solve_tangent`.

`_implicit_weights.py` applies the same theorem in the weights of explicit features.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.choose import with_system
from jaxkern._linear.curvature import (
    curvature_of,
    largest_curvature,
    linearize,
)
from jaxkern._linear.direct import DirectSystem
from jaxkern._linear.system import (
    Factorization,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
    Solve,
)
from jaxkern._numerics.arrays import Columns, by_precision, positive_or_one, pseudorandom, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.kinks import kink_curvature, without_ridge
from jaxkern._problem.problem import Problem
from jaxkern._runtime.attach import attach, differentiate_as, tangent_of
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern._solve.intercept import middle_intercept
from jaxkern.solvers import _tuning as tuning

# Pairs of constants are for float64 and float32.
# The solution is right to about √tol, so its derivative cannot be better. The linear solve aims at
# a share of that, since the transposed system cancels some digits, and stays within these bounds.
_TOLERANCE_SHARE = 1e-3
_TIGHTEST = 1e-10, 1e-6
_LOOSEST = 1e-6
_FAILED = 1e-2  # A linear solve that ends with a larger relative error gives NaN.


class Point(NamedTuple):
    coef: Columns
    intercept: Any  # None if the problem has none.


def _optimality(problem: Problem, point: Point, fitted: Columns, step: Any) -> Point:
    """F. It takes the certified `fitted`, since rounding anew could move a residual off a kink."""
    coef, intercept = point
    fitted = differentiate_as(fitted, lambda operator, c: operator.apply(c), problem.operator, coef)
    residual = problem.residual(fitted, 0 if intercept is None else intercept)
    gradient = problem.gradient(residual)
    excess = coef - problem.coef(gradient if problem.smooth else stop_gradient(gradient))
    if not problem.smooth:
        dual = problem.dual(coef)
        move = dual - problem.dual_prox(dual + step * residual, step)
        # The move is zero but for rounding, which a change of `lam` must not multiply. A row of
        # weight zero has no coefficient from which to read its dual.
        excess = jnp.where(problem.mass > 0, problem.coef(move - stop_gradient(move)), excess)
    return Point(excess, problem.span.sums(coef) if problem.intercept else None)


def _solve_tangent(
    problem: Problem,
    factor: Factorization | None,
    point: Point,
    step: Any,
    residual: Columns,
    right: Point,
    tol: Array,
    transpose: bool,
) -> Point:
    """Solve ∂F · (δ, b) = `right`, or the transposed system.

    For a smooth loss the transposed system is u + GHu + b = ξ. With δ = Hu that is u = ξ − f, so it
    is the system of `_linear` with g = 0 and c = ξ, and u is its misfit c − f. With kinks the
    result is (I + S⁻¹H)u, which is u + S⁻¹δ.
    """
    gram = problem.quadratic
    if problem.smooth:
        curvature = curvature_of(problem, linearize(problem, residual)[1])
        inverse_step = None
    else:
        curvature = kink_curvature(problem, problem.dual(point.coef) + step * residual, step)
        inverse_step = ratio(problem.lam, problem.mass * step)  # S⁻¹
    # The solve is linear, so work at unit size, where squares neither overflow nor vanish.
    total = right.intercept if problem.intercept else jnp.zeros_like(right.coef[0])
    largest = jnp.max(jnp.abs(total), 0) if problem.has_covariates else jnp.abs(total)
    size = jnp.maximum(*totals(maxima=(jnp.abs(right.coef), largest)))
    right_coef = ratio(right.coef, size)
    total = ratio(total, size)
    # In a column with no curvature nothing determines the intercept, so it stays.
    has_curvature = jnp.any(
        curvature(pseudorandom(right_coef.size, right_coef.dtype).reshape(right_coef.shape)) != 0, 0
    )
    is_determined = has_curvature if problem.intercept else True
    total = is_determined * (total - curvature.null_component(total))
    side = (
        RightHandSide(None, right_coef, total)
        if transpose
        else RightHandSide(
            right_coef, None if inverse_step is None else inverse_step * right_coef, total
        )
    )
    relative = jnp.clip(_TOLERANCE_SHARE * jnp.sqrt(tol), by_precision(tol, *_TIGHTEST), _LOOSEST)
    tolerance = LinearTolerance(relative, max_steps=10_000)

    def use(solve: Solve) -> LinearSolution:
        if inverse_step is None:
            return solve(side, tolerance)
        ridge = inverse_step / largest_curvature(problem)
        return without_ridge(problem, solve, side, tolerance, ridge)

    found = with_system(problem, factor, curvature, use)
    coef = found.coef
    if transpose:
        # We have two estimates of u, and each fails on some rows. The difference ξ − f cancels
        # where H is large, since f is nearly ξ there. The solver's own `misfit` is accurate there,
        # but its stopping test weighs errors by H, so it has not converged where H is small. The
        # two differ by `leftover`. The factor (I + diag(G) H)⁻¹ is near one where H is small and
        # near zero where it is large, so it gives each row the better of the two.
        scale = jnp.broadcast_to(positive_or_one(gram.row_sizes()), right_coef.shape)
        misfit = found.misfit + curvature.resolvent(scale)(found.leftover)
        coef = misfit if inverse_step is None else misfit + inverse_step * coef
    size = jnp.where(found.error < _FAILED, size, jnp.nan)
    return Point(size * coef, size * is_determined * found.intercept if problem.intercept else None)


def _solve_directly(
    problem: Problem, system: DirectSystem, residual: Columns, right: Point, transpose: bool
) -> Point:
    """As `_solve_tangent`, by the solver's last factor if the curvature has not changed since."""
    gram = problem.quadratic
    if problem.loss.is_square:
        entries = problem.mass[:, :1] / problem.lam
        fits = system.exists
    else:
        entries = problem.coef(linearize(problem, residual)[1](jnp.ones_like(residual)))
        fits = system.fits(entries, gram.diagonal())
    system = system.renewed_unless(fits, gram.inputs.dense(), entries)
    found = Point(*(system.solve_transposed if transpose else system.solve)(*right))
    return replace_unless(system.cholesky.is_exact, found, jnp.nan)


Factor = Factorization | DirectSystem | None


def differentiable(
    problem: Problem, point: Point, fitted: Columns, factor: Factor, tol: Array
) -> Point:
    """The optimal coefficients and intercept `point`, as a function of `problem`."""
    unknowns = point if problem.intercept else Point(point.coef, None)
    found = attach(unknowns, (problem, fitted, factor, tol), _tangent)
    return found if problem.intercept else Point(found.coef, point.intercept)


def _tangent(args: tuple[Problem, Columns, Factor, Array], point: Point, tangents: Any) -> Point:
    """The change of `point` for the changes `tangents` of `args`.

    `custom_linear_solve` differentiates `jacobian`, and never the solver, which gives the second
    derivatives. So the solver takes constants: under another penalty than the ridge, G is then the
    Hessian of the dual's smooth term at the solution.
    """
    problem, fitted, factor, tol = args
    fixed, at, fitted = stop_gradient((problem, point, fitted))
    if fixed.intercept:  # A solver may have left it at the end of an interval, on a kink.
        move = middle_intercept(fixed, fixed.dual(at.coef), fitted, at.intercept) - at.intercept
        point, at = (p._replace(intercept=p.intercept + move) for p in (point, at))
    residual = fixed.residual(fitted, at.intercept if fixed.intercept else 0)
    fixed = eqx.tree_at(lambda p: p.operator, fixed, fixed.operator.local(at.coef))
    step = None if fixed.smooth else fixed.steps(fixed.quadratic.row_sizes())

    change = tangent_of(lambda p: _optimality(p, point, fitted, step), problem, tangents[0])
    change = varying_like(_entangled(jax.tree.map(jnp.negative, change), point), point)

    def solver(transpose: bool) -> Any:
        def solve(_: Any, right: Point) -> Point:
            call = (_solve_tangent, fixed, factor, at, step, residual, right, tol, transpose)
            if isinstance(factor, DirectSystem):
                call = (_solve_directly, fixed, factor, residual, right, transpose)
            if not (isinstance(factor, DirectSystem) and len(residual) <= tuning.LOCKSTEP_ROWS):
                call = (lane_by_lane, *call)
            return deferred(call[0], right, *call[1:])  # JAX traces both, and a program uses one.

        return solve

    def jacobian(direction: Point) -> Point:
        return jax.jvp(lambda p: _optimality(problem, p, fitted, step), (point,), (direction,))[1]

    found = jax.lax.custom_linear_solve(jacobian, change, solver(False), solver(True))
    return _entangled(found, point)


def _entangled(side: Point, point: Point) -> Point:
    """`side`, with each part depending on the other and on `point`.

    JAX transposes or differentiates a solve only if all of its right side has a derivative.
    """
    if side.intercept is None:
        return Point(side.coef * (1 + 0 * point.coef), None)
    zero = 0 * point.coef[0]
    one_row = side.intercept if side.intercept.ndim == 1 else side.intercept[0]
    both = zero * (side.coef[0] + one_row)
    return Point(side.coef + both, side.intercept + both)
