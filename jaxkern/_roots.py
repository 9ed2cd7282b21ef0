"""Roots of increasing functions, entry by entry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._arrays import Scalar, constant, eps, select
from jaxkern._attach import attach, tangent_of


class _Search(NamedTuple):
    x: Array
    last: Array
    last_value: Array
    low: Array
    high: Array
    move: Array
    older_move: Array
    done: Array


def find_root(
    fn: Callable[[Array], Array],
    start: Array,
    value: Array,
    guess: Array,
    tolerance: Scalar,
    max_steps: int = 100,
) -> Array:
    """Where the increasing, entrywise `fn` is within `tolerance` of zero.

    `value` is `fn(start)` and `guess` the first point to try. Secant steps, which are exact on a
    linear piece, are safeguarded by expansion until the root is bracketed and by bisection
    afterwards. A NaN counts as an overshoot. Not differentiable: see `implicit_root`.
    """

    def advance(carry: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, s = carry
        now = fn(s.x)
        above = jnp.where(jnp.isnan(now), s.x > start, now > 0)
        low, high = jnp.where(above, s.low, s.x), jnp.where(above, s.x, s.high)
        secant = s.x - now * ((s.x - s.last) / (now - s.last_value))
        inside = (secant > low) & (secant < high)
        far = start + 10 * (s.x - start)
        bracketed = jnp.isfinite(high - low)
        shrinking = jnp.abs(secant - s.x) < s.older_move / 2
        x = jnp.where(
            bracketed,
            jnp.where(inside & shrinking, secant, (low + high) / 2),
            jnp.where(inside & (jnp.abs(secant - start) < 100 * jnp.abs(far - start)), secant, far),
        )
        done = (jnp.abs(now) <= tolerance) | (high - low <= 2 * eps(x) * jnp.abs(s.x))
        older = jnp.where(bracketed, s.move, jnp.inf)
        new = _Search(jnp.where(done, s.x, x), s.x, now, low, high, jnp.abs(x - s.x), older, done)
        return count + 1, select(s.done, s, new)

    done = ~(jnp.abs(value) > tolerance)
    infinity = jnp.full_like(start, jnp.inf)
    low, high = jnp.where(value > 0, -infinity, start), jnp.where(value > 0, start, infinity)
    first = _Search(
        jnp.where(done, start, guess), start, value, low, high, infinity, infinity, done
    )
    _, last = jax.lax.while_loop(
        lambda carry: (carry[0] < max_steps) & ~jnp.all(carry[1].done),
        advance,
        (jnp.zeros((), jnp.int32), first),
    )
    return last.x


def newton_root(
    fn: Callable[[Array], Array], start: Array, tolerance: float = 0, max_steps: int = 60
) -> Array:
    """Newton's method for an entrywise `fn` that is increasing and convex, or concave.

    It stops on a step below the root of the dtype's precision, which leaves an error at that
    precision, so the unknown should be of order one or a logarithm. It also stops on a value
    within `tolerance`. Differentiable.
    """

    def solve(fn: Callable[[Array], Array], x: Array) -> Array:
        def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, x, _ = carry
            value, slope = jax.jvp(fn, (x,), (jnp.ones_like(x),))
            step = value / slope
            moving = jnp.abs(step) > 0.1 * eps(x) ** 0.5 + 8 * eps(x) * jnp.abs(x)
            return count + 1, x - step, jnp.any(moving & (jnp.abs(value) > tolerance))

        first = (jnp.zeros((), jnp.int32), x, jnp.array(True))
        return jax.lax.while_loop(lambda c: (c[0] < max_steps) & c[2], advance, first)[1]

    return implicit_root(fn, start, solve)


def implicit_root(
    fn: Callable[[Array], Array],
    start: Array,
    solve: Callable[[Callable[[Array], Array], Array], Array],
) -> Array:
    """`solve(fn, start)`, with the derivatives of the root of the entrywise `fn`."""
    closure = eqx.filter_closure_convert(fn, start)
    return attach(solve(constant(closure), constant(start)), closure, _root_tangent)


def _root_tangent(closure: Callable[[Array], Array], root: Array, tangents: Any) -> Array:
    slope = jax.jvp(closure, (root,), (jnp.ones_like(root),))[1]
    return -tangent_of(lambda fn: fn(root), closure, tangents) / slope
