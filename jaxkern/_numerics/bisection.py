"""Bisection, entry by entry, on brackets that may span many orders of magnitude."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import eps
from jaxkern._runtime.loops import while_loop

_MOST_STEPS = 100  # Ten find the magnitude, and one more for each bit.


def resolution(x: Array, size: Array) -> Array:
    """The least move of `x` that means something, if it is added to numbers of that `size`."""
    return 2 * eps(x) * (jnp.abs(x) + size)


def midpoint(a: Array, b: Array, size: Array) -> Array:
    """Zero if it lies between. Otherwise the geometric mean while the ends differ in magnitude."""
    near = jnp.maximum(jnp.minimum(jnp.abs(a), jnp.abs(b)), eps(a) * size)
    far = jnp.maximum(jnp.abs(a), jnp.abs(b))
    geometric = jnp.sign(a + b) * jnp.sqrt(near) * jnp.sqrt(far)
    middle = jnp.where((far > 4 * near) & (near > 0), geometric, a / 2 + b / 2)
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0, middle)


def last_where(holds: Callable[[Array], Array], start: Array, end: Array, size: Array) -> Array:
    """The last point from `start` to `end` at which `holds`, which must change at most once."""

    def is_open(state: Any) -> Array:
        _, yes, no = state
        return jnp.abs(yes - no) > resolution(yes, size) / 2

    def halve(state: Any) -> Any:
        count, yes, no = state
        middle = jnp.where(is_open(state), midpoint(yes, no, size), yes)
        is_inside = holds(middle)
        return count + 1, jnp.where(is_inside, middle, yes), jnp.where(is_inside, no, middle)

    first = 0, jnp.where(holds(end), end, start), end
    return while_loop(lambda s: (s[0] < _MOST_STEPS) & jnp.any(is_open(s)), halve, first)[1]
