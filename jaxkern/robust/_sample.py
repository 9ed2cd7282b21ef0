"""Means and medians of the kept entries of a vector. Nothing sorts: XLA's CPU sort is slow."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._attach import attach

Keep = Bool[Array, " n"] | None
"""The entries that count, or None for all."""

_PAIRWISE_UP_TO = 128


def kept(values: Array, keep: Keep, fill: float = 0.0) -> Array:
    return values if keep is None else jnp.where(keep, values, fill)


def stored(values: Array) -> Array:
    """`values`, computed once, so that comparing them with one another is consistent.

    XLA would otherwise compute them again for each use, with or without fused multiply-adds.
    On a CPU it drops an `optimization_barrier` before fusing, but it cannot see through a loop.
    This one runs only if the first value is NaN, and makes them all NaN.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), carry[1] * jnp.nan),
        (jnp.isnan(values[0]), values),
    )[1]


def count(values: Array, keep: Keep) -> Int[Array, ""] | int:
    return values.size if keep is None else jnp.maximum(jnp.sum(keep, dtype=jnp.int32), 1)


def mean(values: Float[Array, " n"], keep: Keep) -> Float[Array, ""]:
    return jnp.sum(kept(values, keep) / count(values, keep))


def _flip_negatives(bits: Array) -> Array:
    """Between a float's bits and an integer that sorts as the float does; its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _threshold(values: Array, rank: Array | int) -> Array:
    """A number from the `rank`-th smallest value up to the next, by bisection on the bits."""
    integer = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def to_key(x: Array) -> Array:
        return _flip_negatives(jax.lax.bitcast_convert_type(x, integer))

    def to_float(key: Array) -> Array:
        return jax.lax.bitcast_convert_type(_flip_negatives(key), values.dtype)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low & high) + ((low ^ high) >> 1)
        below = jnp.sum(values <= to_float(middle), dtype=jnp.int32)
        low = jnp.where(below < rank, middle + 1, jnp.where(below == rank, middle, low))
        return low, jnp.where(below < rank, high, middle)

    bounds = to_key(jnp.min(values)), to_key(jnp.max(values))
    return to_float(jax.lax.while_loop(lambda b: b[0] < b[1], halve, bounds)[1])


def _middle_pair(values: Array, keep: Keep) -> tuple[Array, Array]:
    n = count(values, keep)
    values = stored(kept(values, keep, jnp.inf))
    if values.size <= _PAIRWISE_UP_TO:
        ranks = jnp.sum(values[:, None] <= values, axis=0, dtype=jnp.int32)
        lower = jnp.min(jnp.where(ranks >= (n + 1) // 2, values, jnp.inf))
        return lower, jnp.min(jnp.where(ranks > n // 2, values, jnp.inf))
    below = values <= _threshold(values, (n + 1) // 2)
    lower = jnp.max(jnp.where(below, values, -jnp.inf))
    following = jnp.min(jnp.where(below, jnp.inf, values))
    return lower, jnp.where(jnp.sum(below, dtype=jnp.int32) > n // 2, lower, following)


def median(values: Float[Array, " n"], keep: Keep) -> Float[Array, ""]:
    """The median, as NumPy defines it. Equal values share its derivative equally."""
    lower, upper = _middle_pair(jax.lax.stop_gradient(values), keep)
    return attach(lower + (upper - lower) / 2, (values, keep), _median_tangent)


def _median_tangent(args: tuple[Array, Keep], _: Array, tangents: tuple[Array, Keep]) -> Array:
    values, keep = args
    fixed = stored(jax.lax.stop_gradient(values))
    low, high = (kept(fixed, keep, jnp.inf) == value for value in _middle_pair(fixed, keep))
    return (mean(tangents[0], low) + mean(tangents[0], high)) / 2
