"""The dtype in which a call computes, and the one in which it answers.

`entry.py` sets both for the length of a call. Whatever reads the user's data asks here.
"""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Precision = Literal["float64", "float32"]


class Call(NamedTuple):
    working: np.dtype
    result: np.dtype
    caller_has_float64: bool


CALL: Any = jax.make_user_context(None)  # It is part of the key of JAX's caches.


def present_call() -> Call | None:
    """None outside the library's entry points."""
    return CALL.value


def float_dtype(*trees: Any) -> np.dtype:
    """The dtype to compute in: that of the call, or outside one the arrays' `widest_dtype`."""
    call = present_call()
    return widest_dtype(*trees) if call is None else call.working


def result_dtype(*trees: Any) -> np.dtype:
    """The dtype to answer in, likewise."""
    call = present_call()
    return widest_dtype(*trees) if call is None else call.result


def widest_dtype(*trees: Any) -> np.dtype:
    """Among the floating arrays, as JAX would hold it, and at least float32. Else JAX's default."""
    sizes = [
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(trees)
        if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(sizes, default=8) > 4 else np.float32)


def coarsest(*dtypes: np.dtype) -> np.dtype:
    """The floating dtype of fewest digits among these, or float64."""
    floating = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return max([np.dtype(float), *floating], key=lambda t: float(jnp.finfo(t).eps))


def dtypes_in(tree: Any) -> list[np.dtype]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def has_float64(tree: Any) -> bool:
    return np.dtype(float) in dtypes_in(tree)


def in_float32() -> Any:
    """A context in which part of a call computes in float32."""
    single = np.dtype(np.float32)
    return CALL(Call(single, single, jax.enable_x64.value))
