"""Folds of the rows, and the score of a fold's predictions."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import columns, constant, is_traced, positive_or_one, ratio
from jaxkern._core.averages import median
from jaxkern._core.checks import Sample, one_of
from jaxkern._core.missing import as_labels, split_missing
from jaxkern._core.status import Cause, first_failure
from jaxkern._inputs import Inputs
from jaxkern.losses._base import Loss
from jaxkern.solvers._problem import make_problem

Metric = Callable[[Array, Array], Array] | Literal["loss", "integrated"]
AGGREGATES = ("mean", "median")
_DEFAULT_FOLDS = 5


class Folds(eqx.Module):
    """The rows that each fold does not train on, padded with n.

    The first `sizes` are scored. Any that a splitter leaves out altogether follow, less n.
    """

    members: Int[Array, "folds longest"]
    sizes: tuple[int, ...] = eqx.field(static=True)


def make_folds(folds: Any, y: Array, dealt: bool = False) -> Folds:
    """A count makes blocks of consecutive rows, or if `dealt` puts row i in fold i mod count."""
    n = len(y)
    folds = list(folds) if isinstance(folds, Iterator) else folds
    if is_traced(folds):
        raise TypeError("`folds` sets shapes, so it cannot be traced. Close over it instead.")
    if isinstance(folds, str):
        folds = _by_name(folds, y)
    elif hasattr(folds, "split") and hasattr(folds, "get_n_splits"):
        splitter: Any = folds
        folds = list(splitter.split(np.zeros((n, 1)), None if is_traced(y) else _classes(y)))
    if isinstance(folds, list | tuple) and folds and isinstance(folds[0], list | tuple):
        groups = [_from_split(pair, n) for pair in folds]
    elif np.ndim(folds) == 0:
        if not isinstance(np.asarray(folds).item(), int | float) or folds not in range(2, n + 1):
            raise ValueError(f"`folds` must be a count between 2 and the {n} rows; got {folds}.")
        rows, folds = np.arange(n), int(np.asarray(folds))
        groups = [rows[k::folds] for k in range(folds)] if dealt else np.array_split(rows, folds)
    else:
        if np.shape(folds) != (n,):
            raise ValueError(f"`folds` must be a count or {n} labels; got shape {np.shape(folds)}.")
        labels = as_labels(folds, "folds")
        groups = [np.flatnonzero(labels == name) for name in np.unique(labels) if name != -1]
    sizes = tuple(int(np.sum(group >= 0)) for group in groups)
    if not groups or min(sizes) == 0 or max(map(len, groups)) >= n:
        raise ValueError("`folds` must leave rows both to validate on and to train on.")
    longest = max(map(len, groups))
    members = [np.pad(group, (0, longest - len(group)), constant_values=n) for group in groups]
    return Folds(jax.device_put(np.stack(members).astype(np.int32)), sizes)


def _classes(y: Array) -> np.ndarray:
    """One number a row: its class if `y` is one-hot, and otherwise its mean."""
    rows = np.nan_to_num(np.asarray(y)).reshape(len(y), -1)
    one_hot = rows.shape[1] > 1 and np.isin(rows, (0, 1)).all()
    return rows.argmax(1) if one_hot else rows.mean(1)


def _by_name(name: str, y: Array) -> np.ndarray:
    one_of(name, "folds", ("shuffled", "stratified"))
    order = np.random.default_rng(0).permutation(len(y))
    if name == "stratified":
        if is_traced(y):
            raise TypeError("`folds='stratified'` reads `y`, which then cannot be traced.")
        order = order[np.argsort(_classes(y)[order], kind="stable")]
    return np.argsort(order) % _DEFAULT_FOLDS


def _from_split(pair: Any, n: int) -> np.ndarray:
    parts = [np.asarray(part) for part in pair]
    if len(parts) == 2 and all(part.dtype.kind in "iu" and part.ndim == 1 for part in parts):
        used = np.concatenate(parts)
        if len(np.unique(used)) == len(used) and np.isin(used, np.arange(n)).all():
            return np.concatenate([parts[1], np.setdiff1d(np.arange(n), used) - n])
    raise ValueError(f"Each split in `folds` must be a pair of distinct row indices below {n}.")


def check_scoring(metric: Any, aggregate: Any) -> None:
    one_of(aggregate, "aggregate", AGGREGATES)
    if not (metric is None or callable(metric) or metric in ("loss", "integrated")):
        raise ValueError(
            f"`metric` must be 'loss', 'integrated' or a function of `y` and the predictions; got "
            f"{metric!r}."
        )


def without(inputs: Inputs, members: Int[Array, " longest"]) -> Inputs:
    """The training problem of a fold: weight zero drops a row, and keeps the factorisation."""
    weights = inputs.row_weights
    invalid = jnp.where((weights >= 0) & (weights < jnp.inf), 0, weights)  # These must be reported.
    return dataclasses.replace(
        inputs, weights=weights.at[members].set(invalid[members], mode="drop")
    )


def _risk(inputs: Inputs, rows: Array, predicted: Array, loss: Loss) -> Float[Array, ""]:
    """The mean of `loss` on those rows, as the objective has it."""
    labels, weights = columns(inputs.y[rows]), inputs.row_weights[rows]
    mask = None if inputs.mask is None else columns(inputs.mask[rows])
    labels = labels if mask is None else jnp.where(mask, labels, loss.placeholder(labels))
    shares = ratio(weights, jnp.sum(weights))
    problem = make_problem(inputs.gram, loss, labels, shares, mask, inputs.lam, False)
    risk = problem.risk(problem.residual(columns(predicted)))
    return jnp.where(jnp.any(problem.mass > 0), risk, jnp.nan)


def _mean(values: Array, weights: Array) -> Float[Array, ""]:
    """A value of weight zero may be anything. If it is finite, that weight has a derivative."""
    values = jnp.where((weights > 0) | jnp.isfinite(values), values, 0)
    return jnp.sum(ratio(weights, jnp.sum(weights)) * values)


def _as_it_is(inputs: Inputs, rows: Array, value: Float[Array, ""]) -> Float[Array, ""]:
    """A metric's single number for a fold, which can leave no row out."""
    if inputs.mask is not None:
        raise ValueError("With a `mask`, `metric` must return a value for each entry or row.")
    if inputs.weights is not None:
        warnings.warn(
            "`metric` returns one number, so a fold's rows count alike in its score, even those of "
            "weight zero. For `weights` to count, return a value for each row.",
            stacklevel=2,
        )
    return jnp.where(jnp.any(inputs.row_weights[rows] > 0), value, jnp.nan)


def score(
    inputs: Inputs, folds: Folds, members: Array, predictions: Array, metric: Metric | None
) -> Float[Array, ""]:
    """The metric on one fold, whose rows `members` have these predictions. NaN if none counts."""

    def of_size(size: int) -> Array:
        rows, predicted = members[:size], predictions[:size]
        if metric == "loss":
            return _risk(inputs, rows, predicted, inputs.loss)
        y = inputs.y[rows]
        seen = jnp.ones(y.shape, bool) if inputs.mask is None else inputs.mask[rows]
        # An unobserved entry is a perfect prediction, where the metric may have no derivative.
        predicted = jnp.where(seen, predicted, constant(predicted))
        y = jnp.where(seen, y, predicted)
        values = metric(y, predicted) if callable(metric) else (y - predicted) ** 2
        values = jnp.asarray(values).astype(y.dtype)
        if values.ndim == 0:
            return _as_it_is(inputs, rows, values)
        if values.shape == rows.shape:
            seen = jnp.any(seen.reshape(size, -1), 1)
        if values.shape != seen.shape:
            raise ValueError(
                f"`metric` must return a number, or one for each entry or row; got {values.shape}."
            )
        weights = (seen.T * inputs.row_weights[rows]).T
        if metric == "integrated":
            if inputs.gram.quadrature is None:
                raise ValueError("`metric='integrated'` is for curves, on a separable Gram.")
            weights = weights * inputs.gram.quadrature
        return jnp.where(jnp.any(weights > 0), _mean(values, weights), jnp.nan)

    sizes = sorted(set(folds.sizes))
    which = jnp.searchsorted(jnp.array(sizes), jnp.sum(scored(members, len(inputs.y))))
    return jax.lax.switch(which, [lambda size=size: of_size(size) for size in sizes])


def scored(members: Array, n: int) -> Array:
    return (members >= 0) & (members < n)


def combine(
    sample: Sample, members: Array, scores: Array, causes: Array, aggregate: str, rows: bool = False
) -> tuple[Array, Array]:
    """Over the last axis: the score, which is infinite if any fold failed, and each fold's cause.

    A fold with nothing observed has no say. If the folds are single `rows`, their weights count.
    """
    n, counts = len(sample.y), sample.row_weights
    counts = counts / positive_or_one(constant(jnp.max(counts)))
    counts = counts if sample.mask is None else counts * jnp.any(columns(sample.mask), 1)
    held = jnp.sum(jnp.where(scored(members, n), counts[jnp.clip(members, 0, n - 1)], 0), 1)
    empty, live = (held == 0) & ~jnp.isfinite(scores), counts > 0
    untrained = jnp.sum((members < n) & live[jnp.minimum(members, n - 1)], 1) == jnp.sum(live)
    causes = jnp.where((causes != 0) & untrained & jnp.any(live), Cause.EMPTY_FOLD, causes)
    causes = first_failure(
        causes, (jnp.any(held > 0), Cause.EMPTY_FOLD), (empty | jnp.isfinite(scores), Cause.METRIC)
    )
    shares = jnp.where(empty, 0, held if rows else jnp.ones_like(held)).reshape(-1, len(held))
    values = jnp.where((causes == 0) & ~empty, scores, 0).reshape(shares.shape)
    value = jax.vmap(_mean if aggregate == "mean" else median)(values, shares)
    return jnp.where(jnp.all(causes == 0, -1), value.reshape(scores.shape[:-1]), jnp.inf), causes


def as_given(y: Any, sample: Sample) -> Any:
    """The targets for `make_folds`. Under `jit`, converting a constant would hide its values."""
    return sample.y if is_traced(y) else np.asarray(split_missing(y)[0], float)
