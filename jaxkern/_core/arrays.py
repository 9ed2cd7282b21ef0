"""Arithmetic at full precision, and maps over the floating leaves of a pytree."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core.primitives import convert_element_type_p
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxkern._core.platforms import on_tpu

T = TypeVar("T")
Scalar = float | Array
Columns = Float[Array, "n m"]
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

# Entries up to which `totals` makes one pass. That pass adds in sequence on a CPU, so on longer
# arrays XLA's separate trees of sums are both faster and more accurate.
_ONE_PASS = 2**13
_ONE_PASS_OF_FLAGS = 2**15  # These have no rounding error.


def mm(a: Array, b: Array) -> Array:
    """Matrix product that GPUs and TPUs may not round."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def einsum(spec: str, *operands: Array) -> Array:
    return jnp.einsum(spec, *operands, precision=jax.lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Float[Array, ""]:
    return mm(a.ravel(), b.ravel())


def constant_dot(a: Array, b: Array) -> Float[Array, ""]:
    """`dot` with no derivative, which for short vectors takes one kernel and not three."""
    return totals(a * b)[0] if a.size <= _ONE_PASS else stop_gradient(dot(a, b))


def product(matrix: Array, v: Array) -> Array:
    """`matrix @ v`. A single column goes through XLA's faster matrix-vector product."""
    return mm(matrix, v[:, 0])[:, None] if v.shape[1] == 1 else mm(matrix, v)


def transposed_product(matrix: Array, v: Array) -> Array:
    return mm(v[:, 0], matrix)[:, None] if v.shape[1] == 1 else mm(v.T, matrix).T


def _strip(rows: int) -> int:
    return max(-(-rows // 4), 200)  # Thinner strips save less arithmetic than their calls cost.


def triangular_product(lower: Float[Array, "r r"], a: Float[Array, "r n"]) -> Float[Array, "r n"]:
    """`lower @ a`, in strips that leave out most of the zeros above the diagonal."""
    strip = _strip(len(a))
    ends = range(strip, len(a) + strip, strip)
    return jnp.concatenate([mm(lower[end - strip : end, :end], a[:end]) for end in ends])


def half_product(a: Float[Array, "r n"], weights: Float[Array, " n"]) -> Float[Array, "r r"]:
    """A matrix whose `mirrored` is a diag(weights) aᵀ. It is made in strips of one triangle."""
    r = len(a)
    strip = _strip(r)
    if strip >= r:
        return mm(a * weights, a.T)

    def of_strip(start: int) -> Array:
        values = mm(a[start : start + strip] * weights, a[: start + strip].T)
        shares = np.where(np.arange(values.shape[1]) < start, 1, 0.5).astype(values.dtype)
        return jnp.pad(shares * values, ((0, 0), (0, r - values.shape[1])))

    return jnp.concatenate([of_strip(start) for start in range(0, r, strip)])


def mirrored(half: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The symmetric matrix of a `half_product`, or of a sum of them.

    It adds, and does not select by a triangular mask. In JAX 0.10 the CPU kernel for such a select
    overflows its thread's stack at 1,000 rows.
    """
    return half if _strip(len(half)) >= len(half) else half + half.T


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


def take_rows(x: Array, indices: Array) -> Array:
    """`x[indices]` for indices known to be in range, which XLA compiles in half the time."""
    return jnp.asarray(x).at[indices].get(**IN_BOUNDS)


def pseudorandom(n: int, dtype: DTypeLike, start: Array | int = 0) -> Float[Array, " n"]:
    """Part of a fixed sequence in (0, 1] that has no structure that data would share."""
    index = jnp.arange(1, n + 1, dtype=jnp.uint32) + jnp.asarray(start, jnp.uint32)
    index = index * jnp.uint32(2654435761)
    index = (index ^ (index >> 15)) * jnp.uint32(2246822519)
    return ((index >> 12) + 1).astype(dtype) / 2**20


def cast(tree: T, dtype: DTypeLike) -> T:
    """`tree` with its floating leaves, Python floats included, in `dtype`."""

    def one(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type:
            return leaf
        floating = eqx.is_inexact_array(leaf) or isinstance(leaf, float)
        return jnp.asarray(leaf, dtype) if floating else leaf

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
