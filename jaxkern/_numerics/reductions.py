"""Sums, maxima and tests of whole arrays, in forms that XLA compiles into few kernels."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.products import dot
from jaxkern._runtime.trees import stop_gradient

# Entries up to which `totals` makes one pass. That pass adds in sequence on a CPU, so on longer
# arrays XLA's separate trees of sums are both faster and more accurate.
_ONE_PASS = 2**13
_ONE_PASS_OF_FLAGS = 2**15  # These have no rounding error.


def totals(*terms: Array, maxima: Sequence[Array] = (), axis: int | None = None) -> list[Array]:
    """The sum of each of `terms`, then the largest of each of `maxima`, with no derivative.

    XLA compiles each reduction apart, which is most of the wait for a solver. These share one.
    """
    arrays = jnp.broadcast_arrays(*stop_gradient((*terms, *maxima)))
    split = len(terms)
    size = math.prod(arrays[0].shape)
    if size > _ONE_PASS:
        return [(jnp.sum if k < split else jnp.max)(a, axis) for k, a in enumerate(arrays)]
    if len(arrays) == 1:  # XLA splits a single reduction into three kernels, but not a pair.
        return [jax.lax.max(*totals(*terms, *terms, maxima=[*maxima, *maxima], axis=axis))]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [(jax.lax.add if k < split else jax.lax.max)(*pair) for k, pair in pairs]

    starts = [np.array(0 if k < split else -np.inf, a.dtype) for k, a in enumerate(arrays)]
    axes = tuple(range(arrays[0].ndim)) if axis is None else (axis,)
    return list(jax.lax.reduce(list(arrays), starts, combine, axes))


def constant_dot(a: Array, b: Array) -> Float[Array, ""]:
    """`dot` with no derivative, which for short vectors takes one kernel and not three."""
    return totals(a * b)[0] if a.size <= _ONE_PASS else stop_gradient(dot(a, b))


def _both(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(map(jax.lax.bitwise_and, left, right))


def every(flags: Any) -> Bool[Array, ""]:
    """Whether all the entries of all the `flags` are true."""

    def of_array(x: Any) -> Array:
        if not isinstance(np.size(x), int) or not 1 < np.size(x) <= _ONE_PASS_OF_FLAGS:
            return jnp.all(x)
        pair = (jnp.asarray(x, bool),) * 2  # As in `totals`.
        both = jax.lax.reduce(pair, (True, True), _both, tuple(range(x.ndim)))
        return jax.lax.bitwise_and(*both)

    found = [of_array(x) for x in flags]
    return functools.reduce(operator.and_, found) if found else jnp.asarray(True)


def all_finite(tree: Any) -> Bool[Array, ""]:
    return every(jnp.isfinite(x) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x))
