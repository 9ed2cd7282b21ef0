"""Taking rows, and keeping those that are not finite from spoiling the rest."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._numerics.arrays import columns

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take_rows(x: Array, indices: Array) -> Array:
    """`x[indices]` for indices known to be in range, which XLA compiles in half the time."""
    return jnp.asarray(x).at[indices].get(**IN_BOUNDS)


def finite_rows(x: Array) -> Bool[Array, " n"]:
    return jnp.all(jnp.isfinite(columns(x)), 1)


def with_stand_ins(x: Array, usable: Bool[Array, " n"]) -> Array:
    """`x` with its first `usable` row in place of each that is not, or zeros if there is none."""
    stand_in = jnp.where(jnp.any(usable), jax.lax.stop_gradient(x[jnp.argmax(usable)]), 0)
    return jnp.where(usable.reshape(-1, *[1] * (x.ndim - 1)), x, stand_in)


def without_nan_rows(x: Array) -> tuple[Array, Bool[Array, " n"]]:
    """`x` with zeros for NaN, and which rows had any, whose results the caller must make NaN.

    In reverse mode an unused result still sends back 0 · NaN, which would spoil the gradient of
    every parameter that the rows share.
    """
    is_nan = jnp.isnan(x)
    return jnp.where(is_nan, 0, x), jnp.any(columns(is_nan), 1)


def nan_rows(values: Array, rows: Bool[Array, " n"]) -> Array:
    """`values`, with NaN in those `rows`."""
    return jnp.where(jnp.expand_dims(rows, tuple(range(1, values.ndim))), jnp.nan, values)
