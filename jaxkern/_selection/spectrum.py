"""Ridge regression for many penalties from one eigendecomposition, in JAX or in NumPy.

Scale each row by the root of its weight, so that K is the weighted Gram. An intercept is the same
as projecting that root out of K and y, by C = I − uuᵀ for the unit vector u along it. If
CKC = V diag(values) Vᵀ and B = CV, then a fit of penalty p has the coefficients Py, where

    P = B diag(1 / (values + p)) Bᵀ.

The fit without the rows F, under the same p, leaves them the residuals (P_FF)⁻¹(Py)_F. For one row
that is (Py)ᵢ / Pᵢᵢ.

The functions follow the kind of array that they are given. The estimators pass NumPy's, so that
choosing their defaults compiles nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxkern._numerics.eigenbasis import basis_error
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import einsum, mm

Matrix = Any  # An array of JAX or of NumPy.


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
    def of(gram: Matrix, weights: Matrix, intercept: bool) -> "RidgeSpectrum":
        xp = gram.__array_namespace__()
        root = xp.sqrt(weights)[:, None]
        shares = weights / xp.sum(weights)
        removed = 0
        if intercept:
            means = _product(shares, gram)
            removed = _product(means, weights)  # uᵀKu
            gram = gram - means
            gram = gram - _product(gram, shares)[:, None]
        weighted = root * gram * root.T
        diagonalise: Any = np.linalg.eigh if xp is np else eigh
        values, vectors = diagonalise(weighted)
        error: Any = 0.0 if xp is np else basis_error(weighted, values, vectors)
        if intercept:
            vectors = vectors - root * _product(root.T, vectors) / xp.sum(weights)
        values = xp.maximum(values, 0)
        largest = xp.maximum(values[-1], removed)
        least = values[min(int(intercept), len(values) - 1)]
        return RidgeSpectrum(vectors, values, weights, root, largest, least, error)

    def rotated(self, y: Matrix) -> Matrix:
        """Bᵀ times the weighted columns of `y`."""
        return _product(self.vectors.T, self.root * y)

    def leave_one_out(self, rotated: Matrix, inverse: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """The leave-one-out residuals, Py, and the diagonal of P, each as (rows, fits).

        Args:
            rotated: The `rotated` targets of each fit, as (eigenvalues, fits).
            inverse: 1 / (values + p), as (rows, eigenvalues, fits). The first axis has length one
                if all rows are left out under the same p, and the last if all fits share theirs.
        """
        xp = inverse.__array_namespace__()
        if len(inverse) == 1:
            coef = _product(self.vectors, inverse[0] * rotated)
            diagonal = _product(self.vectors**2, inverse[0])
        else:  # Each row has its own penalty, and so its own row of P.
            rows = self.vectors[:, :, None] * inverse
            coef = einsum("ikf,kf->if", rows, rotated)
            diagonal = xp.sum(rows * self.vectors[:, :, None], 1)
        scale = diagonal * self.root  # It is zero on a row of weight zero, which gets no residual.
        return xp.where(scale != 0, coef / xp.where(scale != 0, scale, 1), 0), coef, diagonal


def _product(a: Matrix, b: Matrix) -> Matrix:
    return a @ b if isinstance(a, np.ndarray) else mm(a, b)
