"""Conversion and checks of the arguments that this subpackage's functions share."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkern._arrays import as_array, as_float, mm
from jaxkern._memory import require_room
from jaxkern.grams._base import Gram, as_gram


def scalar(x: Any, name: str) -> Array:
    x = as_float(x, name)
    if x.ndim:
        raise ValueError(
            f"`{name}` must be a number; got shape {x.shape}. Use `jax.vmap` for many."
        )
    return x


def count(x: Any, name: str) -> Array:
    """A number of steps as a traced integer. Whole floats such as 1e5 are accepted."""
    if isinstance(x, int | float | np.number):
        if not float(x).is_integer():
            raise ValueError(f"`{name}` must be a whole number; got {x}.")
        x = np.int32(np.clip(float(x), -1, 2**31 - 1))
    x = as_array(x, name)
    if x.ndim or not jnp.issubdtype(x.dtype, jnp.integer):
        raise ValueError(f"`{name}` must be a whole number; got {x.dtype} of shape {x.shape}.")
    return x.astype(jnp.int32)


def targets(y: Any, n: int) -> Array:
    y = as_array(y, "y")
    if y.ndim not in (1, 2) or len(y) != n or not y.size:
        raise ValueError(
            f"`y` must have shape (n,) or (n, m), with a row for each of the n = {n} points and "
            f"at least one entry; got {y.shape}."
        )
    return y


def training_set(gram: Any, y: Any) -> tuple[Gram, Array]:
    gram = as_gram(gram)
    return gram, targets(y, gram.size)


def cross(cross_gram: Any, n: int, name: str = "cross_gram") -> Float[Array, "n_new n"]:
    matrix = as_float(cross_gram, name)
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"`{name}` must have shape (n_new, {n}); got {matrix.shape}. Pass `kernel(x_new, x)`."
        )
    return matrix


def columns(y: Array) -> Float[Array, "n m"]:
    return y.reshape(len(y), -1)


def dense(gram: Gram, dtype: Any) -> Float[Array, "n n"]:
    require_room(2 * gram.size**2, dtype, "Factorising `gram`", "Use `jk.flows.descend`.")
    gram = gram._prepare()
    stored = gram._stored()
    matrix = gram.rows(jnp.arange(gram.size)) if stored is None else stored
    return (matrix + matrix.T) / 2


def predict(cross_gram: Any, coef: Array, y_ndim: int) -> Array:
    """The product with `coef`, whose last `y_ndim` axes are those of `y`."""
    return _predict(cross(cross_gram, coef.shape[-y_ndim]), coef, y_ndim)


@eqx.filter_jit
def _predict(cross_gram: Array, coef: Array, y_ndim: int) -> Array:
    return mm(coef, cross_gram.T) if y_ndim == 1 else mm(cross_gram, coef)
