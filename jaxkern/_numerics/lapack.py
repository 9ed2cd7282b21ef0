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


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Ascending values and their vectors, for a matrix that is symmetric up to rounding."""
    vectors, values = lane_by_lane(_eigh, matrix)
    return values, vectors


def has_cholesky(matrix: Square) -> Array:
    return lane_by_lane(_has_cholesky, matrix)


def cholesky(matrix: Square) -> Square:
    """L from the upper triangle, with anything above its diagonal. NaN if there is none."""
    return lane_by_lane(_cholesky, matrix)


def cholesky_solve(lower: Square, v: Columns, half: bool = False) -> Columns:
    """(LLᵀ)⁻¹v, or if `half` L⁻¹v."""
    # It is given the rows of vᵀ, since LAPACK wants its right-hand side column after column.
    return sharing_first(functools.partial(_solve_rows, half=half), lower, v.T).T


def _eigh(matrix: Square) -> tuple[Square, Float[Array, " n"]]:
    return jax.lax.linalg.eigh(matrix.T, symmetrize_input=False)


def _cholesky(matrix: Square) -> Square:
    # LAPACK's layout is the transpose. Without it XLA would copy the whole Gram into that.
    return jax.lax.linalg.cholesky_p.bind(matrix.T)


def _has_cholesky(matrix: Square) -> Array:
    return jax.lax.is_finite(_cholesky(matrix)[-1, -1])


def _solve_rows(lower: Square, rows: Float[Array, "m n"], half: bool) -> Float[Array, "m n"]:
    solve = functools.partial(jax.lax.linalg.triangular_solve, lower, left_side=True, lower=True)
    found = solve(rows.T)
    return (found if half else solve(found, transpose_a=True)).T
