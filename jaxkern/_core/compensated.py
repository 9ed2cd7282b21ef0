"""A matrix product whose sums may cancel by more digits than the dtype has.

Both factors are split into a leading part on a coarse grid, and the rest. The leading parts'
products and all their partial sums are then exact, in any order. See Ozaki, Ogita, Oishi and Rump,
"Error-free transformations of matrix multiplication by using fast routines of matrix
multiplication and its applications".
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import Columns, number_range, take_rows, tiny, transposed_product
from jaxkern._core.blocks import sum_blocks


def _power_of_two(x: Array) -> Array:
    """The nearest one. Scaling by it rounds nothing."""
    x = jnp.maximum(x, tiny(x) ** 0.5)
    return jax.lax.reduce_precision(x, number_range(x).nexp, 0)


def compensated_product(
    rows: Callable[[Int[Array, " k"]], Float[Array, "k r"]],
    left: Float[Array, " n"],
    right: Float[Array, " r"],
    v: Columns,
) -> Float[Array, "r m"]:
    """Aᵀv, for the matrix with these `rows` and with |Aᵢⱼ| ≤ leftᵢ · rightⱼ. It has no derivative.

    In float32 it gains about 12 − ½ log₂ n bits on a plain product.
    """
    n, m = v.shape
    bits = jnp.finfo(v.dtype).nmant
    grid = 2.0 ** ((bits - n.bit_length()) // 2)
    left = _power_of_two(left)[:, None]
    right = _power_of_two(right) / grid
    v = left * v
    unit = _power_of_two(jnp.sum(jnp.abs(v), 0)) * (2 * grid / 2**bits)
    v = v / unit

    def term(indices: Array, part: Array) -> Array:
        block = rows(indices) / take_rows(left, indices) / right
        coarse = jnp.round(block)
        whole = jnp.round(part)
        parts = jnp.block([[whole, part - whole], [jnp.zeros_like(part), part]])
        return transposed_product(jnp.concatenate([coarse, block - coarse]), parts)

    both = sum_blocks(term, jnp.arange(n, dtype=jnp.int32), v, 2 * len(right), max(32, min(m, 256)))
    return (both[:, :m] + both[:, m:]) * unit * right[:, None]
