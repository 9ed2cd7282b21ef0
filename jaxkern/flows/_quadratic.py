"""Certified, differentiable minimisation of ½xᵀQx − bᵀx plus a polyhedral norm or ball."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import eps, positive_or_one, ratio
from jaxkern._numerics.lapack import cholesky, cholesky_solve
from jaxkern._numerics.products import dot, mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.loops import Count, cond, fori_loop, while_loop
from jaxkern._runtime.trees import select, stop_gradient, stop_gradient_if_failed
from jaxkern.convex import Ball, Norm
from jaxkern.convex._projections import dual_exponent
from jaxkern.flows._interior import interior_point

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]
_POLISHES = 8  # A face that is not found in this many steps is lost in rounding.


class Minimum(NamedTuple):
    x: Vector
    gap: Array
    steps: Array
    cause: Array


class _Polish(NamedTuple):
    count: Count
    x: Vector
    best: Vector
    error: Array
    done: Array


def _parts(g: Norm | Ball) -> tuple[bool, Array]:
    return (True, g.radius) if isinstance(g, Ball) else (False, g.scale)


def _unit(x: Array) -> Array:
    return positive_or_one(stop_gradient(jnp.max(jnp.abs(x))))


def _metric(q: Square) -> Vector:
    """Each entry's own curvature. Weights may spread these over many orders of magnitude."""
    diagonal = stop_gradient(jnp.diagonal(q))
    return jnp.where(diagonal > eps(q) ** 2 * _unit(q), diagonal, _unit(q))


def _prox(g: Norm | Ball, metric: Vector, x: Vector) -> Vector:
    """The prox of `g` in the inner product of `metric`. Under a measure an ℓ1 norm is weighted."""
    if g.p == 1:
        return g.under(1 / metric).prox(x * metric) / metric
    return g.under(metric).prox(x)


def _step(q: Square, b: Vector, g: Norm | Ball, metric: Vector, x: Vector) -> Vector:
    """A proximal gradient step, of length 1 / `metric`."""
    return _prox(g, metric, x + (b - mm(q, x)) / metric)


def objective(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> Array:
    return dot(x, mm(q, x) / 2 - b) + (0 if isinstance(g, Ball) else g(x))


def _support(q: Square, b: Vector, g: Norm | Ball, x: Vector, pull: Array) -> Array:
    """The most that a residual of dual norm `pull` gains on a point that competes with `x`.

    Under a penalty the residual is feasible only up to rounding, so take the least penalty for
    which it is feasible. A radius far beyond x would multiply the residual's rounding error, so
    take a ball twice as large as x needs.
    """
    constrained, level = _parts(g)
    size = Norm(g.p)(x)
    if constrained:
        return jnp.minimum(level, 2 * jnp.maximum(size, _unit(b) / _unit(q))) * pull
    return jnp.maximum(level, pull) * size


def _residual_error(q: Square, b: Vector, x: Vector) -> Vector:
    """A bound on the rounding error of the residual."""
    return eps(x) * (jnp.abs(b) + mm(jnp.abs(q), jnp.abs(x)))


def _is_stationary(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> Array:
    """Whether a long proximal step moves `x` by no more than rounding: it is on the right face."""
    metric = _metric(q)
    move = _step(q, b, g, metric, x) - x
    return jnp.all(jnp.abs(move) <= 4 * (_residual_error(q, b, x) / metric + eps(x) * _unit(x)))


def _certificate(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> Array:
    """The larger of the duality gap and the residual's infeasibility, both made relative."""
    constrained, level = _parts(g)
    dual_norm = Norm(dual_exponent(g.p))
    residual = b - mm(q, x)
    gap = _support(q, b, g, x, dual_norm(residual)) - dot(x, residual)
    # The gap is a difference of terms that dwarf the objective when x is about to vanish.
    noise = 8 * eps(x) * dot(jnp.abs(x), jnp.abs(b))
    excess = 0
    if not constrained:
        excess = jnp.maximum(dual_norm(residual) - level, 0) / jnp.maximum(level, dual_norm(b))
        noise += eps(x) * level * _unit(b) / _unit(q)
    relative = jnp.where(gap <= noise, 0, gap / jnp.abs(objective(q, b, g, x)))
    error = jnp.maximum(relative, excess)
    return jnp.where(all_finite((x, gap, error)), error, jnp.inf)


def _gap(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> Array:
    """The duality gap at its worst over the rounding errors of the residual and of the sums."""
    residual = b - mm(q, x)
    residual_error = _residual_error(q, b, x)
    support = _support(q, b, g, x, Norm(dual_exponent(g.p))(jnp.abs(residual) + residual_error))
    return (
        jnp.maximum(support - dot(x, residual), 0)
        + dot(jnp.abs(x), residual_error)
        + 2 * eps(x) * support
    )


def _gap_by_curvature(q: Square, b: Vector, g: Norm | Ball, floor: Vector, x: Vector) -> Array:
    """A second bound on the gap, for q ⪰ diag(`floor`). It is infinite if `floor` has a zero.

    `_gap` takes the residual r itself as the dual point, so it is linear in r's rounding errors.
    Those of a heavily weighted row can exceed the whole penalty. But any dual point u will do:

        gap = g(x) + g*(u) − xᵀu + ½ (r − u)ᵀ q⁻¹ (r − u),

    in which they are squared. Here u is the subgradient of `g` that a proximal step finds.
    """
    constrained, level = _parts(g)
    metric = _metric(q)
    residual = b - mm(q, x)
    ahead = x + residual / metric
    dual = metric * (ahead - _prox(g, metric, ahead))
    pull = Norm(dual_exponent(g.p))(dual)
    if not constrained:  # Its norm is `level` but for rounding, and may be no more.
        dual = dual * ratio(level, pull)
    support = level * pull if constrained else g(x)
    distance = jnp.abs(residual - dual) + _residual_error(q, b, x)
    gap = jnp.maximum(support - dot(x, dual), 0) + 4 * eps(x) * support
    gap += jnp.sum(ratio(distance**2, floor)) / 2
    return jnp.where(jnp.all(floor > 0) & jnp.isfinite(gap), gap, jnp.inf)


def on_face(q: Square, b: Vector, g: Norm | Ball, x: Vector, roundoff: float) -> Vector:
    """The minimiser over the face of `g` that a proximal step from `x` lands on.

    This is one Newton step on x = prox(x + step · residual). Near the optimum it is the optimum
    as a function of `q`, `b` and `g`, so its derivatives are the implicit ones, of every order.
    """
    metric = _metric(q)
    ahead = stop_gradient(x + (b - mm(q, x)) / metric)
    root = jnp.sqrt(metric)
    landed = _prox(g, metric, ahead)
    # The Jacobian of a polyhedral prox is the orthogonal projection on the face.
    project = jax.linearize(
        lambda v: root * _prox(stop_gradient(g), metric, ahead + v / root), 0 * root
    )[1]
    project_rows = jax.vmap(project)
    eye = jnp.eye(len(x), dtype=x.dtype)
    system = project_rows(project_rows(q / root / root[:, None]).T - eye) + eye
    right = project((b - mm(q, landed)) / root - root * (ahead - landed))
    jitter = 4 * roundoff * jnp.max(jnp.sum(jnp.abs(system), 1))
    factor = cholesky(stop_gradient(system + jitter * eye))

    def solve(matvec: Callable[[Vector], Vector], right: Vector) -> Vector:
        def refine(_: Array, v: Vector) -> Vector:
            return v + cholesky_solve(factor, (right - matvec(v))[:, None])[:, 0]

        return fori_loop(4, refine, jnp.zeros_like(right))

    move = jax.lax.custom_linear_solve(functools.partial(mm, system), right, solve, symmetric=True)
    return landed + project(move) / root


def _solve(
    q: Square,
    b: Vector,
    g: Norm | Ball,
    floor: Vector,
    tol: Array,
    max_steps: Array,
    roundoff: float,
) -> Minimum:
    constrained, level = _parts(g)
    zero = jnp.zeros_like(b)
    pull = Norm(dual_exponent(g.p))(b)
    trivial = (pull == 0) | (level == 0) if constrained else pull <= level
    curvature = _unit(q)
    height = _unit(b)
    root = jnp.sqrt(_metric(q))
    spread = root**2 * jnp.maximum(jnp.max(mm(jnp.abs(q), 1 / root) / root), 1)  # It bounds q.
    x, steps, finished = interior_point(
        q / curvature,
        b / height,
        g.p,
        constrained,
        level / height * (curvature if constrained else 1),
        2 * roundoff * spread / curvature,
        # Until the face is found, the certified gap is about the root of this one.
        jnp.maximum(tol * jnp.minimum(tol, 1e-4), 4 * roundoff),
        jnp.where(trivial, 0, max_steps),
    )
    x = x * (height / curvature)

    def polish(s: _Polish) -> _Polish:
        # A proximal gradient step makes zeros and bounds exact.
        settled = _step(q, b, g, spread, s.x)
        other = _gap_by_curvature(q, b, g, floor, settled) / jnp.abs(objective(q, b, g, settled))
        error = jnp.fmin(_certificate(q, b, g, settled), other)
        # A small gap does not mean the right face, on which the derivative depends.
        exact = (s.count > 0) & (error <= tol) & _is_stationary(q, b, g, s.x)
        done = exact | (s.count == _POLISHES)
        x = cond(done, lambda: s.x, lambda: on_face(q, b, g, s.x, roundoff))
        best = select(exact | (error <= s.error), (settled, error), (s.best, s.error))
        return _Polish(s.count + 1, x, *best, done)

    nothing = jnp.full((), jnp.inf, b.dtype)
    first = _Polish(0, x, zero, nothing, trivial)
    _, _, best, error, _ = while_loop(lambda s: ~s.done, polish, first)
    # An iterate that gains while running along a direction without curvature is a ray.
    ray = x / _unit(x)
    flat = dot(ray, mm(q, ray)) <= 100 * roundoff * dot(ray, spread * ray)
    unbounded = False if constrained else flat & (dot(b, ray) > g(ray))
    solved = trivial | (error <= tol)
    cause = first_failure(
        (solved | ~jnp.asarray(unbounded), Cause.UNBOUNDED),
        (solved | finished, Cause.FINAL_STEP_LIMIT),
        (solved, Cause.PENALIZED_STALLED),
    )
    gap = jnp.minimum(_gap(q, b, g, best), _gap_by_curvature(q, b, g, floor, best))
    return Minimum(best, gap, steps, cause)


def minimise(
    q: Square,
    b: Vector,
    g: Norm | Ball,
    tol: Array,
    max_steps: Array,
    roundoff: float,
    floor: Vector | None = None,
) -> Minimum:
    """The minimum for q ⪰ diag(`floor`), which defaults to zero. Only `x` has derivatives.

    Rounding has moved the entries of q by the share `roundoff`, so it may be that far from
    definite.
    """
    floor = jnp.zeros_like(b) if floor is None else floor
    found = lane_by_lane(_solve, *stop_gradient((q, b, g, floor, tol, max_steps)), roundoff)
    x = jnp.where(all_finite(found.x), found.x, 0)
    q, b, g = stop_gradient_if_failed(found.cause, (q, b, g))
    return found._replace(x=differentiate_as(x, on_face, q, b, g, x, roundoff))
