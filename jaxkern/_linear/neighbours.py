"""A sparse approximation of (I + RH)⁻¹, where R is what a low-rank factor leaves of the Gram.

For a rough kernel R is far from diagonal, but it is large only between near points. So, as in
Vecchia's approximation, each row i is regressed on a set N of its nearest earlier rows:

    βᵢ = (I + R_NN · H_N)⁻¹ R_Ni,        eᵢ = Rᵢᵢ − R_iN · H_N · βᵢ.

If N held all earlier rows, these would be a Cholesky factorisation of H⁻¹ + R, and

    (I + RH)⁻¹ = (I − βᵀH) · (I + eH)⁻¹ · (I − βH).

Between those two sparse factors the remainder is the diagonal e, which is the case that `Woodbury`
solves. Whatever N is, the product is definite and symmetric in the inner product ⟨u, Hv⟩, so it
is a preconditioner. No formula divides by H, which is zero on the rows where a loss is flat.

See Zhao, Xu, Huang, Chow and Xi, "An adaptive factorized Nyström preconditioner for regularized
kernel matrices".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.blocks import map_blocks
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import IN_BOUNDS, take_rows
from jaxkern._runtime.loops import fori_loop
from jaxkern.grams._base import Gram


class Regressions(NamedTuple):
    """Each row's regression on its neighbours, for one curvature."""

    indices: Int[Array, "k n"]
    slopes: Float[Array, "k n"]  # β
    variances: Float[Array, " n"]  # e
    curvature: Float[Array, " n"]  # H

    def innovations(self, v: Columns) -> Columns:
        """(I − βH)v: what the neighbours do not explain."""
        weights = self.slopes * take_rows(self.curvature, self.indices)
        # A sum over an axis would first gather a copy of `v` for each neighbour.
        pairs = zip(weights, self.indices, strict=True)
        return v - sum(weight[:, None] * take_rows(v, rows) for weight, rows in pairs)

    def adjoint(self, v: Columns) -> Columns:
        """(I − βᵀH)v, the adjoint of `innovations` in the inner product ⟨u, Hv⟩."""
        return v.at[self.indices].add(-(self.slopes * self.curvature)[..., None] * v, **IN_BOUNDS)


class Neighbours(NamedTuple):
    """The part that depends on the Gram alone."""

    indices: Int[Array, "k n"]
    # R on each row's neighbours, and last on itself. It is zero for a neighbour that is missing.
    blocks: Float[Array, "k+1 k+1 n"]

    @staticmethod
    def of(gram: Gram, factor: Float[Array, "n r"], count: int) -> "Neighbours | None":
        """With that many neighbours, for R = gram − factor · factorᵀ, if the Gram can find them."""
        indices = gram._nearest_earlier(count)
        if indices is None:
            return None

        def block(members: Int[Array, " k+1"]) -> Array:
            exists = (members < members[-1]).at[-1].set(True)
            part = take_rows(factor, members)
            remainder = gram.submatrix(members) - mm(part, part.T)
            return jnp.where(exists[:, None] & exists, remainder, 0)

        sets = jnp.column_stack([indices, jnp.arange(gram.size, dtype=indices.dtype)])
        blocks = map_blocks(jax.vmap(block), sets, (count + 1) * factor.shape[1])
        return Neighbours(indices.T, jnp.moveaxis(blocks, 0, -1))

    def regressions(self, curvature: Float[Array, " n"], floor: Array) -> Regressions:
        """For R plus `floor` on its diagonal, which must outweigh the rounding of R."""
        k = len(self.indices)
        identity = jnp.eye(k + 1, dtype=floor.dtype)[..., None]
        floors = jnp.vstack([take_rows(floor, self.indices), floor])
        # A block with the row's own curvature taken as one is [[I + R_NN·H_N, R_Ni], [R_iN·H_N,
        # Rᵢᵢ]]. Gauss-Jordan elimination of its first k columns leaves β and e in the last. It
        # needs no pivoting, since I + RH has the pivots of I + √H·R·√H, which are at least one.
        scales = jnp.vstack([take_rows(curvature, self.indices), jnp.ones_like(curvature)])
        system = (self.blocks + identity * floors) * scales + identity.at[k].set(0)

        def eliminate(j: Array, system: Array) -> Array:
            pivot_row = system[j] / jnp.maximum(system[j, j], 1)
            return system - (system[:, j] - identity[j])[:, None] * pivot_row

        last = fori_loop(k, eliminate, system)[:, k]
        return Regressions(self.indices, last[:k], jnp.maximum(last[k], floor), curvature)
