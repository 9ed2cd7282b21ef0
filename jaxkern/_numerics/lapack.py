"""Calls of LAPACK that `vmap` may batch.

On a CPU, a batch of LAPACK calls waits on XLA's thread pool from within it. Two batches that run at
once on two cores wait for each other for ever. So these go lane by lane, and so do
the derivatives of those that have any. No other file may call LAPACK outside `lane_by_lane`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import Columns, eps
from jaxkern._numerics.products import mm, strip_width
from jaxkern._runtime.attach import attach
from jaxkern._runtime.batching import lane_by_lane, sharing_first
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.trees import stop_gradient

Square = Float[Array, "n n"]

# Beyond this a GPU's routine for a batch of factorisations is slower than its routine for one: by
# 1.6 times on 4,000 rows of an H100.
_BATCHED_ROWS = 2048


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Ascending values and their vectors, for a matrix that is symmetric up to rounding."""
    vectors, values = lane_by_lane(_eigh, matrix)
    return values, vectors


def has_cholesky(matrix: Square) -> Array:
    return lane_by_lane(_has_cholesky, matrix)


def cholesky(matrix: Square) -> Square:
    """L from the upper triangle, with anything above its diagonal. NaN if there is none."""
    if on_accelerator() and len(matrix) > _BATCHED_ROWS:
        return jax.custom_batching.sequential_vmap(_cholesky)(matrix)
    return lane_by_lane(_cholesky, matrix)


def cholesky_solve(lower: Square, v: Columns, half: bool = False) -> Columns:
    """(LLᵀ)⁻¹v, or if `half` L⁻¹v."""
    # It is given the rows of vᵀ, since LAPACK wants its right-hand side column after column.
    return sharing_first(functools.partial(_solve_rows, half=half), lower, v.T).T


def inverse(matrix: Square) -> Square:
    """It has derivatives, like the five that follow."""

    def tangent(_: Square, found: Square, change: Square) -> Square:
        return -mm(found, mm(change, found))

    return attach(lane_by_lane(jnp.linalg.inv, stop_gradient(matrix)), matrix, tangent)


def definite_solve(matrix: Square, v: Columns) -> Columns:
    lower = cholesky(stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        functools.partial(mm, matrix),
        varying_like(v, matrix),
        lambda _, right: cholesky_solve(lower, right),
        symmetric=True,
    )


def triangular_solve(lower: Square, v: Columns, transpose: bool = False) -> Columns:
    """L⁻¹v, or if `transpose` L⁻ᵀv. L must be zero above its diagonal."""
    fixed = stop_gradient(lower)

    def solver(transpose: bool) -> Callable[[Any, Columns], Columns]:
        of_rows = functools.partial(_substitute, transpose=transpose)
        return lambda _, right: sharing_first(of_rows, fixed, right.T).T

    product = functools.partial(mm, lower.T if transpose else lower)
    return jax.lax.custom_linear_solve(
        product, varying_like(v, lower), solver(transpose), solver(not transpose)
    )


def lower_factor(matrix: Square) -> Square:
    """`cholesky`, with zeros above the diagonal."""

    def tangent(_: Square, lower: Square, change: Square) -> Square:
        inner = triangular_solve(lower, triangular_solve(lower, change).T)
        return mm(lower, jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2)

    return attach(jnp.tril(cholesky(stop_gradient(matrix))), matrix, tangent)


def definite_inverse(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """With the logarithm of the determinant. Both are NaN if there is no Cholesky factor."""
    return attach(lane_by_lane(_definite_inverse, stop_gradient(matrix)), matrix, _inverse_tangent)


def log_determinant(matrix: Square) -> Float[Array, ""]:
    """Of its size, for any square matrix."""
    value = lane_by_lane(jnp.linalg.slogdet, stop_gradient(matrix))[1]
    return attach(value, matrix, lambda a, _, change: jnp.sum(inverse(a).T * change))


def _inverse_tangent(
    _: Square, found: tuple[Square, Array], change: Square
) -> tuple[Square, Array]:
    return -mm(found[0], mm(change, found[0])), jnp.sum(found[0] * change)


def _definite_inverse(matrix: Square) -> tuple[Square, Float[Array, ""]]:
    """A trailing block of the inverse needs only that block of the factor, which saves half."""
    lower, n = _cholesky(matrix), len(matrix)
    starts = range(0, n, width := strip_width(n))
    # Each holds some rows of the inverse, from the diagonal on.
    strips = [
        _solve_rows(lower[k:, k:], jnp.eye(min(width, n - k), n - k, dtype=lower.dtype), False)
        for k in starts
    ]
    rows = [
        jnp.hstack([*(strips[j][:, (i - j) * width :][:, :width].T for j in range(i)), strip])
        for i, strip in enumerate(strips)
    ]
    return jnp.vstack(rows), 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


def _eigh(matrix: Square) -> tuple[Square, Float[Array, " n"]]:
    if on_accelerator():
        # A GPU's reflections lose their digits on entries whose squares underflow, as those of a
        # narrow kernel do: the values are then up to 1% off. This is far below rounding, and
        # avoids it.
        matrix += eps(matrix) ** 2 * jnp.max(jnp.abs(matrix))
    return jax.lax.linalg.eigh(matrix.T, symmetrize_input=False)


def _cholesky(matrix: Square) -> Square:
    # LAPACK's layout is the transpose. Without it XLA would copy the whole Gram into that.
    return jax.lax.linalg.cholesky_p.bind(matrix.T)


def _has_cholesky(matrix: Square) -> Array:
    return jax.lax.is_finite(_cholesky(matrix)[-1, -1])


def _substitute(lower: Square, rows: Float[Array, "m n"], transpose: bool) -> Float[Array, "m n"]:
    options: Any = dict(left_side=True, lower=True, transpose_a=transpose)
    return jax.lax.linalg.triangular_solve(lower, rows.T, **options).T


def _solve_rows(lower: Square, rows: Float[Array, "m n"], half: bool) -> Float[Array, "m n"]:
    found = _substitute(lower, rows, False)
    return found if half else _substitute(lower, found, True)
