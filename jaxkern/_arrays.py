"""Conversion of user input to arrays, and products at full precision."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

T = TypeVar("T")
Scalar = float | Array


def mm(a: Array, b: Array) -> Array:
    """Matrix product that GPUs and TPUs may not round."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(spec: str, *operands: Array) -> Array:
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Float[Array, ""]:
    return mm(a.ravel(), b.ravel())


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def by_precision(x: Array, double: float, single: float) -> float:
    """The constant that suits the dtype of `x`."""
    return double if x.dtype == jnp.float64 else single


def ratio(a: Scalar, b: Array) -> Array:
    """`a / b`, and zero with finite derivatives where `b` is zero."""
    return jnp.where(b != 0, a / jnp.where(b != 0, b, 1), 0)


def safe_sqrt(x: Array) -> Array:
    """Square root whose derivative at zero is zero."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def as_array(x: Any, name: str = "input") -> Array:
    """Lists, NumPy and pandas objects as a real JAX array of their own dtype."""
    if not isinstance(x, jax.Array):
        try:
            x = jnp.asarray(x if isinstance(x, list | tuple) else _from_host(x))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be a rectangular array of numbers; got {type(x).__name__}: {error}"
            ) from error
    if jnp.iscomplexobj(x):
        raise TypeError(f"`{name}` must be real; got {x.dtype}.")
    return x


def _from_host(x: Any) -> np.ndarray:
    x = np.asarray(x)
    if x.dtype == object and x.ndim:  # A data frame with columns of several types.
        return x.astype(float)
    if x.dtype.kind in "iu" and x.size and x.max() > 2**24 and jnp.result_type(float) == np.float32:
        warnings.warn(
            "Integers above 2**24, such as timestamps, lose digits in float32. Subtract an offset "
            "first, or enable float64.",
            stacklevel=2,
        )
    narrowed = x.dtype.kind in "iu" and jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype
    return x.astype(float) if narrowed else x  # 32 bits would wrap large integers around.


def float_dtype(*trees: Any) -> np.dtype:
    """The widest floating dtype among the arrays, at least float32; JAX's default if none."""
    found = [
        leaf.dtype
        for leaf in jax.tree.leaves(trees)
        if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
    ]
    return jnp.result_type(jnp.float32, *found) if found else jnp.result_type(float)


def as_float(x: Any, name: str = "input") -> Array:
    x = as_array(x, name)
    dtype = float_dtype(x)
    return x if x.dtype == dtype and not x.weak_type else x.astype(dtype)


def parameter(x: Any) -> Array:
    """A hyperparameter as a traced leaf, so that a new value compiles nothing.

    A Python number stays weakly typed, so that it follows the dtype of the data.
    """
    if isinstance(x, int | float):
        return jnp.asarray(float(x))
    return x if isinstance(x, jax.Array) and eqx.is_inexact_array(x) else as_float(x, "parameter")


def optional_parameter(x: Any) -> Array | None:
    return None if x is None else parameter(x)


def cast(tree: T, dtype: DTypeLike) -> T:
    """`tree` with its floating leaves, Python floats included, in `dtype`."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type:
            return leaf
        floating = eqx.is_inexact_array(leaf) or isinstance(leaf, float)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(one, tree)


def map_floats(fn: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda x: fn(x) if eqx.is_inexact_array(x) else x, tree)


def constant(tree: T) -> T:
    """`tree` with no derivative."""
    return map_floats(jax.lax.stop_gradient, tree)


def all_finite(tree: Any) -> Bool[Array, ""]:
    flags = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    return jnp.all(jnp.array(flags, bool))


def select(condition: Array, a: T, b: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def replace_unless(ok: Array, tree: T, fill: float) -> T:
    """`tree`, or `fill` in every floating leaf if not `ok`."""
    return map_floats(lambda x: jnp.where(ok, x, fill), tree)


def gate(ok: Array, tree: T) -> T:
    """`tree` unchanged, passing derivatives only if `ok`.

    A failed lane of a `vmap` would otherwise add 0 * NaN to the gradient of a shared input.
    """
    return map_floats(lambda x: jnp.where(ok, x, jax.lax.stop_gradient(x)), tree)


def probe(n: int, dtype: DTypeLike) -> Float[Array, " n"]:
    """A fixed vector with entries in (0, 1] and no structure that data would share."""
    index = jnp.arange(1, n + 1, dtype=jnp.uint32) * jnp.uint32(2654435761)
    index = (index ^ (index >> 15)) * jnp.uint32(2246822519)
    return ((index >> 12) + 1).astype(dtype) / 2**20
