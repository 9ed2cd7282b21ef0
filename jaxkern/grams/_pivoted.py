"""Randomly pivoted Cholesky, after Chen, Epperly, Tropp and Webber, a block of pivots at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxkern._numerics.arrays import positive_or_one, pseudorandom, ratio
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import IN_BOUNDS, take_rows
from jaxkern._runtime.loops import fori_loop
from jaxkern.grams._base import Gram

BLOCK = 64  # Pivots a round: enough for matrix products to run at full speed.
_BELOW_ONE = 1 - 1e-6  # A draw of exactly one would have no waiting time to divide by.

# Of the rounds that are left, and of the share of each row's diagonal that is not yet captured.
Favour = Callable[[Array, Array], Array]


class _State(NamedTuple):
    factor: Float[Array, "r n"]
    remainder: Float[Array, " n"]  # Its diagonal, and minus infinity at the pivots.
    pivots: Int[Array, " r"]


def pivoted_cholesky(
    gram: Gram,
    rank: int,
    eligible: Bool[Array, " n"] | None = None,
    block: int = BLOCK,
    favour: Favour | None = None,
    dtype: DTypeLike | None = None,
) -> tuple[Float[Array, "n r"], Int[Array, " r"]]:
    """A factor with LLᵀ ≤ gram and its pivots, for r = `rank` rounded up to whole blocks.

    Pivots are drawn in proportion to the diagonal of the remainder, from a fixed sequence. Rows
    that are not `eligible` come last. `favour` may multiply each row's chance. `dtype` is the one
    to which the entries were rounded.
    """
    diagonal = gram.diagonal()
    whole = diagonal
    n = gram.size
    roundoff = float(jnp.finfo(dtype or diagonal.dtype).eps)
    rounds = -(-min(rank, n) // block)
    block = -(-min(rank, n) // rounds)
    noise = 8 * roundoff * jnp.max(diagonal)

    def add_block(i: Array, state: _State) -> _State:
        # The winners of an exponential race are a weighted sample without replacement.
        times = -jnp.log(pseudorandom(n, jnp.float32, i * n) * _BELOW_ONE)
        speeds = jnp.maximum(state.remainder / positive_or_one(noise), 1).astype(jnp.float32)
        if favour is not None:
            speeds *= favour(rounds - i, ratio(state.remainder, whole)).astype(jnp.float32)
        new = jax.lax.top_k(jnp.where(state.remainder == -jnp.inf, 0, speeds / times), block)[1]
        rows = gram.rows(new) - mm(take_rows(state.factor.T, new), state.factor)
        values, vectors = eigh(take_rows(rows.T, new).T)
        # An eigenvalue that is too small by its rounding would take more than the Gram has.
        error = noise + 8 * roundoff * values[-1]
        usable = values > error
        raised = values + error + 3 * noise
        scale = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, raised, 1)), 0)
        rows = mm((vectors * scale).T, rows)
        put = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False
        )
        remainder = (state.remainder - jnp.sum(rows**2, 0)).at[new].set(-jnp.inf, **IN_BOUNDS)
        return _State(
            put(state.factor, rows, i * block), remainder, put(state.pivots, new, i * block)
        )

    size = rounds * block
    diagonal = diagonal if eligible is None else jnp.where(eligible, diagonal, -jnp.inf)
    first = _State(jnp.zeros((size, n), diagonal.dtype), diagonal, jnp.zeros(size, jnp.int32))
    factor, _, pivots = fori_loop(rounds, add_block, first)
    return factor.T, pivots
