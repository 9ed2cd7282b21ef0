"""Factorisations of a Gram that `vmap` may batch.

On a CPU, a batch of LAPACK calls waits on XLA's thread pool from within it. Two batches that run at
once on two cores wait for each other for ever. So these go lane by lane.
"""

import jax
from jaxtyping import Array, Float

from jaxkern._core.batching import lane_by_lane

Square = Float[Array, "n n"]


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Ascending values and their vectors, for a matrix that is symmetric up to rounding."""
    vectors, values = lane_by_lane(
        lambda a: jax.lax.linalg.eigh(a.T, symmetrize_input=False), matrix
    )
    return values, vectors


def has_cholesky(matrix: Square) -> Array:
    def test(a: Square) -> Array:
        # LAPACK's layout is the transpose. Without it XLA would copy the whole Gram into that.
        return jax.lax.is_finite(jax.lax.linalg.cholesky(a.T, symmetrize_input=False)[-1, -1])

    return lane_by_lane(test, matrix)
