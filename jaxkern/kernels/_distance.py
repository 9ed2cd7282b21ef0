"""Pairwise squared distances, with no large n × k × d buffer forward or backward."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import by_precision, columns, eps, huge
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import take_rows
from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.loops import cond, largest_in_batch, scan
from jaxkern._runtime.trees import stop_gradient

UNROLLED = 16  # Features whose differences XLA fuses into one pass.
_MANY_PAIRS = 2**17  # From here on, `_by_feature` saves more time than it takes to compile.
_SMALL = 2**22  # Differences that take less time to hold than another way takes to compile.
# Squared norms up to which distances may come from a product, in float64 and float32. Its error is
# about eps times these: 2e-11 and 2e-5.
_NEAR = 1e5, 200


def _by_feature(x: Array) -> Array:
    """A copy of `x`, with each of its rows contiguous in memory.

    Left to itself, XLA fuses the slices and transposes that give `x` into the loop over pairs. That
    loop then reads with a stride, is not vectorised on a CPU, and takes up to ten times as long.
    The result of a matrix product is always stored, and a product with the identity rounds nothing.
    Infinities are clipped, since zero times one would be NaN. Their squares overflow all the same.
    """
    largest = huge(x) / 2
    return mm(jnp.eye(len(x), dtype=x.dtype), jnp.clip(x, -largest, largest))


@jax.jit  # Traced once for each shape.
def _differences(x: Array, z: Array, scale: Array) -> Array:
    """`x` and `z` have one feature a row. It is written in `lax`, which is quicker to trace."""
    count = x.shape[1] * z.shape[1]
    if isinstance(count, int) and count >= _MANY_PAIRS:
        x = _by_feature(x)
        z = _by_feature(z)
    ones = [1] * len(x)
    parts = jax.lax.split(x.T, ones, 1), jax.lax.split(z, ones), jax.lax.split(scale.T, ones)
    steps = (jax.lax.mul(jax.lax.sub(a, b), s) for a, b, s in zip(*parts, strict=True))
    return functools.reduce(jax.lax.add, map(jax.lax.square, steps))


def _by_chunks(x: Array, z: Array, scale: Array) -> Array:
    def chunks(a: Array) -> Array:
        padded = jnp.pad(a.T, ((0, -a.shape[1] % UNROLLED), (0, 0)))
        return padded.reshape(len(padded) // UNROLLED, UNROLLED, a.shape[0])

    def add(total: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
        return total + _differences(chunk[0], chunk[1], chunk[2].T), None

    start = jnp.zeros((x.shape[0], z.shape[0]), x.dtype)
    return scan(add, start, (chunks(x), chunks(z), chunks(scale)))[0]


def _spaced(count: int) -> Any:
    """Nine evenly spaced indices below `count`, which may be symbolic."""
    whole, part = divmod(count - 1, 8)
    index = np.arange(9, dtype=np.int32)
    return index * whole + index * part // 8


def _ordinary_point(z: Array) -> Array:
    """For each feature, Tukey's ninther: the median of the medians of three sets of three rows.

    No three far rows can move it, and it costs next to nothing.
    """
    values = take_rows(z, _spaced(z.shape[0]))
    for _ in range(2):
        a, b, c = jax.lax.split(values, [len(values) // 3] * 3)
        values = jax.lax.clamp(jax.lax.min(a, b), c, jax.lax.max(a, b))
    return jnp.where(jax.lax.is_finite(values), values, 0)


def squared_distances(
    x: Float[Array, "n ..."], z: Float[Array, "k ..."], exact: bool, unit: Array | float = 1.0
) -> Float[Array, "n k"]:
    """With `exact`, small distances keep their relative precision, as a square root needs.

    `unit` is a number or has one entry a feature. It divides the differences and not the points,
    which far from zero would be rounded by more than a small `lam` allows.
    """
    scale = jnp.broadcast_to(1 / jnp.asarray(unit, x.dtype), (1, *x.shape[1:]))
    return _squared_distances(columns(x), columns(z), columns(scale), exact)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@numpy_rules()
def _squared_distances(x: Array, z: Array, scale: Float[Array, "1 d"], exact: bool) -> Array:
    if x.shape[1] <= UNROLLED:
        return _differences(x.T, z.T, scale)
    pairs = x.shape[0] * z.shape[0]
    if isinstance(pairs, int) and pairs * x.shape[1] <= _SMALL:
        return jnp.sum(((x[:, None] - z) * scale) ** 2, 2)
    if exact:
        return _by_chunks(x, z, scale)
    centre = jnp.mean(z, 0)
    a = (x - centre) * scale
    b = (z - centre) * scale
    left = jnp.sum(a**2, 1)[:, None]
    right = jnp.sum(b**2, 1)

    def by_product() -> Array:
        squared = left + right - 2 * mm(a, b.T)
        return jnp.where(squared <= 4 * eps(x) * (left + right), 0, squared)

    # The product's error grows with the norms, and one far row would move the centre of all.
    near = jnp.max(left, initial=0) + jnp.max(right, initial=0) <= by_precision(x, *_NEAR)
    far = largest_in_batch((~near).astype(jnp.int32)) > 0
    return cond(far, lambda: _by_chunks(x, z, scale), by_product)


@functools.partial(_squared_distances.defjvp, symbolic_zeros=True)
@numpy_rules()
def _jvp(exact: bool, primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Half the change of ‖x − z‖² is (x · dx − dx · z) + (z · dz − x · dz).

    Each bracket is one matrix product, with a column of ones to carry its first term. So reverse
    mode reads the n × k cotangent twice, and makes no other pass over it. The terms cancel for
    points far from zero, so those are centred first.
    """
    centre = _ordinary_point(stop_gradient(primals[1]))
    scale = primals[2]

    def change(a: Array, da: Any) -> Array | None:
        """That of the centred point times the scale."""
        pairs = (da, scale), (tangents[2], a - centre)
        parts = [d * factor for d, factor in pairs if not isinstance(d, SymbolicZero)]
        return functools.reduce(jnp.add, parts) if parts else None

    def moving(a: Array, change: Array) -> Array:
        return jax.lax.concatenate([change, jnp.sum(a * change, 1, keepdims=True)], 1)

    def resting(a: Array) -> Array:
        return jax.lax.pad(-2 * a, np.array(2, a.dtype), [(0, 0, 0), (0, 1, 0)])

    x, z = ((a - centre) * scale for a in primals[:2])
    dx, dz = map(change, primals[:2], tangents[:2])
    terms = [] if dx is None else [mm(moving(x, dx), resting(z).T)]
    terms += [] if dz is None else [mm(resting(x), moving(z, dz).T)]
    value = _squared_distances(*primals, exact)
    return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)
