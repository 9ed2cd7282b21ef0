"""Randomly pivoted Cholesky, after Chen, Epperly, Tropp and Webber, a block of pivots at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._arrays import eps, mm, probe
from jaxkern.grams._base import Gram

_BLOCK = 64


def pivoted_cholesky(gram: Gram, rank: int) -> tuple[Float[Array, "n r"], Int[Array, " r"]]:
    """A factor with LLᵀ ≤ gram and its pivots, for r = `rank` rounded up to whole blocks.

    Pivots are drawn in proportion to the diagonal of the remainder, from a fixed sequence.
    """
    diagonal = gram.diagonal()
    n, dtype = gram.size, diagonal.dtype
    rounds = -(-min(rank, n) // _BLOCK)
    block = -(-min(rank, n) // rounds)
    noise = 8 * eps(diagonal) * jnp.max(diagonal)

    def add_block(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factor, remainder, pivots = carry
        # Systematic sampling without replacement: no row's expected count may exceed one.
        mass = jnp.where(jnp.isneginf(remainder), 0, jnp.maximum(remainder, noise)) + 1e-30
        mass = jax.lax.fori_loop(
            0, 12, lambda _, m: jnp.minimum(m, jnp.sum(m) / (1.05 * block)), mass
        )
        cumulative = jnp.cumsum(mass)
        marks = (jnp.arange(block, dtype=dtype) + probe(rounds, dtype)[i] * 0.98 + 0.01) / block
        new = jnp.searchsorted(cumulative, marks * cumulative[-1], method="compare_all")
        place = jnp.arange(block)  # Any repeats that remain move on to the next row.
        new = jnp.minimum(jax.lax.cummax(new - place), n - block) + place
        rows = gram.rows(new) - mm(factor[:, new].T, factor)
        values, vectors = jnp.linalg.eigh(rows[:, new])
        usable = values > noise + 8 * eps(diagonal) * values[-1]
        scale = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, values + noise, 1)), 0)
        rows = mm((vectors * scale).T, rows)
        return (
            jax.lax.dynamic_update_slice_in_dim(factor, rows, i * block, 0),
            (remainder - jnp.sum(rows**2, 0)).at[new].set(-jnp.inf),
            pivots.at[i].set(new.astype(jnp.int32)),
        )

    first = jnp.zeros((rounds * block, n), dtype), diagonal, jnp.zeros((rounds, block), jnp.int32)
    factor, _, pivots = jax.lax.fori_loop(0, rounds, add_block, first)
    return factor.T, pivots.ravel()
