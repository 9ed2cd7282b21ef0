"""The score of a fold's predictions, and of all the folds together."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._inputs.by_row import map_rows, row_values
from jaxkern._inputs.checks import one_of
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import columns, positive_or_one, ratio
from jaxkern._numerics.averages import median
from jaxkern._problem.problem import make_problem
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.trees import stop_gradient
from jaxkern._runtime.warning import warn
from jaxkern._selection.folds import Folds
from jaxkern._solve.validate import Inputs
from jaxkern.losses._base import Loss
from jaxkern.losses._stacked import Stacked

Metric = Callable[[Array, Array], Array] | Literal["loss", "integrated"]
AGGREGATES = ("mean", "median")


def absolute_error(y: Array, prediction: Array) -> Array:
    return jnp.abs(y - prediction)


def check_scoring(metric: Any, aggregate: Any) -> None:
    one_of(aggregate, "aggregate", AGGREGATES)
    if not (metric is None or callable(metric) or metric in ("loss", "integrated")):
        raise ValueError(
            f"`metric` must be 'loss', 'integrated' or a function of `y` and the predictions; got "
            f"{metric!r}."
        )


def _risk(inputs: Inputs, rows: Array, predicted: Array, loss: Loss) -> Float[Array, ""]:
    """The mean of `loss` on those rows, as the objective has it."""
    labels = columns(inputs.y[rows])
    weights = inputs.live_weights[rows]
    mask = None if inputs.mask is None else columns(inputs.mask[rows])
    labels = labels if mask is None else jnp.where(mask, labels, loss.placeholder(labels))
    shares = ratio(weights, jnp.sum(weights))
    if row_values(loss):
        loss = Stacked.of(map_rows(lambda values: values[rows], loss), labels, is_canonical=False)
    problem = make_problem(inputs.operator, loss, labels, shares, mask, inputs.lam, False)
    risk = problem.risk(problem.residual(columns(predicted)))
    return jnp.where(jnp.any(problem.mass > 0), risk, jnp.nan)


def _mean(values: Array, weights: Array) -> Float[Array, ""]:
    """A value of weight zero may be anything. If it is finite, that weight has a derivative.

    `averages.mean` cannot test for that, since it also averages tangents.
    """
    values = jnp.where((weights > 0) | jnp.isfinite(values), values, 0)
    return jnp.sum(ratio(weights, jnp.sum(weights)) * values)


def _as_it_is(inputs: Inputs, rows: Array, value: Float[Array, ""]) -> Float[Array, ""]:
    """A metric's single number for a fold, which can leave no row out."""
    if inputs.mask is not None:
        raise ValueError("With a `mask`, `metric` must return a value for each entry or row.")
    if inputs.weights is not None:
        warn(
            "`metric` returns one number, so a fold's rows count alike in its score, even those of "
            "weight zero. For `weights` to count, return a value for each row."
        )
    return jnp.where(jnp.any(inputs.row_weights[rows] > 0), value, jnp.nan)


def score(
    inputs: Inputs, folds: Folds, members: Array, predictions: Array, metric: Metric | None
) -> Float[Array, ""]:
    """The metric on one fold, whose rows `members` have these predictions. NaN if none counts."""

    def of_size(size: int) -> Array:
        rows = members[:size]
        predicted = predictions[:size]
        if metric == "loss":
            return _risk(inputs, rows, predicted, inputs.loss)
        if metric is absolute_error or not callable(metric):
            predicted = inputs.loss.inverse_link(predicted)
        y = inputs.y[rows]
        seen = jnp.ones(y.shape, bool) if inputs.mask is None else inputs.mask[rows]
        # An unobserved entry is a perfect prediction, where the metric may have no derivative.
        predicted = jnp.where(seen, predicted, stop_gradient(predicted))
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
            if inputs.operator.quadrature is None:
                raise ValueError("`metric='integrated'` is for curves, on a separable Gram.")
            weights = weights * inputs.operator.quadrature.reshape(y.shape[1:])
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

    In a mean each fold counts by the weight of its rows, so that it is the mean over the rows. In a
    median the folds count alike, unless they are single `rows`. An empty fold has no say.
    """
    n = len(sample.y)
    counts = sample.live_weights  # `row_counts` has no derivative at zero.
    counts = counts / positive_or_one(stop_gradient(jnp.max(counts)))
    held = jnp.sum(jnp.where(scored(members, n), counts[jnp.clip(members, 0, n - 1)], 0), 1)
    empty = (held == 0) & ~jnp.isfinite(scores)
    live = counts > 0
    untrained = jnp.sum((members < n) & live[jnp.minimum(members, n - 1)], 1) == jnp.sum(live)
    causes = jnp.where((causes != 0) & untrained & jnp.any(live), Cause.EMPTY_FOLD, causes)
    causes = first_failure(
        causes, (jnp.any(held > 0), Cause.EMPTY_FOLD), (empty | jnp.isfinite(scores), Cause.METRIC)
    )
    shares = jnp.where(
        empty, 0, held if rows or aggregate == "mean" else jnp.ones_like(held)
    ).reshape(-1, len(held))
    values = jnp.where((causes == 0) & ~empty, scores, 0).reshape(shares.shape)
    value = jax.vmap(_mean if aggregate == "mean" else median)(values, shares)
    return jnp.where(jnp.all(causes == 0, -1), value.reshape(scores.shape[:-1]), jnp.inf), causes
