"""The point of `_graph.py` for a smooth function of a whole vector, by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array

from jaxkern._numerics.arrays import eps
from jaxkern._numerics.products import dot
from jaxkern._numerics.roots import Probe, find_root
from jaxkern._runtime.attach import attach, tangent_of, with_zeros
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._graph import GraphPoint

_MOST_STEPS = 100
_LOOSE = 1e-3  # The relative error of a step's linear solve.
_FLAT_SLOPE = 0.1  # The line search ends at this share of its first slope.
_PATIENCE = 5  # Steps that may fail to lower the excess, which is then rounding error.


class _Search(NamedTuple):
    count: Count
    point: Array
    best: Array
    least_excess: Array
    idle: Count


def _solve(function: Any, u: Array, step: Array, right: Array, tol: float) -> Array:
    """(∇²f(u) + step)⁻¹ right."""
    hessian = jax.linearize(function.gradient, u)[1]
    # Reverse mode cannot pass through `cg` itself, whose start seems to depend on its right side.
    return jax.lax.custom_linear_solve(
        lambda v: hessian(v) + step * v,
        right,
        lambda product, b: cg(product, b, tol=tol, maxiter=2 * u.size + 10)[0],
        symmetric=True,
    )


def vector_graph_point(function: Any, x: Array, step: Array, start: Array) -> GraphPoint:
    """If the search fails, as it does on a kink, the point is on the graph but misses `x`."""
    args = function, x, step
    function, x, step, start = stop_gradient((*args, start))

    def excess(u: Array) -> Array:
        return function.gradient(u) + step * u - x

    def advance(s: _Search) -> _Search:
        here = excess(s.point)
        direction = -_solve(function, s.point, step, here, _LOOSE)
        fall = -dot(here, direction)

        def probe(t: Array) -> Probe:
            u = s.point + t * direction
            slope = jnp.where(jnp.isfinite(function(u)), dot(excess(u), direction), jnp.nan)
            return Probe(slope, (slope + fall) / t, _FLAT_SLOPE * fall)

        t = find_root(probe, jnp.ones_like(fall), low=0, reach=9, max_steps=40).value
        point = s.point + t * direction
        size = jnp.linalg.norm(excess(point))
        is_better = size < s.least_excess
        best = jnp.where(is_better, point, s.best)
        has_moved = t * jnp.linalg.norm(direction) > eps(x) ** 0.5 * (1 + jnp.linalg.norm(point))
        idle = jnp.where((size < s.least_excess / 2) | has_moved, 0, s.idle + 1)
        return _Search(s.count + 1, point, best, jnp.fmin(size, s.least_excess), idle)

    def unfinished(s: _Search) -> Array:
        is_large = s.least_excess > 4 * eps(x) * jnp.linalg.norm(x)
        return (s.count < _MOST_STEPS) & is_large & (s.idle < _PATIENCE)

    first = _Search(0, start, start, jnp.linalg.norm(excess(start)), 0)
    u = while_loop(unfinished, advance, first).best
    # x − step · u is free of the gradient's rounding, which a Gram would magnify. It stands if it
    # is as near to the gradient as rounding u explains.
    slope = function.gradient(u)
    nudge = 8 * eps(u) * (jnp.abs(u) + jnp.max(jnp.abs(u)))
    room = jnp.abs(function.gradient(u + nudge) - slope) + 8 * eps(u) * jnp.max(jnp.abs(slope))
    slope = jnp.clip(x - step * u, slope - room, slope + room)
    return attach(GraphPoint(slope, u), args, _tangent)


def _tangent(args: Any, found: GraphPoint, tangents: Any) -> GraphPoint:
    function, x, step = args
    dx, dstep = with_zeros((x, step), tangents[1:])
    u = found.point
    pull = dx - dstep * u
    tilt = tangent_of(lambda f: f.gradient(u), function, tangents[0])
    # JAX differentiates a linear solve only if its right side has a derivative.
    move = _solve(function, u, step, (pull - tilt) * (1 + 0 * u), 10 * eps(u))
    return GraphPoint(pull - step * move, move)
