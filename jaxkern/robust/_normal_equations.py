"""Weighted least squares on nearly orthonormal features."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import eps, positive_or_one
from jaxkern._numerics.lapack import definite_solve
from jaxkern._numerics.products import mm
from jaxkern._runtime.trees import stop_gradient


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
    return definite_solve(normal + jnp.diag(damping), mm(weighted, residuals.T)).T
