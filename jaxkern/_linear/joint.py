"""The system where H or the Gram couples the columns, solved directly if both are few.

Write each row's block of H as LDLᵀ, with L unit lower triangular and D diagonal. In the coordinates
u′ = Lᵀu and δ′ = L⁻¹δ the curvature is D and the Gram is M = LᵀGL, so one `Cholesky` over all the
entries gives

    u′ = (I + MD)⁻¹Lᵀ(c − b − Gg),    δ′ = (I + DM)⁻¹(L⁻¹g + DLᵀ(c − b)).

Neither subtracts, so both keep their digits where H is huge. The product Hu would not: it takes
differences of u, whose rounding H magnifies.

For classes the blocks are Laplacians, whose rows sum to zero. The last pivot is then zero, and is
left out of the factorisation. What it would have given follows from the means of the rows, on which
H has no effect.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.cholesky import Cholesky
from jaxkern._linear.curvature import Blocks, Curvature, Diagonal, Laplacians
from jaxkern._linear.span import Span
from jaxkern._linear.system import (
    Factorization,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
    Solve,
)
from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._numerics.products import mm
from jaxkern._runtime.loops import scan
from jaxkern.grams._operator import Quadratic

Stack = Float[Array, "n m m"]


class Elimination(NamedTuple):
    """Of k columns of every block: all m, or all but the last of a Laplacian."""

    lower: Float[Array, "k n m"]  # The columns of L.
    inverse: Float[Array, "k n m"]  # The rows of L⁻¹.
    pivots: Float[Array, "k n"]


def eliminate(blocks: Stack, is_laplacian: bool) -> Elimination:
    """Gaussian elimination of semi-definite blocks, in which a pivot may be zero."""
    m = blocks.shape[1]
    index = jnp.arange(m)
    noise = m * eps(blocks) * jnp.diagonal(blocks, axis1=1, axis2=2)

    def advance(carry: tuple[Stack, Stack], k: Array) -> tuple[tuple[Stack, Stack], Elimination]:
        rest, inverse = carry
        row = jnp.where(index > k, rest[:, k], 0)
        if is_laplacian:  # So is what remains, and this sum of terms of one sign cannot cancel.
            pivot = jnp.maximum(-jnp.sum(row, 1), 0)
        else:
            pivot = jnp.where(rest[:, k, k] > noise[:, k], rest[:, k, k], 0)
        column = ratio(row, pivot[:, None])
        if is_laplacian:  # Beside a zero pivot any column will do, but each must sum to zero.
            column -= (pivot[:, None] == 0) & (index == m - 1)
        found = Elimination(column + (index == k), inverse[:, k], pivot)
        column = column[:, :, None]
        return (rest - column * row[:, None], inverse - column * inverse[:, k, None]), found

    identity = jnp.broadcast_to(jnp.eye(m, dtype=blocks.dtype), blocks.shape)
    return scan(advance, (blocks, identity), index[: m - is_laplacian])[1]


class Joint(Factorization):
    """For losses with kinks. The curvature of a smooth one suits `Spectral`, which is faster."""

    matrix: Float[Array, "n n"] | None  # None if the Gram holds it already.

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> Solve:
        matrix = gram.inputs.dense() if self.matrix is None else self.matrix
        assert isinstance(curvature, Diagonal | Blocks)
        is_diagonal = isinstance(curvature, Diagonal)
        blocks = jax.vmap(jnp.diag)(curvature.entries) if is_diagonal else curvature.blocks
        lower, inverse, pivots = eliminate(blocks, isinstance(curvature, Laplacians))
        k, n, m = lower.shape
        flat = lower.reshape(k * n, m)
        overlaps = mm(gram.readout(flat), flat.T).reshape(k, n, k, n)
        cholesky = Cholesky.of((overlaps * matrix[:, None]).reshape(k * n, k * n), pivots.ravel())
        pivots = pivots.reshape(k * n, 1)
        if span is not None:  # What each intercept takes from u′, and so from the sums of δ.
            if span.basis is not None:
                flat = (span.basis[:, :, None] * lower[:, :, None]).reshape(k * n, -1)
            response = cholesky(flat)
            stiffness = mm(flat.T, pivots * response)
            # An intercept that no curvature holds, as that of a class with no row, has a row of
            # zeros here. But `Cholesky` raises zero pivots to a floor, which leaks into its column,
            # and `invert_total` would scale that up to a true coupling.
            compliance = curvature.invert_total(stiffness * (jnp.diagonal(stiffness) > 0))

        def to_coordinates(basis: Array, v: Columns) -> Array:
            return jnp.sum(basis * v, 2).reshape(k * n, 1)

        def from_coordinates(basis: Array, w: Array) -> Columns:
            return jnp.sum(basis * w.reshape(k, n, 1), 0)

        def row_means(v: Columns) -> Any:
            return 0 if k == m else jnp.mean(v, 1, keepdims=True)

        def solve(right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
            g, c, total = right
            zero = jnp.zeros((n, m), matrix.dtype)
            c = zero if c is None else c
            aim = c if g is None else c - gram.apply(g)
            u = cholesky(to_coordinates(lower, aim))
            if g is None:
                coef = from_coordinates(lower, pivots * u)
            else:
                side = to_coordinates(inverse, g - row_means(g)) + pivots * to_coordinates(lower, c)
                coef = from_coordinates(lower, cholesky.transposed(side)) + row_means(g)
            b = zero[0]
            level = b
            if span is not None:
                force = span.sums(coef) - (0 if total is None else total)
                b = mm(compliance, force.ravel()).reshape(force.shape)
                level = span.at_rows(b)
                taken = mm(response, b.reshape(-1, 1))
                u -= taken
                coef -= from_coordinates(lower, pivots * taken)
            misfit = from_coordinates(inverse, u)
            misfit += row_means(aim - level - misfit)
            fitted = gram.apply(coef) + level
            error = jnp.where(cholesky.is_exact, 0, jnp.inf).astype(matrix.dtype)
            return LinearSolution(coef, fitted, misfit, zero, b, error)

        return solve
