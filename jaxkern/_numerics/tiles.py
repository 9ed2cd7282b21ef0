"""The product with a symmetric matrix that is computed in square tiles, each used twice.

Cut the rows into t parts, with t odd, and put those in a ring. Each pair of different parts is then
at exactly one offset from 1 to (t − 1) / 2. So one pass round the ring at each offset computes
every tile of one triangle, and multiplies by it and by its transpose while it is in cache.

Derivatives recompute the tiles. Since a pass reads and writes whole arrays in order, reverse mode
holds nothing but a few copies of the arguments.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.blocks import counted_scan, recomputed
from jaxkern._numerics.products import product, transposed_product
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import by_platform

# The most rows in a tile. A CPU's should stay in cache, and an accelerator wants few of them.
_CPU_SIDE = 768
_ACCELERATOR_SIDE = 8192


def tiled_product(tile: Callable[[Array, Array], Array], x: Array, v: Columns) -> Columns:
    """`tile(x, x) @ v`, for a `tile` whose entries are symmetric in a pair of rows."""
    if len(x) <= _CPU_SIDE:
        return product(tile(x, x), v)
    return by_platform(
        lambda: _round_the_ring(tile, x, v, _CPU_SIDE),
        lambda: _round_the_ring(tile, x, v, _ACCELERATOR_SIDE),
    )


def _round_the_ring(tile: Callable[..., Array], x: Array, v: Columns, side: int) -> Columns:
    n = len(x)
    count = -(-n // side) | 1
    if count == 1:
        return product(tile(x, x), v)
    side = -(-n // count)

    def cut(a: Array, pad: str) -> Array:
        widths = [(0, count * side - n)] + [(0, 0)] * (a.ndim - 1)
        return jnp.pad(a, widths, pad).reshape(count, side, *a.shape[1:])

    near = cut(x, "edge"), cut(v, "constant")

    @recomputed
    def both_products(parts: tuple[Array, ...]) -> tuple[Array, Array]:
        rows, row_v, columns, column_v = parts
        values = tile(rows, columns)
        return product(values, column_v), transposed_product(values, row_v)

    @recomputed
    def at_offset(offset: Array) -> Array:
        far = [jnp.roll(part, offset, 0) for part in near]
        direct, mirrored = jax.lax.map(both_products, (*near, *far))
        return direct + jnp.where(offset > 0, jnp.roll(mirrored, -offset, 0), 0)

    def add(total: Array, offset: Array, _: None) -> tuple[Array, None]:
        return total + at_offset(offset), None

    zero = varying_like(jnp.zeros_like(near[1], jnp.result_type(x, v)), x)
    total = counted_scan(add, zero, None, (count + 1) // 2)[0]
    return total.reshape(count * side, -1)[:n]
