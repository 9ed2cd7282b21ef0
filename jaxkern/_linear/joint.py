"""A factor of I + GH where H or the Gram couples the columns.

Write each row's block of H as LDLᵀ, with L unit lower triangular and D diagonal. In the coordinates
u′ = Lᵀu and δ′ = L⁻¹δ the curvature is D and the Gram is M = LᵀGL, so one `Cholesky` over all the
entries gives

    u′ = (I + MD)⁻¹Lᵀc for the targets c,    δ′ = (I + DM)⁻¹L⁻¹g for the force g.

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

from jaxkern._linear.border import Response
from jaxkern._linear.cholesky import Cholesky
from jaxkern._linear.curvature import Blocks, Curvature, Diagonal, Laplacians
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


class Joint(NamedTuple):
    cholesky: Cholesky
    blocks: Elimination

    @staticmethod
    def of(matrix: Float[Array, "n n"], gram: Quadratic, curvature: Diagonal | Blocks) -> "Joint":
        is_diagonal = isinstance(curvature, Diagonal)
        stack = jax.vmap(jnp.diag)(curvature.entries) if is_diagonal else curvature.blocks
        blocks = eliminate(stack, isinstance(curvature, Laplacians))
        k, n, m = blocks.lower.shape
        flat = blocks.lower.reshape(k * n, m)
        overlaps = mm(gram.readout(flat), flat.T).reshape(k, n, k, n)
        whole = (overlaps * matrix[:, None]).reshape(k * n, k * n)
        return Joint(Cholesky.of(whole, blocks.pivots.ravel()), blocks)

    def respond(self, gram: Quadratic, curvature: Curvature, c: Columns) -> Response:
        lower, inverse, pivots = self.blocks
        u = self.cholesky(_to_coordinates(lower, c))
        misfit = _from_coordinates(inverse, u)
        coef = _from_coordinates(lower, pivots.reshape(-1, 1) * u)
        return Response(misfit + self._row_means(c - misfit), coef)

    def coef(self, gram: Quadratic, curvature: Curvature, g: Columns) -> Columns:
        """(I + HG)⁻¹g."""
        lower, inverse, _ = self.blocks
        means = self._row_means(g)
        moved = self.cholesky.transposed(_to_coordinates(inverse, g - means))
        return _from_coordinates(lower, moved) + means

    def _row_means(self, v: Columns) -> Any:
        return 0 if len(self.blocks.lower) == v.shape[1] else jnp.mean(v, 1, keepdims=True)


def _to_coordinates(basis: Float[Array, "k n m"], v: Columns) -> Float[Array, "kn 1"]:
    return jnp.sum(basis * v, 2).reshape(-1, 1)


def _from_coordinates(basis: Float[Array, "k n m"], w: Float[Array, "kn 1"]) -> Columns:
    return jnp.sum(basis * w.reshape(*basis.shape[:2], 1), 0)
