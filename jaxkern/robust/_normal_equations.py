"""Weighted least squares on nearly orthonormal features."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import eps, positive_or_one
from jaxkern._numerics.lapack import definite_solve
from jaxkern._numerics.products import mm
from jaxkern._runtime.trees import stop_gradient

# Up to so many unknowns, a `vmap` would spend a third of its time on calling LAPACK lane by lane.
_FEW = 8


def _eliminated(matrix: Float[Array, "k k"], right: Float[Array, "k m"]) -> Float[Array, "k m"]:
    """Gauss-Jordan elimination, which a definite matrix allows without pivoting."""
    rest, rows = jnp.hstack([matrix, right]), jnp.arange(len(matrix))[:, None]
    for j in range(len(matrix)):
        row = rest[j, 1:] / rest[j, 0]
        rest = jnp.where(rows == j, row, rest[:, 1:] - rest[:, :1] * row)
    return rest


def correction(
    features: Float[Array, "k n"],
    live: Bool[Array, " k"],
    weights: Float[Array, " n"],
    residuals: Float[Array, "m n"],
) -> Float[Array, "m k"]:
    """The coordinates that best fit `residuals`. The features that are not `live` are zero."""
    weighted = features * weights
    normal = mm(weighted, features.T)
    # Weights near zero can cost a direction. The correction along it is then damped to nothing.
    damping = jnp.where(live, eps(normal) * positive_or_one(stop_gradient(jnp.trace(normal))), 1)
    solve = _eliminated if len(normal) <= _FEW else definite_solve
    return solve(normal + jnp.diag(damping), mm(weighted, residuals.T)).T
