"""The prox and the conjugate of a function of one number, from its formula alone.

Both come from one point on the graph of the subdifferential: the u, and the slope s in ∂f(u), with

    s + step · u = x.

That u is the prox of f / step at x / step, and s is the prox of step · f* at x. By Fenchel and
Young's equality, f*(s) = s · u − f(u). The slope is held within those that f really has beside u,
so the equality is true to rounding even if the search has not ended, and a gap stays a bound.

The left side increases with u, so its root has a bracket. Newton's steps find a root where f is
curved or linear. A root on a kink is where the tangents at the bracket's ends meet. Bisection takes
over where neither makes progress.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import eps, ratio
from jaxkern._numerics.bisection import midpoint, resolution
from jaxkern._runtime.attach import attach, tangent_of, with_zeros
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.trees import select, stop_gradient

_MOST_STEPS = 300
_BISECT_EVERY = 4  # Of the steps that are not Newton's.
# A jump in the slope is a kink if it exceeds this many times what the curvature explains, and this
# many roundings of a typical slope. A formula's own cancellation makes smaller ones.
_KINK_FACTOR = 8
_KINK_ROUNDINGS = 1000


class Scales(NamedTuple):
    """The sizes of the numbers that a formula adds to its argument and to its slope."""

    point: Array
    slope: Array


class GraphPoint(NamedTuple):
    slope: Array
    point: Array


class _Tangent(NamedTuple):
    point: Array
    value: Array  # Not finite outside the domain, or where it is not yet known.
    slope: Array


class _Search(NamedTuple):
    count: Count
    point: Array
    low: _Tangent
    high: _Tangent
    move: Array
    older_move: Array
    fallbacks: Array
    done: Array


def _local(function: Any, u: Array) -> tuple[_Tangent, Array]:
    """The tangent and the curvature. JAX's derivative of such a kink as √u² is NaN, for zero."""
    slope, curvature = jax.jvp(function.gradient, (u,), (jnp.ones_like(u),))
    tangent = _Tangent(u, function.entries(u), jnp.where(jnp.isnan(slope), 0, slope))
    return tangent, jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 0)


def _meeting(low: _Tangent, high: _Tangent, size: Array) -> Array:
    """Where the tangents meet, but so far from both ends that rounding cannot put it back there."""
    jump = high.slope - low.slope
    width = high.point - low.point
    point = low.point + (low.value - high.value + high.slope * width) / jump
    terms = jnp.abs(low.value) + jnp.abs(high.value) + jnp.abs(high.slope) * width
    margin = jnp.minimum(resolution(point, size + terms / jump), width / 2)
    return jnp.clip(point, low.point + margin, high.point - margin)


def _root(function: Any, x: Array, step: Array, start: Array, size: Array) -> Array:
    def advance(s: _Search) -> _Search:
        u = s.point
        here, curvature = _local(function, u)
        is_inside = jnp.isfinite(here.value)
        excess = here.slope + step * u - x
        is_above = jnp.where(is_inside, excess > 0, u > start)
        # Since the slope never falls, the root is within excess / step.
        beyond = _Tangent(u - 2 * excess / step, *[jnp.full_like(u, jnp.nan)] * 2)
        low = select(is_above, select(s.count == 0, beyond, s.low), here)
        high = select(is_above, here, select(s.count == 0, beyond, s.high))

        def is_between(point: Array) -> Array:
            return (point > low.point) & (point < high.point)

        least = resolution(u, size)
        move = jnp.maximum(jnp.abs(excess) / (step + curvature), least)
        newton = u - jnp.sign(excess) * move
        is_trusted = is_inside & is_between(newton) & (move <= jnp.maximum(s.older_move / 2, least))
        is_trusted &= (s.move > 2 * least) | (s.count == 0)  # Two least moves are a crawl.
        meeting = _meeting(low, high, size)
        fallbacks = s.fallbacks + ~is_trusted
        meets = is_between(meeting) & (fallbacks % _BISECT_EVERY != 0)
        other = jnp.where(meets, meeting, midpoint(low.point, high.point, size))
        width = high.point - low.point
        # The two terms may cancel, so their own sizes give the rounding error, and x does not.
        rounding = 4 * eps(u) * (jnp.abs(here.slope) + jnp.abs(step * u))
        is_root = is_inside & (jnp.abs(excess) <= rounding) & (rounding < jnp.inf)
        done = is_root | ~(width > 2 * least)
        closest = jnp.where(is_inside, u, jnp.where(is_above, low.point, high.point))
        has_zero = (low.point <= 0) & (high.point >= 0) & jnp.isfinite(low.value + high.value)
        closest = jnp.where(has_zero & ~is_root, 0, closest)  # So that a sparse answer is exact.
        point = jnp.where(done, closest, jnp.where(is_trusted, newton, other))
        moves = jnp.where(is_trusted, move, 2 * width), jnp.where(is_trusted, s.move, 2 * width)
        new = _Search(s.count, point, low, high, *moves, fallbacks, done)
        kept = select(s.done, s._replace(count=None), new._replace(count=None))
        return kept._replace(count=s.count + 1)

    blank = _Tangent(start, start, start)
    infinity = jnp.full_like(start, jnp.inf)
    none = jnp.zeros(start.shape, jnp.int32)
    first = _Search(0, start, blank, blank, infinity, infinity, none, none > 0)
    return while_loop(lambda s: (s.count < _MOST_STEPS) & ~jnp.all(s.done), advance, first).point


def _beside(function: Any, u: Array, size: Array) -> list[tuple[_Tangent, Array]]:
    """`_local` just below `u` and just above. Outside the domain the slope is infinite."""
    found = []
    for sign in -1, 1:
        tangent, curvature = _local(function, u + sign * 3 * stop_gradient(resolution(u, size)))
        slope = jnp.where(jnp.isfinite(tangent.value), tangent.slope, sign * jnp.inf)
        found.append((tangent._replace(slope=slope), curvature))
    return found


def graph_point(function: Any, x: Array, step: Array, start: Array, scales: Scales) -> GraphPoint:
    """For each entry, under an `Elementwise` function. `start` must be in its domain."""
    args = function, x, jnp.broadcast_to(step, x.shape), stop_gradient(scales)
    function, x, step, scales = stop_gradient(args)
    u = _root(function, x, step, stop_gradient(start), scales.point)
    (below, _), (above, _) = _beside(function, u, scales.point)
    slope = jnp.clip(x - step * u, below.slope, above.slope)
    return attach(GraphPoint(slope, u), args, _tangent)


def _tangent(args: Any, found: GraphPoint, tangents: Any) -> GraphPoint:
    """Off a kink, differentiate f′(u) + step · u = x.

    On a kink u follows the kink, where the two pieces of f are equal. So it moves by minus the jump
    in the change of f, over the jump in the slope. The ends of a domain count as fixed.
    """
    function, x, step, scales = args
    dx, dstep = with_zeros((x, step), tangents[1:3])
    u = found.point
    (below, bend_below), (above, bend_above) = _beside(function, u, scales.point)
    jump = above.slope - below.slope
    explained = _KINK_FACTOR * jnp.maximum(bend_below, bend_above) * (above.point - below.point)
    noise = _KINK_ROUNDINGS * eps(u) * (scales.slope + jnp.abs(found.slope))
    is_on_kink = jump > explained + noise
    is_at_end = jnp.isinf(jump)

    def change_at(point: Array) -> Array:
        point = jnp.where(is_at_end, u, point)
        return tangent_of(lambda f: f.entries(point), function, tangents[0])

    jump = jnp.where(is_at_end, 0, jump)
    held = (change_at(below.point) - change_at(above.point)) * ratio(1, jump)
    # Reverse mode would carry a NaN from the kink itself, although nothing there is used.
    inner = jnp.where(is_on_kink & ~is_at_end, above.point, u)
    curvature = _local(function, inner)[1]
    # An infinite one, as |u|^1.5 has at zero, was set to zero. Its neighbours tell the two apart.
    curvature = jnp.where(curvature > 0, curvature, jnp.minimum(bend_below, bend_above))
    tilt = tangent_of(lambda f: f.gradient(inner), function, tangents[0])
    pull = dx - dstep * u
    free = (pull - tilt) / (step + curvature)
    slope = jnp.where(is_on_kink, pull - step * held, curvature * free + tilt)
    return GraphPoint(slope, jnp.where(is_on_kink, held, free))
