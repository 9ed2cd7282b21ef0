"""The size of each feature, from which `learn` starts a kernel's lengthscales."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._inputs.checks import Points
from jaxkern._numerics.arrays import columns, positive_or_one
from jaxkern._numerics.averages import mean, median

_STRAY = 10  # Typical deviations beyond which a value counts as only that far.


def typical(deviations: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """The median size of those that are not zero, or zero if all are."""
    counts = weights * (deviations != 0)
    return jnp.where(jnp.any(counts > 0), median(jnp.abs(deviations), counts), 0)


def spreads(x: Points, weights: Float[Array, " n"]) -> Float[Array, " d"]:
    """Standard deviations that no stray value inflates. A constant feature's is zero."""

    def of_feature(values: Array) -> Array:
        deviations = values - median(values, weights)
        limit = _STRAY * typical(deviations, weights)
        deviations = jnp.clip(deviations, -limit, limit)
        return jnp.sqrt(mean((deviations - mean(deviations, weights)) ** 2, weights))

    return jax.vmap(of_feature, 1)(columns(x).astype(weights.dtype))


def usual_lengthscale(given: Array, sizes: Float[Array, " d"], power: int) -> Array:
    """Shaped as `given`: the one under which the `sizes` have an ℓ-`power` norm of one."""
    if given.size != len(sizes):
        return jnp.full_like(given, positive_or_one(jnp.linalg.norm(sizes, power)))
    count = jnp.sum(sizes > 0, dtype=sizes.dtype)
    return positive_or_one(sizes * count ** (1 / power)).reshape(given.shape)
