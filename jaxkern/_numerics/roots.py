"""Roots of increasing functions, entry by entry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._runtime.attach import attach, tangent_of
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.trees import select, stop_gradient


class Probe(NamedTuple):
    """What an increasing function says at a point."""

    value: Array
    slope: Array
    tolerance: Scalar  # On the value.


class Root(NamedTuple):
    value: Array
    steps: Array
    done: Array


class _Search(NamedTuple):
    x: Array
    last: Array
    last_value: Array
    low: Array
    high: Array
    older_move: Array
    done: Array


def find_root(
    fn: Callable[[Array], Probe],
    start: Array,
    *,
    low: float = -jnp.inf,
    reach: Scalar = jnp.inf,
    newton: bool = False,
    max_steps: int | Array = 100,
) -> Root:
    """The root of `fn` above `low`. Not differentiable: see `implicit_root`.

    The first step, of at most `reach`, follows the probe's slope. So do all if `newton`, which
    takes one more once the value is within tolerance. Otherwise they are secant steps, which are
    exact on a linear piece. Steps may grow until the root is bracketed, and then give way to
    bisection unless they shrink. A NaN counts as an overshoot.
    """

    def advance(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, s = carry
        value, slope, tolerance = fn(s.x)
        move = jnp.abs(s.x - s.last)
        if not newton:
            slope = jnp.where(count == 0, slope, (value - s.last_value) / (s.x - s.last))
        above = jnp.where(jnp.isnan(value), s.x > (start if low == -jnp.inf else low), value > 0)
        lower = jnp.where(above, s.low, s.x)
        upper = jnp.where(above, s.x, s.high)
        step = jnp.where(value == 0, 0, -value / slope)
        bracketed = jnp.isfinite(upper - lower)
        found = jnp.abs(value) <= tolerance
        stride = jnp.where(count == 0, reach, 8 * move)
        # A secant has measured its slope along the way, so it is believed much further out.
        limit = jnp.where(bracketed, s.older_move / 2, stride * (1 if newton else 100))
        trusted = (jnp.abs(step) <= limit) & (s.x + step > lower) & (s.x + step < upper)
        fallback = jnp.where(bracketed, lower / 2 + upper / 2, s.x - jnp.sign(value) * stride)
        x = jnp.where(trusted | found, s.x + step, fallback)
        done = found | (upper - lower <= 2 * eps(x) * jnp.abs(s.x)) | (s.x + step == s.x)
        done |= ~jnp.isfinite(x)
        x = jnp.where(done & ~(found & newton), s.x, x)
        older = jnp.where(bracketed & (count > 0), move, jnp.inf)
        new = _Search(x, s.x, value, lower, upper, older, done)
        return count + 1, new if start.size == 1 else select(s.done, s, new)

    infinity = jnp.full_like(start, jnp.inf)
    unknown = jnp.zeros_like(start), jnp.full_like(start, low), infinity, infinity
    first = _Search(start, start, *unknown, jnp.zeros(start.shape, bool))
    steps, last = while_loop(
        lambda carry: (carry[0] < max_steps) & ~jnp.all(carry[1].done), advance, (0, first)
    )
    return Root(last.x, steps, last.done)


def newton_root(fn: Callable[[Array], Array], start: Array, tolerance: float = 0) -> Array:
    """The differentiable root of an `fn` that is convex or concave, and so needs no safeguard.

    It stops on a step below the root of the dtype's precision, which leaves an error at that
    precision, so the unknown should be of order one or a logarithm. It also stops on a value
    within `tolerance`.
    """

    def solve(fn: Callable[[Array], Array], x: Array) -> Array:
        def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, x, _ = carry
            value, slope = jax.jvp(fn, (x,), (jnp.ones_like(x),))
            step = value / slope
            moving = jnp.abs(step) > 0.1 * eps(x) ** 0.5 + 8 * eps(x) * jnp.abs(x)
            return count + 1, x - step, jnp.any(moving & (jnp.abs(value) > tolerance))

        return while_loop(lambda c: (c[0] < 60) & c[2], advance, (0, x, True))[1]

    return implicit_root(fn, start, solve)


def implicit_root(
    fn: Callable[[Array], Array],
    start: Array,
    solve: Callable[[Callable[[Array], Array], Array], Array],
) -> Array:
    """`solve(fn, start)`, with the derivatives of the root of the entrywise `fn`."""
    closure = eqx.filter_closure_convert(fn, start)
    return attach(solve(stop_gradient(closure), stop_gradient(start)), closure, _root_tangent)


def _root_tangent(closure: Callable[[Array], Array], root: Array, tangents: Any) -> Array:
    slope = jax.jvp(closure, (root,), (jnp.ones_like(root),))[1]
    return -tangent_of(lambda fn: fn(root), closure, tangents) / slope
