"""Weighted least squares on nearly orthonormal features."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxkern._core.arrays import constant, eps, mm

# Below these sizes, calling BLAS or LAPACK costs more than the arithmetic.
_INLINE_ENTRIES = 1024
_INLINE_ROWS = 8


def row_products(a: Float[Array, "i n"], b: Float[Array, "j n"]) -> Float[Array, "i j"]:
    """`a @ b.T`."""
    if max(len(a), len(b)) <= _INLINE_ROWS and a.size <= _INLINE_ENTRIES:
        return jnp.stack([jnp.sum(a * row, axis=1) for row in b], axis=1)
    return mm(a, b.T)


def _solve(matrix: Float[Array, "k k"], right: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """A positive definite system, for which Gauss-Jordan elimination needs no pivoting."""
    k = len(matrix)
    if k > _INLINE_ROWS:
        return cho_solve((jnp.linalg.cholesky(matrix, symmetrize_input=False), True), right)
    table = jnp.hstack([matrix, right])
    for j in range(k):
        on_row = (jnp.arange(k) == j)[:, None]
        factors = jnp.where(on_row, 1, -table[:, :1])
        table = jnp.where(on_row, 0, table[:, 1:]) + factors * table[j, 1:] / table[j, 0]
    return table


def correction(
    features: Float[Array, "k n"],
    live: Bool[Array, " k"],
    weights: Float[Array, " n"],
    residuals: Float[Array, "m n"],
) -> Float[Array, "m k"]:
    """The coordinates that best fit `residuals`. The features that are not `live` are zero."""
    weighted = features * weights
    normal = row_products(weighted, features)
    # Weights near zero can cost a direction. The correction along it is then damped to nothing.
    damping = jnp.where(live, eps(normal) * constant(jnp.trace(normal)), 1)
    return _solve(normal + jnp.diag(damping), row_products(weighted, residuals)).T
