"""Weighted means and medians of a vector. Nothing sorts: XLA's sort is slow on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import eps, positive_or_one
from jaxkern._runtime.attach import attach
from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.trees import stop_gradient

Counts = Float[Array, " n"] | None
"""How many times each entry counts, or None for once each."""

_PAIRWISE_UP_TO = 128  # Comparing all pairs is then faster than a loop.


def kept(values: Array, counts: Counts, fill: float = 0.0) -> Array:
    return values if counts is None else jnp.where(counts > 0, values, fill)


def counted(values: Array, counts: Counts) -> Array:
    return values if counts is None else counts * kept(values, counts)


def mean(values: Float[Array, " n"], counts: Counts) -> Float[Array, ""]:
    total = values.size if counts is None else positive_or_one(jnp.sum(counts))
    return jnp.sum(counted(values, counts) / total)


def stored(values: Array) -> Array:
    """`values`, computed once, so that comparing them with one another is consistent.

    XLA would otherwise compute them again for each use, with or without fused multiply-adds.
    On a CPU it drops an `optimization_barrier` before fusing, but it cannot see through a loop.
    This one runs only if the first value is NaN, and makes them all NaN.
    """
    first = values, jnp.isnan(values[0])
    return while_loop(lambda s: s[1], lambda s: (s[0] * jnp.nan, jnp.array(False)), first)[0]


def _flip_negatives(bits: Array) -> Array:
    """Between a float's bits and an integer that sorts as the float does; its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _middle_pair(values: Array, counts: Counts) -> tuple[Array, Array]:
    values = stored(kept(values, counts, jnp.inf))
    total = values.size
    least = 1
    allowance = 0
    if counts is not None:
        total = jnp.sum(counts)
        least = jnp.min(kept(counts, counts, jnp.inf))
        allowance = 4 * eps(counts) * total

    def excess(below: Array) -> Array:
        """By how much the flagged entries outweigh the others."""
        weights = below.astype(jnp.int32) if counts is None else jnp.where(below, counts, 0)
        return 2 * jnp.sum(weights, -1, weights.dtype) - total

    if values.size <= _PAIRWISE_UP_TO:
        ranks = excess(values <= values[:, None])
        lower = jnp.min(jnp.where(ranks >= -allowance, values, jnp.inf))
        return lower, jnp.min(jnp.where(ranks > allowance, values, jnp.inf))

    def to_key(x: Array) -> Array:
        return _flip_negatives(jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}"))

    def to_float(key: Array) -> Array:
        return jax.lax.bitcast_convert_type(_flip_negatives(key), values.dtype)

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low & high) + ((low ^ high) >> 1)
        over = excess(values <= to_float(middle))
        low = jnp.where(
            over < -allowance, middle + 1, jnp.where(over <= least - allowance, middle, low)
        )
        return low, jnp.where(over < -allowance, high, middle)

    bounds = to_key(jnp.min(values)), to_key(jnp.max(values))
    below = values <= to_float(while_loop(lambda b: b[0] < b[1], halve, bounds)[1])
    lower = jnp.max(jnp.where(below, values, -jnp.inf))
    return lower, jnp.where(
        excess(below) > allowance, lower, jnp.min(jnp.where(below, jnp.inf, values))
    )


def median(values: Float[Array, " n"], counts: Counts) -> Float[Array, ""]:
    """The median, as NumPy defines it. Equal values share its derivative by their counts."""
    counts = stop_gradient(counts)
    lower, upper = _middle_pair(stop_gradient(values), counts)
    return attach(lower + (upper - lower) / 2, (values, counts), _median_tangent)


def _median_tangent(args: tuple[Array, Counts], _: Array, tangents: Any) -> Array:
    values = stored(stop_gradient(args[0]))
    counts = args[1]
    ties = (counted((values == x).astype(x.dtype), counts) for x in _middle_pair(values, counts))
    return sum(mean(tangents[0], tie) for tie in ties) / jnp.asarray(2, values.dtype)
