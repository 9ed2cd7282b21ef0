"""The eigendecomposition of a matrix that is the same with its rows and columns reversed.

The Gram of a stationary kernel on an even grid is such a centrosymmetric matrix: A = JAJ, where J
reverses a vector. So A maps even vectors (Jv = v) to even ones and odd vectors (Jv = −v) to odd
ones. Each kind is given by its first half, on which A acts as the top left block of A ± AJ. Two
decompositions of half the size take less than half as long as the whole. See Cantoni and Butler,
"Eigenvalues and eigenvectors of symmetric centrosymmetric matrices".
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import eps
from jaxkern._numerics.lapack import Square, eigh
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.loops import cond
from jaxkern._runtime.platforms import on_accelerator

Decomposition = tuple[Float[Array, " n"], Square]

_LEAST_SIDE = 256  # Below this the saving is a millisecond or two, not worth compiling for.
# The rounding of the grid moves A from JAJ by one to a few roundings of A, in the Frobenius norm.
# That is harmless up to the backward error of `eigh` itself, which is seven roundings or more.
_ROUNDINGS = 6


def eigh_by_symmetry(matrix: Square) -> Decomposition:
    """`eigh` of any symmetric matrix, and faster if it is centrosymmetric up to rounding."""
    if len(matrix) < _LEAST_SIDE or on_accelerator():  # No timing says that it would pay there.
        return eigh(matrix)
    return lane_by_lane(_in_halves_if_possible, matrix)


def _in_halves_if_possible(matrix: Square) -> Decomposition:
    skew = (matrix - matrix[::-1, ::-1]) / 2
    # Strictly less, so that squares which overflow or vanish take the general way.
    is_centrosymmetric = jnp.sum(skew**2) < (_ROUNDINGS * eps(matrix)) ** 2 * jnp.sum(matrix**2)
    is_centrosymmetric &= jnp.isfinite(jnp.sum(matrix**2))
    return cond(is_centrosymmetric, lambda: _in_halves(matrix - skew), lambda: eigh(matrix))


def _in_halves(matrix: Square) -> Decomposition:
    n = len(matrix)
    pairs = n // 2
    half = n - pairs
    # If n is odd, the middle entry is its own mirror image. An odd vector is zero there, and for an
    # even one A + AJ counts it twice.
    has_pair = jnp.arange(half) < pairs
    once = jnp.where(has_pair, 1, 0.5**0.5).astype(matrix.dtype)
    block = matrix[:half, :half]
    mirrored = matrix[:half, ::-1][:, :half]
    even_values, even = eigh(once[:, None] * (block + mirrored) * once)
    odd_values, odd = eigh((block - mirrored)[:pairs, :pairs])
    even = even * 0.5**0.5 / once[:, None]
    odd = jnp.pad(odd * 0.5**0.5, ((0, half - pairs), (0, 0)))
    vectors = jnp.block([[even, odd], [even[:pairs][::-1], -odd[:pairs][::-1]]])
    values = jnp.concatenate([even_values, odd_values])
    order = jnp.argsort(values)
    return values[order], vectors[:, order]
