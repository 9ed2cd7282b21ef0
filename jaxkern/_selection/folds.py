"""Folds of the rows, and the score of a fold's predictions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import ratio
from jaxkern._inputs import Inputs

Metric = Callable[[Array, Array], Array]
AGGREGATES = ("mean", "median")


class Folds(eqx.Module):
    """Row indices of each fold, padded with n."""

    members: Int[Array, "folds longest"]
    sizes: tuple[int, ...] = eqx.field(static=True)


def make_folds(folds: Any, n: int, dealt: bool = False) -> Folds:
    """A count makes blocks of consecutive rows, or if `dealt` puts row i in fold i mod count."""
    if isinstance(folds, Tracer):
        raise TypeError("`folds` sets shapes, so it cannot be traced. Close over it instead.")
    if np.ndim(folds) == 0:
        if folds != int(folds) or not 2 <= folds <= n:
            raise ValueError(f"`folds` must be a count between 2 and the {n} rows; got {folds}.")
        rows, folds = np.arange(n), int(folds)
        groups = [rows[k::folds] for k in range(folds)] if dealt else np.array_split(rows, folds)
    else:
        labels = np.asarray(folds)
        if labels.shape != (n,):
            raise ValueError(f"`folds` must be a count or {n} labels; got shape {labels.shape}.")
        names = [name for name in np.unique(labels) if name != -1]
        groups = [np.flatnonzero(labels == name) for name in names]
        if not groups or not all(0 < len(group) < n for group in groups):
            raise ValueError("`folds` must leave rows both to validate on and to train on.")
    longest = max(map(len, groups))
    members = [np.pad(group, (0, longest - len(group)), constant_values=n) for group in groups]
    return Folds(jax.device_put(np.stack(members).astype(np.int32)), tuple(map(len, groups)))


def without(inputs: Inputs, members: Int[Array, " longest"]) -> Inputs:
    """The training problem of a fold: weight zero drops a row, and keeps the factorisation."""
    weights = inputs.row_weights
    invalid = jnp.where((weights >= 0) & (weights < jnp.inf), 0, weights)  # These must be reported.
    return dataclasses.replace(
        inputs, weights=weights.at[members].set(invalid[members], mode="drop")
    )


def squared_error(y: Array, prediction: Array) -> Array:
    return (y - prediction) ** 2


def score(
    inputs: Inputs, folds: Folds, members: Array, predictions: Array, metric: Metric | None
) -> Float[Array, ""]:
    """The metric on one fold, whose rows `members` have these predictions. NaN if none counts."""
    metric = squared_error if metric is None else metric

    def of_size(size: int) -> Array:
        rows, predicted = members[:size], predictions[:size]
        y = inputs.y[rows]
        seen = jnp.ones(y.shape, bool) if inputs.mask is None else inputs.mask[rows]
        values = jnp.asarray(metric(jnp.where(seen, y, predicted), predicted)).astype(y.dtype)
        if values.ndim == 0:
            if inputs.mask is not None:
                raise ValueError(
                    "With a `mask`, `metric` must return a value for each entry or row."
                )
            return values
        if values.shape == rows.shape:
            seen = jnp.any(seen.reshape(size, -1), 1)
        if values.shape != seen.shape:
            raise ValueError(
                f"`metric` must return a number, or one for each entry or row; got {values.shape}."
            )
        weights = (seen.T * inputs.row_weights[rows]).T
        mean = ratio(jnp.sum(jnp.where(weights > 0, weights * values, 0)), jnp.sum(weights))
        return jnp.where(jnp.any(weights > 0), mean, jnp.nan)

    sizes = sorted(set(folds.sizes))
    which = jnp.searchsorted(jnp.array(sizes), jnp.sum(members < len(inputs.y)))
    return jax.lax.switch(which, [lambda size=size: of_size(size) for size in sizes])


def combine(scores: Array, converged: Array, aggregate: str) -> Array:
    """Over the last axis, skipping folds with no data; infinite if any fold failed."""
    value = (jnp.nanmean if aggregate == "mean" else jnp.nanmedian)(scores, -1)
    return jnp.where(jnp.all(converged, -1) & ~jnp.isnan(value), value, jnp.inf)
