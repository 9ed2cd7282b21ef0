"""Each point's nearest earlier points under a kernel, in about the time of one product."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxkern._inputs.checks import Points
from jaxkern._numerics.arrays import positive_or_one
from jaxkern._numerics.blocks import counted_scan
from jaxkern._runtime.loops import fori_loop
from jaxkern.grams._kernel_protocols import PairKernel

_SIDE = 384  # Of a tile. It stays in cache beside the best values so far and their indices.


def nearest_earlier(kernel: PairKernel, x: Points, count: int) -> Int[Array, "n count"]:
    """For each row, distinct earlier rows that are nearly the most correlated with it.

    Selecting from a whole row of the Gram takes several times as long as computing it. So the
    columns are dealt into bins by their place in a tile, and only the best of a bin is a candidate.
    Two of the nearest seldom share a bin. A row with too few earlier ones is filled up with itself.
    """
    n = len(x)
    parts = -(-n // _SIDE)
    numbers = jnp.minimum(jnp.arange(parts * _SIDE, dtype=jnp.int32), n - 1).reshape(parts, _SIDE)
    points = x[numbers]
    scales = jax.lax.rsqrt(positive_or_one(kernel._diagonal(x)))[numbers]

    def of_part(_: None, i: Array, rows: Array) -> tuple[None, Array]:
        def compare(j: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            best, columns = so_far
            likeness = jnp.abs(kernel._block(points[i], points[j])) * scales[j]
            is_better = (likeness > best) & (numbers[j] < rows[:, None])
            return jnp.where(is_better, likeness, best), jnp.where(is_better, numbers[j], columns)

        itself = jnp.broadcast_to(rows[:, None], (_SIDE, _SIDE))
        best, columns = fori_loop(
            i + 1, compare, (jnp.full(itself.shape, -1, scales.dtype), itself)
        )
        bins = jax.lax.top_k(best.astype(jnp.float32), count)[1]
        return None, jnp.take_along_axis(columns, bins, 1)

    return counted_scan(of_part, None, numbers, parts)[1].reshape(-1, count)[:n]
