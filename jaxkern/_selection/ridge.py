"""Held-out residuals of the square loss in closed form, from one eigendecomposition.

If P maps y to the coefficients of the fit on all rows, then the fit without the rows F leaves them
the residuals (P_FF)⁻¹(Py)_F. A fold's penalty is `lam` times the weight of its training rows.
No derivative passes through the eigendecomposition.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import (
    Columns,
    columns,
    eps,
    mm,
    ratio,
    safe_sqrt,
    stop_gradient,
    symmetric_product,
)
from jaxkern._core.attach import differentiate_as
from jaxkern._core.compilation import varying_like
from jaxkern._core.linalg import eigh
from jaxkern._solve.validate import Inputs
from jaxkern.grams._operator import Quadratic


class Ridge(NamedTuple):
    """In the eigenbasis of the weighted Gram."""

    vectors: Float[Array, "n n"]
    values: Float[Array, " n"]
    y: Columns
    ones: Float[Array, " n"] | None  # The intercept's column.
    weights: Float[Array, " n"]


def diagonalize(inputs: Inputs, matrix: Float[Array, "n n"], y: Columns) -> Ridge:
    weights = inputs.row_weights
    root = jnp.sqrt(weights)[:, None]
    values, vectors = eigh(root * matrix * root.T)
    ones = mm(root[:, 0], vectors) if inputs.intercept else None
    if inputs.intercept:
        y = y - jnp.sum(weights[:, None] * y, 0) / jnp.sum(weights)
    return Ridge(vectors, jnp.maximum(values, 0), mm(vectors.T, root * y), ones, weights)


def _inverse(values: Array, penalty: Array) -> Array:
    """1 / (values + penalty), or NaN if the penalty is lost in the eigenvalues' rounding error."""
    return jnp.where(penalty > 10 * eps(values) * values[-1], 1 / (values + penalty), jnp.nan)


def fold_residuals(
    ridge: Ridge, members: Int[Array, " size"], lam: Array
) -> Float[Array, "size m"]:
    rows = ridge.vectors.at[members].get(mode="fill", fill_value=0)
    weights = ridge.weights.at[members].get(mode="fill", fill_value=0)
    inverse = _inverse(ridge.values, lam * (jnp.sum(ridge.weights) - jnp.sum(weights)))
    block = symmetric_product(rows, inverse)
    coef = mm(rows * inverse, ridge.y)
    if ridge.ones is not None:
        scaled = inverse * ridge.ones
        column = mm(rows, scaled)[:, None]
        total = jnp.sum(scaled * ridge.ones)
        block = block - column * column.T / total
        coef = coef - column * mm(scaled, ridge.y) / total
    block = block + jnp.diag(members >= len(ridge.values))  # Padding.
    residuals = cho_solve((jnp.linalg.cholesky(block, symmetrize_input=False), True), coef)
    return ratio(residuals, jnp.sqrt(weights)[:, None])


def _by_sylvester(matrix: Array, y: Columns, weights: Array, lams: Array, ridge: Ridge) -> Array:
    """`single_residuals` by way of a linear solve, which uses the eigenbasis and is differentiable.

    Column i of Z is row i of its own P, so that (weighted Gram) Z + Z diag(penalties) = I.
    """
    root = safe_sqrt(weights)[:, None]
    rest = jnp.sum(weights) - weights
    unit = root / jnp.linalg.norm(root)
    vectors = ridge.vectors
    ones = ridge.ones

    def centred(z: Array) -> Array:
        return z if ones is None else z - unit * mm(unit.T, z)

    def one(lam: Array) -> Columns:
        penalty = stop_gradient(lam * rest)
        inverse = 1 / (ridge.values[:, None] + penalty)

        def solve(_: Any, right: Array) -> Array:
            z = inverse * mm(vectors.T, centred(right))
            if ones is not None:
                z = z - inverse * ones[:, None] * (mm(ones, z) / mm(ones**2, inverse))
            return mm(vectors, z) + (right - centred(right)) / penalty

        z = jax.lax.custom_linear_solve(
            lambda z: centred(root * mm(matrix, root * centred(z))) + lam * rest * z,
            varying_like(centred(jnp.eye(len(y), dtype=y.dtype)), y, lam, matrix),
            solve,
            symmetric=True,
        )
        return ratio(mm(z.T, centred(root * y)), jnp.diagonal(z)[:, None] * root)

    return jax.lax.map(jax.checkpoint(one) if len(lams) > 1 else one, lams)  # pyright: ignore


def single_residuals(inputs: Inputs, gram: Quadratic, matrix: Array, lams: Array) -> Array:
    """Leave-one-out residuals for each of `lams`, one eigenfunction of the outputs at a time.

    But for curves, they are differentiable.
    """
    moving = matrix, columns(inputs.y), inputs.row_weights, lams
    (matrix, y, _, lams), inputs, gram = stop_gradient((moving, inputs, gram))
    gains = jnp.ones(1, y.dtype)
    rotation = None
    root = 1
    if gram.outputs is not None and gram.measure is not None:
        root = jnp.sqrt(gram.measure)
        gains, rotation = eigh(root[:, None] * gram.outputs * root)
        y = mm(y * root, rotation)
    ridge = diagonalize(inputs, matrix, y)
    rest = jnp.sum(ridge.weights) - ridge.weights[:, None]

    def one(lam: Array, gain: Array, y: Columns) -> Columns:
        # Each row has its own penalty, so its own row of P.
        inverse = _inverse(jnp.maximum(gain, 0) * ridge.values, lam * rest)
        rows = ridge.vectors * inverse
        if ridge.ones is not None:
            share = mm(rows, ridge.ones) / mm(inverse, ridge.ones**2)
            rows = rows - share[:, None] * inverse * ridge.ones
        return ratio(
            mm(rows, y), (jnp.sum(rows * ridge.vectors, 1) * jnp.sqrt(ridge.weights))[:, None]
        )

    def every_column(lam: Array) -> Columns:
        if rotation is None:
            return one(lam, gains[0], ridge.y)
        parts = jax.lax.map(lambda a: one(lam, a[0], a[1][:, None])[:, 0], (gains, ridge.y.T))
        return mm(parts.T, rotation.T) / root

    found = jax.lax.map(every_column, lams)
    return differentiate_as(found, _by_sylvester, *moving, ridge) if rotation is None else found
