"""The one derivative rule: differentiate the optimality condition, not the solver.

Write the condition as F(coef, intercept; problem) = 0. By the implicit function theorem, a change
of the problem moves the solution by the (δ, b) that cancels it: ∂F · (δ, b) = ξ, where ξ is minus
the change of F at the fixed solution. With G the Gram, the predictions then move by f = Gδ + b.

For a smooth loss, F = coef − mass · ∇loss(residual) / lam. With H = mass · ∇²loss / lam,

    δ = ξ + H(0 − f).

For a loss with kinks, `_problem/kinks.py` has F, H and S, and derives

    δ = ξ + H(S⁻¹ξ − f).

Both are the system of `_linear`, δ = g + H(c − f). With an intercept F also holds the sums of the
columns of coef, or their products with the covariates, which must stay zero. Reverse mode solves
the transposed system.

On explicit features the weights w = Φᵀ coef would change by δΦᵀ coef + Φᵀ δcoef. Both parts are of
the size of 1 / lam, and their sum cancels. So under a smooth loss the unknowns are the weights
themselves, and F = lam · w − Φᵀ(mass · ∇loss), which has no such parts. Where
that needs more than a diagonal H and the ridge penalty, `link.py` refines the weights instead.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.curvature import Curvature
from jaxkern._linear.either import by_form
from jaxkern._linear.system import Form, LinearSolution, LinearTolerance, RightHandSide, System
from jaxkern._linear.weights import WeightsSystem, features_of
from jaxkern._numerics.arrays import Columns, by_precision, pseudorandom, ratio
from jaxkern._problem.certificate import Candidate
from jaxkern._problem.hessian import curvature_at
from jaxkern._problem.kinks import kink_curvature, without_jitter
from jaxkern._problem.problem import Problem
from jaxkern._runtime.attach import attach, differentiate_as, tangent_of
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.loops import cond, largest_in_batch
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern._solve.choose import form_of_model, is_in_weights, runs_in_lockstep, with_system
from jaxkern._solve.intercept import middle_intercept
from jaxkern._solve.link import Link
from jaxkern.solvers._base import make_system

T = TypeVar("T")

# Pairs of constants are for float64 and float32.
# The solution is right to about √tol, so its derivative cannot be better. The linear solve aims at
# a share of that, since the transposed system cancels some digits, and stays within these bounds.
_TOLERANCE_SHARE = 1e-3
_TIGHTEST = 1e-10, 1e-6
_LOOSEST = 1e-6
_FAILED = 1e-2  # A linear solve that ends with a larger relative error gives NaN.


class Point(NamedTuple):
    unknown: Array  # The coefficients, or the weights of explicit features.
    intercept: Any  # None if the problem has none.
    weights: Any = None  # Beside the coefficients, on explicit features: see `link.py`.


class Reusable(NamedTuple):
    """What the solver has left for the derivative."""

    form: Form | None
    system: System | None  # Its last, `detached`.
    has_system: Bool[Array, ""]  # False if that is only a placeholder.
    tol: Float[Array, ""]  # Of the solve.


def differentiable(problem: Problem, point: Point, best: Candidate, reusable: Reusable) -> Point:
    """The optimal `point`, which belongs to the candidate `best`, as a function of `problem`."""
    unknowns = point if problem.intercept else point._replace(intercept=None)
    found = attach(unknowns, (problem, best.dual, best.fitted, reusable), _tangent)
    return found if problem.intercept else found._replace(intercept=point.intercept)


def _tangent(
    args: tuple[Problem, Columns, Columns, Reusable], point: Point, tangents: Any
) -> Point:
    """The change of `point` for the changes `tangents` of `args`.

    `custom_linear_solve` differentiates `jacobian`, and never the solver, which gives the second
    derivatives. So the solver takes constants: under another penalty than the ridge, G is then the
    Hessian of the dual's smooth term at the solution.
    """
    problem, *_, reusable = args
    (fixed, dual, fitted, _), at = stop_gradient((args, point))
    intercept = 0
    if fixed.intercept:  # A solver may have left it at the end of an interval, on a kink.
        intercept = middle_intercept(fixed, dual, fitted, at.intercept)
        point = point._replace(intercept=point.intercept + (intercept - at.intercept))
    residual = fixed.residual(fitted, intercept)
    link = None
    if is_in_weights(fixed):
        step = None
        condition = functools.partial(_in_weights, dual, fitted)
    else:
        link = None if at.weights is None else Link.at(fixed.operator, at.unknown, at.weights)
        local = fixed.operator.local(at.unknown) if link is None else link.gram
        fixed = eqx.tree_at(lambda p: p.operator, fixed, local)
        if fixed.smooth and not problem.ridge:
            reusable = reusable._replace(form=form_of_model(fixed))
        step = None if fixed.smooth else fixed.steps(fixed.quadratic.row_sizes())
        condition = functools.partial(_in_dual, step, fitted, link)

    change = tangent_of(lambda p: condition(p, point), problem, tangents[0])
    change = varying_like(_with_all_derivatives(jax.tree.map(jnp.negative, change), point), point)

    def solver(transpose: bool) -> Any:
        def solve(right: Point) -> Point:
            call = _solve, fixed, reusable, dual, residual, step, right, transpose
            if not runs_in_lockstep(fixed, reusable.form):
                call = lane_by_lane, *call
            return deferred(call[0], right, *call[1:])  # JAX traces both, and a program uses one.

        if link is None:
            return lambda _, right: solve(right)
        return functools.partial(link.solve, problem, solve)

    def jacobian(direction: Point) -> Point:
        return jax.jvp(lambda p: condition(problem, p), (point,), (direction,))[1]

    found = jax.lax.custom_linear_solve(jacobian, change, solver(False), solver(True))
    return _with_all_derivatives(found, point)


def _with_all_derivatives(side: Point, point: Point) -> Point:
    """`side`, with each part depending on the other and on `point`.

    JAX transposes or differentiates a solve only if all of its right side has a derivative.
    """
    if side.weights is not None:
        zero = 0 * point.weights[0] * (side.weights[0] + side.unknown[0])
        rest = _with_all_derivatives(Point(side.unknown + zero, side.intercept), point)
        return rest._replace(weights=side.weights + 0 * rest.unknown[0])
    if side.intercept is None:
        return Point(side.unknown * (1 + 0 * point.unknown), None)
    zero = 0 * point.unknown[0]
    one_row = side.intercept if side.intercept.ndim == 1 else side.intercept[0]
    both = zero * (side.unknown[0] + one_row)
    return Point(side.unknown + both, side.intercept + both)


# The two conditions F. Each takes the certified `fitted`, since rounding anew could move a residual
# off a kink, or to where the curvature differs.


def _in_dual(
    step: Any, fitted: Columns, link: Link | None, problem: Problem, point: Point
) -> Point:
    coef, intercept, weights = point
    if link is None:
        fitted = differentiate_as(fitted, lambda gram, c: gram.apply(c), problem.operator, coef)
    else:
        fitted = differentiate_as(fitted, lambda gram, w: gram.expand(w), problem.operator, weights)
    residual = problem.residual(fitted, 0 if intercept is None else intercept)
    gradient = problem.gradient(residual)
    excess = coef - problem.coef(gradient if problem.smooth else stop_gradient(gradient))
    if not problem.smooth:
        dual = problem.dual(coef)
        move = dual - problem.dual_prox(dual + step * residual, step)
        # The move is zero but for rounding, which a change of `lam` must not multiply. A row of
        # weight zero has no coefficient from which to read its dual.
        excess = jnp.where(problem.mass > 0, problem.coef(move - stop_gradient(move)), excess)
    mismatch = None if link is None else link.mismatch(problem.operator, coef, weights)
    return Point(excess, problem.span.sums(coef) if problem.intercept else None, mismatch)


def _in_weights(dual: Columns, fitted: Columns, problem: Problem, point: Point) -> Point:
    weights, intercept, _ = point
    features = features_of(problem.quadratic)
    fitted = differentiate_as(fitted, lambda features, w: features.expand(w), features, weights)
    gradient = problem.gradient(problem.residual(fitted, 0 if intercept is None else intercept))
    # The certified dual is the gradient's value at which these very weights meet the condition.
    error = jnp.where(problem.mass > 0, stop_gradient(gradient) - dual, 0)
    pull = problem.mass * (gradient - error)
    sums = -problem.span.sums(pull) if problem.intercept else None
    return Point(problem.lam * weights - features.project(pull), sums)


def _solve(
    problem: Problem,
    reusable: Reusable,
    dual: Columns,
    residual: Columns,
    step: Any,
    right: Point,
    transpose: bool,
) -> Point:
    """Solve ∂F · (δ, b) = `right`, or the transposed system.

    For a smooth loss the transposed system is u + GHu + b = ξ, whose u is the misfit for c = ξ.
    With kinks the result is (I + S⁻¹H)u, which is u + S⁻¹δ. In the weights ∂F is symmetric.
    """
    if step is None:
        curvature = curvature_at(problem, residual)
    else:
        curvature = kink_curvature(problem, dual + step * residual, step)
    xi, total, _ = right
    is_held = True
    form = reusable.form
    # A factor of a smooth loss of entries needs no help. For classes, rounding leaves a little of
    # `total` along their common level, which a class with no row would answer with a huge move.
    is_plain = form is not None and form.is_factorised and step is None and problem.elementwise
    if total is not None and not is_plain:
        is_held = _has_curvature(curvature)
        total = is_held * (total - curvature.null_component(total))
    tightest = by_precision(xi, *_TIGHTEST)
    relative = jnp.clip(_TOLERANCE_SHARE * jnp.sqrt(reusable.tol), tightest, _LOOSEST)
    tolerance = LinearTolerance(relative, max_steps=10_000)

    def use(system: System) -> tuple[Array, LinearSolution]:
        if isinstance(system, WeightsSystem):
            side = RightHandSide(r=xi, total=None if total is None else -total)
            found = system.solve_any_size(jax.tree.map(lambda x: x / problem.lam, side), tolerance)
            return found.weights, found  # pyright: ignore[reportReturnType]
        if step is None and transpose:
            found = system.solve_transposed(RightHandSide(None, xi, total), tolerance)
            return found.misfit, found
        if step is None:
            found = system.solve_any_size(RightHandSide(xi, None, total), tolerance)
            return found.coef, found
        inverse_step = ratio(problem.lam, problem.mass * step)  # S⁻¹
        side = (
            RightHandSide(None, xi, total)
            if transpose
            else RightHandSide(xi, inverse_step * xi, total)
        )
        found = without_jitter(problem, system, side, tolerance, inverse_step)
        if transpose:
            return system.with_accurate_misfit(found).misfit + inverse_step * found.coef, found
        return found.coef, found

    def by(form: Form) -> tuple[Array, LinearSolution]:
        if reusable.system is None or not form.is_factorised:
            return use(make_system(problem, form, curvature))
        return _with_last_or_new(problem, reusable._replace(form=form), curvature, use)

    if form is None:
        change, found = with_system(problem, curvature, use)
    else:
        change, found = by_form(form, problem.lam, by)
    moves = Point(change, is_held * found.intercept if problem.intercept else None)
    return replace_unless(found.error < _FAILED, moves, jnp.nan)


def _has_curvature(curvature: Curvature) -> Bool[Array, " #m"]:
    """Nothing determines the intercept of a column with no curvature, so it stays."""
    like = curvature.zeros()
    return jnp.any(curvature(pseudorandom(like.size, like.dtype).reshape(like.shape)) != 0, 0)


def _with_last_or_new(
    problem: Problem, reusable: Reusable, curvature: Curvature, use: Callable[[System], T]
) -> T:
    """`use` of the solver's last system, if the curvature has not changed since.

    Each branch solves, since XLA would copy a factor that a branch returns.
    """
    form, last, serves, _ = reusable
    assert form is not None and last is not None
    given = problem.quadratic, problem._unpenalised
    if not problem.loss.is_square:
        serves &= last.on(*given).serves(curvature)
    any_is_stale = largest_in_batch((~serves).astype(jnp.int32)) > 0
    return cond(
        ~any_is_stale,
        lambda: use(last.on(*given)),
        lambda: use(make_system(problem, form, curvature)),
    )
