"""Pairwise squared distances, with no n × k × d buffer forward or backward."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import constant, eps, mm
from jaxkern._core.compilation import numpy_rules
from jaxkern._core.loops import scan

_UNROLLED = 16  # Features whose differences XLA fuses into one pass.


def _differences(x: Array, z: Array) -> Array:
    """`x` and `z` have one feature a row."""
    terms = ((x[j][:, None] - z[j]) ** 2 for j in range(len(x)))
    return functools.reduce(jnp.add, terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
@numpy_rules()
def squared_distances(
    x: Float[Array, "n d"], z: Float[Array, "k d"], exact: bool
) -> Float[Array, "n k"]:
    """With `exact`, small distances keep their relative precision, as a square root needs."""
    d = x.shape[1]
    if d <= _UNROLLED:
        return _differences(x.T, z.T)
    if exact:
        count = -(-d // _UNROLLED)

        def chunks(a: Array) -> Array:
            return jnp.pad(a.T, ((0, -d % _UNROLLED), (0, 0))).reshape(count, _UNROLLED, -1)

        total = jnp.zeros((x.shape[0], z.shape[0]), x.dtype)
        return scan(
            lambda total, pair: (total + _differences(*pair), None), total, (chunks(x), chunks(z))
        )[0]
    centre = jnp.mean(z, 0)
    x, z = x - centre, z - centre
    norms = jnp.sum(x**2, 1)[:, None] + jnp.sum(z**2, 1)
    squared = norms - 2 * mm(x, z.T)
    return jnp.where(squared <= 4 * eps(x) * norms, 0, squared)


@squared_distances.defjvp
@numpy_rules()
def _jvp(
    exact: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    centre = constant(jnp.mean(primals[1], 0))
    x, z = primals[0] - centre, primals[1] - centre
    dx, dz = tangents
    half = jnp.sum(x * dx, 1)[:, None] + jnp.sum(z * dz, 1) - mm(dx, z.T) - mm(x, dz.T)
    return squared_distances(*primals, exact), 2 * half
