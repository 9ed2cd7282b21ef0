"""The limits of a dtype, and arithmetic that is safe at zero."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxkern._runtime.platforms import on_tpu

T = TypeVar("T")
Scalar = float | Array
Columns = Float[Array, "n m"]


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def number_range(x: Array) -> Any:
    """The `finfo` that gives the range of `x`. A TPU's float64 is a pair of float32 numbers."""
    return jnp.finfo(np.float32 if on_tpu() else x.dtype)


def tiny(x: Array) -> float:
    return float(number_range(x).tiny)


def huge(x: Array) -> float:
    return float(number_range(x).max)


def exp(x: Array) -> Array:
    """To the last place or so, as the test of rounding assumes. A TPU's default is off by 100."""
    if x.dtype != jnp.float32:
        return jnp.exp(x)
    return jax.lax.exp(x, accuracy=jax.lax.AccuracyMode.HIGHEST)


def by_precision(x: Array, double: T, single: T) -> T:
    """The constant that suits the dtype of `x`."""
    return double if x.dtype == jnp.float64 else single


def ratio(a: Scalar, b: Array) -> Array:
    """`a / b`, and zero with finite derivatives where `b` is zero."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def positive_or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def safe_sqrt(x: Array) -> Array:
    """Square root whose derivative at zero is zero."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def columns(y: Array) -> Columns:
    return y.reshape(y.shape[0], math.prod(y.shape[1:]))


def pseudorandom(n: int, dtype: DTypeLike, start: Array | int = 0) -> Float[Array, " n"]:
    """Part of a fixed sequence in (0, 1] that has no structure that data would share."""
    index = jnp.arange(1, n + 1, dtype=jnp.uint32) + jnp.asarray(start, jnp.uint32)
    index = index * jnp.uint32(2654435761)
    index = (index ^ (index >> 15)) * jnp.uint32(2246822519)
    return ((index >> 12) + 1).astype(dtype) / 2**20
