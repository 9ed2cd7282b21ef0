"""Ridge regression for many penalties from one eigendecomposition.

Scale each row by the root of its weight, so that K is the weighted Gram. An intercept is the same
as projecting that root out of K and y, by C = I − uuᵀ for the unit vector u along it. If
CKC = V diag(values) Vᵀ and B = CV, then a fit of penalty p has the coefficients Py, where

    P = B diag(1 / (values + p)) Bᵀ.

The fit without the rows F, under the same p, leaves them the residuals (P_FF)⁻¹(Py)_F. For one row
that is (Py)ᵢ / Pᵢᵢ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._numerics.eigenbasis import basis_error
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import einsum, mm


class RidgeSpectrum(NamedTuple):
    """The weighted Gram in its eigenbasis."""

    vectors: Float[Array, "n n"]  # B
    values: Float[Array, " n"]
    weights: Float[Array, " n"]
    root: Float[Array, "n 1"]  # Of the weights.
    largest: Float[Array, ""]  # About the norm of K before centring, which sets its rounding.
    least: Float[Array, ""]  # The least value, but for the intercept's zero.
    error: Float[Array, ""]  # See `basis_error`.

    @staticmethod
    def of(gram: Array, weights: Array, intercept: bool) -> "RidgeSpectrum":
        root = jnp.sqrt(weights)[:, None]
        shares = weights / jnp.sum(weights)
        removed = 0
        if intercept:
            means = mm(shares, gram)
            removed = mm(means, weights)  # uᵀKu
            gram = gram - means
            gram = gram - mm(gram, shares)[:, None]
        weighted = root * gram * root.T
        values, vectors = eigh(weighted)
        error = basis_error(weighted, values, vectors)
        if intercept:
            vectors = vectors - root * mm(root.T, vectors) / jnp.sum(weights)
        values = jnp.maximum(values, 0)
        largest = jnp.maximum(values[-1], removed)
        least = values[min(int(intercept), len(values) - 1)]
        return RidgeSpectrum(vectors, values, weights, root, largest, least, error)

    def rotated(self, y: Array) -> Array:
        """Bᵀ times the weighted columns of `y`."""
        return mm(self.vectors.T, self.root * y)

    def leave_one_out(self, rotated: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """The leave-one-out residuals, Py, and the diagonal of P, each as (rows, fits).

        Args:
            rotated: The `rotated` targets of each fit, as (eigenvalues, fits).
            inverse: 1 / (values + p), as (rows, eigenvalues, fits). The first axis has length one
                if all rows are left out under the same p, and the last if all fits share theirs.
        """
        if len(inverse) == 1:
            coef = mm(self.vectors, inverse[0] * rotated)
            diagonal = mm(self.vectors**2, inverse[0])
        else:  # Each row has its own penalty, and so its own row of P.
            rows = self.vectors[:, :, None] * inverse
            coef = einsum("ikf,kf->if", rows, rotated)
            diagonal = jnp.sum(rows * self.vectors[:, :, None], 1)
        scale = diagonal * self.root  # It is zero on a row of weight zero, which gets no residual.
        return jnp.where(scale != 0, coef / jnp.where(scale != 0, scale, 1), 0), coef, diagonal
