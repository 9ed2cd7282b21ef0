"""Certified, differentiable minimisation of ½xᵀQx − bᵀx plus a polyhedral norm or ball."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxkern._core.arrays import all_finite, constant, dot, eps, gate, mm, positive_or_one, select
from jaxkern._core.attach import differentiate_as
from jaxkern._core.batching import lane_by_lane
from jaxkern._core.loops import Count, cond, fori_loop, while_loop
from jaxkern._core.status import Cause, first_failure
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
    gap: Array
    error: Array
    done: Array


def _parts(g: Norm | Ball) -> tuple[bool, Array]:
    return (True, g.radius) if isinstance(g, Ball) else (False, g.scale)


def _unit(x: Array) -> Array:
    return positive_or_one(constant(jnp.max(jnp.abs(x))))


def objective(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> Array:
    return dot(x, mm(q, x) / 2 - b) + (0 if isinstance(g, Ball) else g(x))


def _certificate(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> tuple[Array, Array]:
    """The duality gap, and the larger of it and the dual infeasibility, both made relative.

    The residual is the dual point. Under a penalty it is feasible only up to rounding, so the gap
    is that of the least penalty for which it is feasible. A radius far beyond x would multiply
    the residual's rounding error, so the gap is that of a ball twice as large as x needs.
    """
    constrained, level = _parts(g)
    norm, dual_norm = Norm(g.p), Norm(dual_exponent(g.p))
    residual, reach = b - mm(q, x), _unit(b) / _unit(q)
    # The gap is a difference of terms that dwarf the objective when x is about to vanish.
    noise = 8 * eps(x) * dot(jnp.abs(x), jnp.abs(b))
    if constrained:
        support = jnp.minimum(level, 2 * jnp.maximum(norm(x), reach)) * dual_norm(residual)
        excess = 0
    else:
        support = jnp.maximum(level, dual_norm(residual)) * norm(x)
        excess = jnp.maximum(dual_norm(residual) - level, 0) / jnp.maximum(level, dual_norm(b))
        noise += eps(x) * level * reach
    gap = support - dot(x, residual)
    relative = jnp.where(gap <= noise, 0, gap / jnp.abs(objective(q, b, g, x)))
    error = jnp.maximum(relative, excess)
    return jnp.maximum(gap, 0), jnp.where(all_finite((x, gap, error)), error, jnp.inf)


def on_face(q: Square, b: Vector, g: Norm | Ball, x: Vector) -> Vector:
    """The minimiser over the face of `g` that a proximal step from `x` lands on.

    This is one Newton step on x = prox(x + step · residual). Near the optimum it is the optimum
    as a function of `q`, `b` and `g`, so its derivatives are the implicit ones, of every order.
    """
    step = 1 / _unit(q)
    ahead = constant(x + step * (b - mm(q, x)))
    landed = g.prox(ahead, step)
    # The Jacobian of a polyhedral prox is the orthogonal projection on the face.
    project = jax.linearize(lambda v: constant(g).prox(v, step), ahead)[1]
    project_rows, eye = jax.vmap(project), jnp.eye(len(x), dtype=x.dtype)
    system = project_rows(project_rows(step * q).T - eye) + eye
    right = project(step * (b - mm(q, landed)) - (ahead - landed))
    jitter = 4 * eps(x) * jnp.max(jnp.sum(jnp.abs(system), 1))
    factor = (jnp.linalg.cholesky(constant(system + jitter * eye)), True)

    def solve(matvec: Callable[[Vector], Vector], right: Vector) -> Vector:
        def refine(_: Array, v: Vector) -> Vector:
            return v + cho_solve(factor, right - matvec(v))

        return fori_loop(4, refine, jnp.zeros_like(right))

    move = jax.lax.custom_linear_solve(functools.partial(mm, system), right, solve, symmetric=True)
    return landed + project(move)


def _solve(q: Square, b: Vector, g: Norm | Ball, tol: Array, max_steps: Array) -> Minimum:
    constrained, level = _parts(g)
    zero = jnp.zeros_like(b)
    pull = Norm(dual_exponent(g.p))(b)
    trivial = (pull == 0) | (level == 0) if constrained else pull <= level
    curvature, height = _unit(q), _unit(b)
    spread = jnp.maximum(jnp.max(jnp.sum(jnp.abs(q), 1)), curvature)  # Bounds the eigenvalues.
    x, steps, finished = interior_point(
        q / curvature,
        b / height,
        g.p,
        constrained,
        level / height * (curvature if constrained else 1),
        2 * eps(b) * spread / curvature,
        jnp.maximum(1e-4 * tol, 4 * eps(b)),
        jnp.where(trivial, 0, max_steps),
    )
    x = x * (height / curvature)

    def polish(s: _Polish) -> _Polish:
        # A proximal gradient step makes zeros and bounds exact.
        settled = g.prox(s.x + (b - mm(q, s.x)) / spread, 1 / spread)
        gap, error = _certificate(q, b, g, settled)
        done = ((s.count > 0) & (error <= tol)) | (s.count == _POLISHES)
        x = cond(done, lambda: s.x, lambda: on_face(q, b, g, s.x))
        best = select(error <= s.error, (settled, gap, error), (s.best, s.gap, s.error))
        return _Polish(s.count + 1, x, *best, done)

    nothing = jnp.full((), jnp.inf, b.dtype)
    first = _Polish(0, x, zero, nothing, nothing, trivial)
    _, _, best, gap, error, _ = while_loop(lambda s: ~s.done, polish, first)
    # An iterate that gains while running along a direction without curvature is a ray.
    ray = x / _unit(x)
    flat = dot(ray, mm(q, ray)) <= 100 * eps(b) * spread * dot(ray, ray)
    unbounded = False if constrained else flat & (dot(b, ray) > g(ray))
    solved = trivial | (error <= tol)
    cause = first_failure(
        (solved | ~jnp.asarray(unbounded), Cause.UNBOUNDED),
        (solved | finished, Cause.FINAL_STEP_LIMIT),
        (solved, Cause.PENALIZED_STALLED),
    )
    return Minimum(best, jnp.where(trivial, 0, gap), steps, cause)


def minimise(q: Square, b: Vector, g: Norm | Ball, tol: Array, max_steps: Array) -> Minimum:
    """The minimum for a positive semi-definite `q`. Only `x` has derivatives."""
    found = lane_by_lane(_solve, *constant((q, b, g, tol, max_steps)))
    x = jnp.where(all_finite(found.x), found.x, 0)
    q, b, g = gate(found.cause, (q, b, g))
    return found._replace(x=differentiate_as(x, on_face, q, b, g, x))
