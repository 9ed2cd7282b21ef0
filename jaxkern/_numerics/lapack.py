"""Calls of LAPACK that `vmap` may batch.

On a CPU, a batch of LAPACK calls waits on XLA's thread pool from within it. Two batches that run at
once on two cores wait for each other for ever. So these go lane by lane.
"""

import functools

import jax
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns
from jaxkern._runtime.batching import lane_by_lane, sharing_first

Square = Float[Array, "n n"]
# A Cholesky factor L, column after column, as LAPACK wants it, with anything above its diagonal.
# Were it a matrix, XLA would choose a layout for each loop that it passes through, and transpose it
# on the way.
Packed = Float[Array, " n*n"]


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Ascending values and their vectors, for a matrix that is symmetric up to rounding."""
    vectors, values = lane_by_lane(_eigh, matrix)
    return values, vectors


def has_cholesky(matrix: Square) -> Array:
    return lane_by_lane(_has_cholesky, matrix)


def packed_cholesky(matrix: Square) -> Packed:
    """From the upper triangle, or NaN if the matrix is not definite."""
    return lane_by_lane(_packed_cholesky, matrix)


def packed_solve(factor: Packed, v: Columns, half: bool = False) -> Columns:
    """(LLᵀ)⁻¹v, or if `half` L⁻¹v."""
    # It is given the rows of vᵀ, since LAPACK wants its right-hand side column after column.
    return sharing_first(functools.partial(_solve_rows, half=half), factor, v.T).T


def _eigh(matrix: Square) -> tuple[Square, Float[Array, " n"]]:
    return jax.lax.linalg.eigh(matrix.T, symmetrize_input=False)


def _cholesky(matrix: Square) -> Square:
    # LAPACK's layout is the transpose. Without it XLA would copy the whole Gram into that.
    return jax.lax.linalg.cholesky_p.bind(matrix.T)


def _has_cholesky(matrix: Square) -> Array:
    return jax.lax.is_finite(_cholesky(matrix)[-1, -1])


def _packed_cholesky(matrix: Square) -> Packed:
    return _cholesky(matrix).T.ravel()


def _solve_rows(factor: Packed, rows: Float[Array, "m n"], half: bool) -> Float[Array, "m n"]:
    lower = factor.reshape(-1, rows.shape[1]).T
    solve = functools.partial(jax.lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    found = solve(rows.T)
    return (found if half else solve(found, transpose_a=True)).T
