"""The threshold of `Huber` or of an ε loss, where the user has left it to the residuals."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.averages import median
from jaxkern.convex._projections import dual_exponent, norm
from jaxkern.losses._base import Loss
from jaxkern.losses._regression import EpsilonInsensitive, Huber, SquaredEpsilonInsensitive

# In median sizes of a residual. For single numbers, Huber's is the usual 1.345 standard deviations.
# The norms of whole rows vary less, so theirs lies nearer to the median.
_KAPPA = 2.0, 1.2
_EPSILON = 0.5


def open_threshold(loss: Loss) -> str | None:
    """The name of the one that is left out, or None."""
    if not isinstance(loss, Huber | EpsilonInsensitive | SquaredEpsilonInsensitive):
        return None
    name = "kappa" if isinstance(loss, Huber) else "epsilon"
    return name if getattr(loss, name) is None else None


def with_any_threshold(loss: Loss) -> Loss:
    name = open_threshold(loss)
    return loss if name is None else dataclasses.replace(loss, **{name: 1.0})


def with_threshold(loss: Loss, residual: Columns, mass: Columns, measure: Array | None) -> Loss:
    name = open_threshold(loss)
    if name is None:
        return loss
    p = getattr(loss, "p", math.inf)
    p = dual_exponent(p) if name == "kappa" else p
    is_of_rows = p != math.inf and residual.shape[1] > 1
    sizes = jnp.abs(residual).ravel()
    if is_of_rows:
        sizes, mass = jax.vmap(lambda row: norm(row, p, measure))(residual), jnp.max(mass, 1)
    counts = mass.ravel() * (sizes > 0)
    size = jnp.where(jnp.any(counts > 0), median(sizes, counts), 1)
    factor = _KAPPA[is_of_rows] if name == "kappa" else _EPSILON
    return dataclasses.replace(loss, **{name: factor * size})
