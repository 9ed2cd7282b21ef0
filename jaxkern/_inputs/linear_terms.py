"""Reading `offset` and `covariates`, for a fit and for the rows that it predicts."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._inputs.checks import as_array, place, read_points
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import nan_rows, without_nan_rows
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype


def as_offset(offset: Any, shape: tuple[int, ...], dtype: Any, name: str = "offset") -> Array:
    """In that `shape`, from a number, a value for each row, or one for each entry."""
    offset = as_array(offset, name, dtype)
    if offset.shape != shape[: offset.ndim]:
        raise ValueError(
            f"`{name}` must be a number, one for each of the {shape[0]} rows, or shaped {shape}; "
            f"got {offset.shape}."
        )
    return jnp.broadcast_to(jnp.expand_dims(offset, tuple(range(offset.ndim, len(shape)))), shape)


def as_covariates(covariates: Any, n: int, dtype: Any) -> Float[Array, "n d"]:
    """A vector is one covariate."""
    covariates = read_points(covariates, "covariates")
    if covariates.ndim != 2 or covariates.shape[0] != n or not covariates.shape[1]:
        raise ValueError(
            f"`covariates` must have {n} rows and at least one column; got {covariates.shape}."
        )
    return place(covariates, dtype)


def new_covariates(covariates: Any, coef: Array | None, n: int) -> Float[Array, "n d"] | None:
    """Those of `n` new rows, for a fit that has the coefficients `coef` for its own."""
    if coef is None:
        if covariates is not None:
            raise ValueError("This was fitted without `covariates`, so it takes none.")
        return None
    if covariates is None:
        raise ValueError("This was fitted with `covariates`. Pass those of the new rows.")
    covariates = as_covariates(covariates, n, float_dtype(coef))
    if covariates.shape[1] != len(coef):
        raise ValueError(f"`covariates` must have {len(coef)} columns; got {covariates.shape[1]}.")
    return covariates


def plus_linear_terms(values: Array, coef: Array | None, offset: Any, covariates: Any) -> Array:
    """Predictions, with the new rows' offset and covariates. `coef` has a row for each of these."""
    covariates = new_covariates(covariates, coef, values.shape[0] if values.ndim else 1)
    if coef is not None:
        values = _plus_product(values, covariates, coef)
    return values if offset is None else values + as_offset(offset, values.shape, values.dtype)


@compiled
def _plus_product(values: Array, covariates: Any, coef: Array) -> Array:
    covariates, bad = without_nan_rows(covariates)
    return values + nan_rows(mm(covariates, columns(coef)), bad).reshape(values.shape)
