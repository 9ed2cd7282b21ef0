"""Inputs that are pytrees, packed into one row of numbers a point. Only the kernel unpacks them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkern._inputs.checks import read
from jaxkern._numerics.arrays import columns
from jaxkern._runtime.precision import float_dtype

# An integer is cut into three parts of so many bits, which even float32 holds exactly.
_BITS = 22


def is_tree(x: Any) -> bool:
    """A plain list or tuple is a sequence of rows."""
    return x is not None and type(x) not in (list, tuple) and not jax.tree_util.all_leaves([x])


def _read(x: Any) -> Any:
    x = jax.tree.map(lambda leaf: read(leaf, "x"), x, is_leaf=lambda node: type(node) is list)
    if len(rows := {leaf.shape[:1] for leaf in jax.tree.leaves(x)}) != 1 or () in rows:
        shapes = jax.tree.map(np.shape, x)
        raise ValueError(f"Each leaf of `x` must have one row for each point; got {shapes}.")
    return x


def without_rows(x: Any) -> Any:
    """Empty arrays that stand for the structure of `x`, its points' shapes and their kinds."""
    kinds = {"b": bool, "i": np.int32, "u": np.int32}
    return jax.tree.map(
        lambda a: jnp.zeros((0, *a.shape[1:]), kinds.get(a.dtype.kind, float_dtype())), _read(x)
    )


def packed(x: Any, like: Any) -> Float[Array, "n d"]:
    x = _read(x)
    given, wanted = (jax.tree.map(lambda a: a.shape[1:], tree) for tree in (x, like))
    if str(given) != str(wanted):
        raise ValueError(f"The points must be shaped {wanted}; got {given}.")

    def of_leaf(leaf: Any, empty: Array) -> list[Any]:
        if empty.dtype.kind != "i":
            return [leaf]
        if leaf.dtype.kind == "f":
            raise TypeError("A leaf of `x` that had integers in the fit must have them here too.")
        leaf = leaf.astype(np.int64 if isinstance(leaf, np.ndarray) else int)
        return [leaf % 2**_BITS, (leaf >> _BITS) % 2**_BITS, leaf >> _BITS >> _BITS]

    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(like), strict=True)
    parts = [columns(part) for pair in pairs for part in of_leaf(*pair)]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts, dtype=float)  # pyright: ignore[reportReturnType]
    return jnp.hstack([jnp.asarray(part, float_dtype()) for part in parts])


def unpacked(x: Float[Array, "... d"], like: Any) -> Any:
    start = 0

    def take(empty: Array) -> Array:
        nonlocal start
        size = math.prod(empty.shape[1:])
        start += size
        return x[..., start - size : start].reshape(*x.shape[:-1], *empty.shape[1:])

    def of_leaf(empty: Array) -> Array:
        if empty.dtype.kind != "i":
            return take(empty) != 0 if empty.dtype == bool else take(empty)
        low, middle, high = (take(empty).astype(int) for _ in range(3))
        return low + ((middle + (high << _BITS)) << _BITS)

    return jax.tree.map(of_leaf, like)
