"""Maps over the floating leaves of a pytree."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core.primitives import convert_element_type_p
from jax.typing import DTypeLike
from jaxtyping import Array

T = TypeVar("T")


def fresh(tree: T) -> T:
    """`tree`, with a new view in place of each NumPy array.

    JAX remembers by identity how it has converted such an array, and not whether float64 was
    enabled. Without this we might be given the user's float32 version of it, or they our float64.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


def cast(tree: T, dtype: DTypeLike) -> T:
    """`tree` with its floating leaves, Python floats included, in `dtype`."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type:
            return leaf
        floating = eqx.is_inexact_array(leaf) or isinstance(leaf, float)
        return jnp.asarray(fresh(leaf), dtype) if floating else leaf

    return jax.tree.map(one, tree)


def weakly_typed(x: Array) -> Array:
    """`x` with all its digits, and like a Python number with no say in the dtype of a result."""
    return convert_element_type_p.bind(x, new_dtype=x.dtype, weak_type=True, sharding=None)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def map_floats(fn: Callable[[Array], Array], tree: T) -> T:
    return jax.tree.map(lambda x: fn(x) if eqx.is_inexact_array(x) else x, tree)


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient` for the floating leaves of any pytree."""
    return map_floats(jax.lax.stop_gradient, tree) if is_traced(tree) else tree


def select(condition: Array, a: T, b: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def replace_unless(ok: Array, tree: T, fill: float) -> T:
    """`tree`, or `fill` in every floating leaf if not `ok`."""
    return map_floats(lambda x: jnp.where(ok, x, fill), tree)


def stop_gradient_if_failed(cause: Array, tree: T) -> T:
    """`tree` unchanged, passing derivatives only if `cause` is zero.

    A failed lane of a `vmap` would otherwise add 0 * NaN to the gradient of a shared input.
    """
    if not is_traced(tree):
        return tree
    return map_floats(lambda x: jnp.where(cause == 0, x, jax.lax.stop_gradient(x)), tree)
