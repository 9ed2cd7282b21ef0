"""The one way in: what a call is told about its rows, read into a `Sample`.

Rows count by position and columns by name. Labels that disagree with that are an error.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._inputs.checks import as_array, place, read, read_points
from jaxkern._inputs.factors import factors_of, with_dummies
from jaxkern._inputs.frames import (
    Names,
    column_names,
    refuse_dates,
    require_same_order,
    with_columns,
)
from jaxkern._inputs.layout import Layout
from jaxkern._inputs.linear_terms import as_covariates, as_offset
from jaxkern._inputs.missing import as_flags, missing_as_nan, split_missing
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.rows import finite_rows, with_stand_ins
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import is_traced


class Given(NamedTuple):
    """The arguments of those names, as the user passed them."""

    y: Any
    weights: Any = None
    mask: Any = None
    intercept: Any = False
    offset: Any = None
    covariates: Any = None

    def points(self, x: Any, name: str = "x") -> Any:
        """`read_points`, with NaN for missing values if they may be in rows that do not count."""
        if (
            self.weights is not None
            or self.mask is not None
            or split_missing(self.y)[1] is not None
        ):
            refuse_dates(x, name)
            x = missing_as_nan(x)
        return read_points(x, name)

    def layout(self, columns: Names | None) -> Layout | None:
        """For a model whose inputs have those `columns`."""
        parts = columns, column_names(self.covariates), factors_of(self.covariates) or None
        return Layout(*parts) if any(parts) else None

    def sample(
        self, n: int | None = None, name: str = "y", channels: bool = True, **others: Any
    ) -> Sample:
        """For `n` rows, or as many as `y` has. With `channels` it may have a third axis.

        `others` are the call's further arguments that have those rows, for the sake of their index.
        """
        y, weights, mask, intercept, offset, covariates = self
        labelled = dict(weights=weights, mask=mask, offset=offset, covariates=covariates)
        require_same_order(**others, **{name: y}, **labelled)
        if is_traced(intercept) or np.ndim(intercept) or intercept not in (True, False, None):
            raise TypeError("`intercept` must be True or False; under `jax.jit` make it static.")
        names = column_names(y)
        y, missing = _targets(y, n, name, channels)
        is_known_finite = isinstance(y, np.ndarray) and np.isfinite(y).all()
        y = place(y, float_dtype(y))
        if weights is not None:
            weights = as_array(weights, "weights", y.dtype)
            if weights.shape != y.shape[:1]:
                raise ValueError(
                    f"`weights` must have shape ({len(y)},); got {weights.shape}. To leave out "
                    "single entries use `mask`."
                )
            y = y if is_known_finite else _finite_where_dropped(y, weights)
        if mask is not None:
            mask = _as_mask(with_columns(mask, names, "mask"), y.shape, name)
        if missing is not None:
            mask = place(~missing) if mask is None else mask & ~missing
        if offset is not None:
            offset = as_offset(
                missing_as_nan(with_columns(offset, names, "offset")), y.shape, y.dtype
            )
        if covariates is not None:
            covariates = with_dummies(covariates, factors_of(covariates))
            covariates = as_covariates(missing_as_nan(covariates), len(y), y.dtype)
        sample = Sample(y, weights, mask, bool(intercept), 0, offset=offset, covariates=covariates)
        return sample if offset is None and covariates is None else _with_finite_terms(sample)


def _targets(y: Any, n: int | None, name: str, channels: bool) -> tuple[Any, np.ndarray | None]:
    """The values, and where they are marked as missing."""
    refuse_dates(y, name)
    y, missing = split_missing(y)
    y = read(y, name)
    if y.ndim not in (1, 2, 2 + channels) or n not in (None, len(y)) or y.size == 0:
        shapes = "(n,), (n, m) or (n, m, channels)" if channels else "(n,) or (n, m)"
        rows = "" if n is None else f", with one row for each of the {n} training points"
        raise ValueError(f"`{name}` must be non-empty and shaped {shapes}{rows}; got {y.shape}.")
    return y, missing


@compiled
def _finite_where_dropped(y: Array, weights: Array) -> Array:
    """Finite targets stay, since a weight of zero has a derivative that depends on them."""
    return jnp.where((weights == 0) & ~jnp.isfinite(y.T), 0, y.T).T


def _as_mask(mask: Any, shape: tuple[int, ...], name: str) -> Array:
    mask = read(as_flags(mask, "mask"), "mask")
    if not is_traced(mask) and mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise ValueError("`mask` takes flags, not indices or weights. Pass True and False.")
    mask = place(mask, bool)
    if not mask.ndim or mask.shape != shape[: mask.ndim]:
        raise ValueError(
            f"`mask` must have the shape of `{name}`, {shape}, or one flag a row; got {mask.shape}."
        )
    if mask.shape == shape:
        return mask
    return jnp.broadcast_to(jnp.expand_dims(mask, tuple(range(mask.ndim, len(shape)))), shape)


@compiled
def _with_finite_terms(sample: Sample) -> Sample:
    """Values that are not finite give way to others, and are an error if they count."""
    counts = sample.counts
    is_dropped = jnp.zeros((1, 1), bool) if counts is None else counts == 0
    checks: list[Any] = []
    offset = sample.offset
    covariates = sample.covariates
    if offset is not None:
        finite = jnp.isfinite(offset)
        checks.append((jnp.all(columns(finite) | is_dropped), Cause.OFFSET))
        offset = jnp.where(finite, offset, 0)
    if covariates is not None:
        finite = finite_rows(covariates)
        checks.append((jnp.all(finite[:, None] | is_dropped), Cause.COVARIATES))
        covariates = with_stand_ins(covariates, finite)
    cause = first_failure(*checks)
    return dataclasses.replace(sample, offset=offset, covariates=covariates, input_cause=cause)
