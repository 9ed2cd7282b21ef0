"""Pairwise squared distances, with no large n × k × d buffer forward or backward."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import by_precision, eps, mm, stop_gradient
from jaxkern._core.compilation import numpy_rules
from jaxkern._core.loops import cond, largest_in_batch, scan

_UNROLLED = 16  # Features whose differences XLA fuses into one pass.
_SMALL = 2**19  # Differences that take less time to hold than another way takes to compile.
# Squared norms up to which distances may come from a product, in float64 and float32. Its error is
# about eps times these: 2e-11 and 2e-5.
_NEAR = 1e5, 200


def _differences(x: Array, z: Array) -> Array:
    """`x` and `z` have one feature a row."""
    terms = ((x[j][:, None] - z[j]) ** 2 for j in range(len(x)))
    return functools.reduce(jnp.add, terms)


def _by_chunks(x: Array, z: Array) -> Array:
    def chunks(a: Array) -> Array:
        padded = jnp.pad(a.T, ((0, -a.shape[1] % _UNROLLED), (0, 0)))
        return padded.reshape(len(padded) // _UNROLLED, _UNROLLED, a.shape[0])

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return total + _differences(*pair), None

    return scan(add, jnp.zeros((x.shape[0], z.shape[0]), x.dtype), (chunks(x), chunks(z)))[0]


def _ordinary_row(z: Array) -> Array:
    """The row nearest the mean, which is not the one that has pulled the mean away."""
    z = jnp.nan_to_num(z, posinf=0, neginf=0)
    return z[jnp.argmin(jnp.max(jnp.abs(z - jnp.sum(z / len(z), 0)), 1))]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
@numpy_rules()
def squared_distances(
    x: Float[Array, "n d"], z: Float[Array, "k d"], exact: bool
) -> Float[Array, "n k"]:
    """With `exact`, small distances keep their relative precision, as a square root needs."""
    if x.shape[1] <= _UNROLLED:
        return _differences(x.T, z.T)
    pairs = x.shape[0] * z.shape[0]
    if isinstance(pairs, int) and pairs * x.shape[1] <= _SMALL:
        return jnp.sum((x[:, None] - z) ** 2, 2)
    if exact:
        return _by_chunks(x, z)
    centre = jnp.mean(z, 0)
    a = x - centre
    b = z - centre
    left = jnp.sum(a**2, 1)[:, None]
    right = jnp.sum(b**2, 1)

    def by_product() -> Array:
        squared = left + right - 2 * mm(a, b.T)
        return jnp.where(squared <= 4 * eps(x) * (left + right), 0, squared)

    # The product's error grows with the norms, and one far row would move the centre of all.
    near = jnp.max(left, initial=0) + jnp.max(right, initial=0) <= by_precision(x, *_NEAR)
    far = largest_in_batch((~near).astype(jnp.int32)) > 0
    return cond(far, lambda: _by_chunks(x, z), by_product)


@squared_distances.defjvp
@numpy_rules()
def _jvp(
    exact: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    centre = _ordinary_row(stop_gradient(primals[1]))
    x = primals[0] - centre
    z = primals[1] - centre
    dx, dz = tangents
    half = jnp.sum(x * dx, 1)[:, None] + jnp.sum(z * dz, 1) - mm(dx, z.T) - mm(x, dz.T)
    return squared_distances(*primals, exact), 2 * half
