"""Curves observed at their own times, from a table with a row for each observation."""

import dataclasses
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._inputs.calls import remembered
from jaxkern._inputs.checks import as_array, place
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.frames import column_names, row_labels
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, with_layout
from jaxkern._inputs.missing import as_labels
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.rows import finite_rows
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import is_traced
from jaxkern._selection.scores import Metric
from jaxkern._selection.search import Search, at_best, search
from jaxkern._solve.fit import fit
from jaxkern._solve.model import Model
from jaxkern.kernels._curves import Longitudinal
from jaxkern.kernels._storage import Storage
from jaxkern.solvers._base import Solver


def _positions(ids: Any, x: Any) -> Array:
    """For each observation, the position of its curve among the rows of `x`."""
    index = row_labels(x)
    if index is not None and not is_traced(ids):
        labels = as_labels(ids, "ids")
        found = index.get_indexer(labels) if index.is_unique else np.full(len(labels), -1)
        if (found >= 0).all():
            return jnp.asarray(found)
        # A series whose index does not hold the ids may have been meant as a plain array.
        if np.ndim(x) == 2 or not np.isin(labels, np.arange(len(index))).all():
            if not index.is_unique:
                raise ValueError("The index of `x` must name each of `ids` once, but has repeats.")
            raise ValueError(f"`ids` has {labels[found < 0][0]}, which is not in the index of `x`.")
    positions = as_array(ids, "ids")
    if positions.ndim != 1:
        raise ValueError(f"`ids` must be a vector; got shape {positions.shape}.")
    return positions


@compiled
def _rows(x: Array, ids: Array, times: Array, sample: Sample) -> tuple[Array, Array, Array]:
    """The points, weights that give each curve an equal share, and the cause."""
    n = len(x)
    rows = ids.astype(jnp.int32)
    is_curve = (rows == ids) & (rows >= 0) & (rows < n)
    rows = jnp.clip(rows, 0, n - 1)
    counts = sample.row_counts
    live = jnp.ones(len(ids), bool) if counts is None else counts != 0
    sizes = jnp.zeros(n, x.dtype).at[rows].add(live.astype(x.dtype))
    cause = first_failure(
        sample.rows_cause(),
        (jnp.all(is_curve | ~live), Cause.IDS),
        (jnp.all(finite_rows(times) | ~live), Cause.TIMES),
    )
    points = jnp.where(cause == 0, jnp.hstack([x[rows], times]), jnp.nan)
    seen = True if sample.mask is None else jnp.any(columns(sample.mask), 1)
    return points, sample.row_weights * seen / jnp.maximum(sizes[rows], 1), cause


class _Table(NamedTuple):
    """A long table as the arguments of `fit`."""

    kernel: Longitudinal
    points: Array
    sample: Sample
    shares: Array
    layout: Layout | None
    cause: Array

    def finished(self, model: Model) -> Model:
        solution = dataclasses.replace(
            model.solution, _cause=first_failure(self.cause, model._cause)
        )
        return with_layout(dataclasses.replace(model, solution=solution), self.layout)


def read_table(kernel: Any, x: Any, ids: Any, times: Any, given: Given) -> _Table:
    if not isinstance(kernel, Longitudinal):
        raise TypeError(
            "`kernel` must be `jk.kernels.Longitudinal(input_kernel, output_kernel)`; got "
            f"{type(kernel).__name__}."
        )
    labelled: Any = dict(ids=ids, times=times)
    ids = _positions(ids, x)
    names = column_names(x)
    points = given.points(x)
    places = given.points(times, "times")
    if points.ndim != 2:
        raise ValueError(f"`x` must have shape (curves, features); got {points.shape}.")
    if places.ndim != 2 or len(places) != len(ids):
        raise ValueError(f"`times` must have one row for each of the {len(ids)} `ids`.")
    if kernel.dims != places.shape[1]:
        kernel = dataclasses.replace(kernel, dims=places.shape[1])
    sample = given.sample(len(ids), channels=False, **labelled)
    x, times = (place(a, sample.y.dtype) for a in (points, places))
    points, shares, cause = _rows(x, ids, times, sample)
    return _Table(kernel, points, sample, shares, given.layout(names), cause)


@remembered()
@entry_point("x", "times", "y")
def fit_curves(
    kernel: Longitudinal,
    x: ArrayLike,
    ids: ArrayLike,
    times: ArrayLike,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = True,
    solver: Solver | None = None,
    init: Model | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
    precision: Precision = "float64",
) -> Model:
    """`fit` for curves in a long table. `model(x_new, theta)` then predicts whole curves.

    Its cost is that of `fit` on as many rows as there are observations. The loss applies to each
    observation, and is averaged within a curve and then over the curves.

    Args:
        kernel: A `jk.kernels.Longitudinal`, which holds the smooth mean curve.
        x: The inputs, one row for each curve.
        ids: For each observation, its curve: a position in `x`, or a label in the index of a
            pandas `x`.
        times: For each observation, its time; or a row, such as its place on a surface.
        y: For each observation, its value.
        weights: One for each observation, like `mask`, `offset` and the rows of `covariates`.
            The other keywords are those of `fit`.
        intercept: Whether to add one unpenalised number to the mean curve.

    Examples:
        >>> x, ids, times = [0.0, 1.0], [0, 0, 1, 1, 1], [0.1, 0.7, 0.2, 0.5, 0.9]
        >>> kernel = jk.kernels.Longitudinal(jk.kernels.Gaussian(), jk.kernels.Gaussian())
        >>> model = jk.fit_curves(kernel, x, ids, times, times, jk.losses.Square(), 0.001)
        >>> print(model([0.5], theta=[0.3, 0.6]).round(1))
        [[0.3 0.6]]
    """
    table = read_table(
        kernel, x, ids, times, Given(y, weights, mask, intercept, offset, covariates)
    )
    model = fit(
        table.kernel,
        table.points,
        table.sample.y,
        loss,
        lam,
        weights=table.shares,
        mask=table.sample.mask,
        offset=table.sample.offset,
        covariates=table.sample.covariates,
        intercept=intercept,
        solver=solver,
        init=init,
        tol=tol,
        max_steps=max_steps,
        throw=False,
        gram=gram,
        centres=centres,
    )
    return raise_if_failed(table.finished(model), throw)


@remembered(lambda best, call: at_best(best, call, fit_curves))
@entry_point("x", "times", "y")
def search_curves(
    kernel: Longitudinal,
    x: ArrayLike,
    ids: ArrayLike,
    times: ArrayLike,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike | None = None,
    *,
    folds: Any = 5,
    metric: Metric | None = None,
    progress: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = True,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
    precision: Precision = "float64",
) -> Search:
    """`search` for `fit_curves`. It holds out whole curves, and each counts alike in the score.

    Args:
        kernel: The parameters of both its kernels, and its `offset`, may be grids.
        folds: A count, into which the curves are dealt. Or anything else that `search` takes,
            which then applies to the observations.

    Examples:
        >>> x, ids, times = jnp.arange(6.0), jnp.arange(24) % 6, jnp.linspace(0, 1, 24)
        >>> K = jk.kernels
        >>> kernel = K.Longitudinal(K.Gaussian(), K.Gaussian([0.01, 1.0]))
        >>> best = jk.search_curves(kernel, x, ids, times, times, jk.losses.Square(), 0.001)
        >>> print(best.model.kernel.output_kernel)
        Gaussian(lengthscale=1.0)
    """
    table = read_table(
        kernel, x, ids, times, Given(y, weights, mask, intercept, offset, covariates)
    )
    if isinstance(folds, Integral):
        if is_traced(ids):
            raise TypeError("A count of `folds` reads `ids`, which then cannot be traced.")
        curves = np.unique(as_labels(ids, "ids"), return_inverse=True)[1]
        if not 2 <= int(folds) <= curves.max() + 1:
            raise ValueError(
                f"`folds` must be between 2 and the {curves.max() + 1} curves; got {folds}."
            )
        folds = curves % folds
    found = search(
        table.kernel,
        table.points,
        table.sample.y,
        loss,
        lam,
        folds=folds,
        metric=metric,
        progress=progress,
        weights=table.shares,
        mask=table.sample.mask,
        offset=table.sample.offset,
        covariates=table.sample.covariates,
        intercept=intercept,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        throw=False,
        gram=gram,
        centres=centres,
    )
    model = table.finished(found.model)
    found = dataclasses.replace(found, _cause=first_failure(table.cause, found._cause), model=model)
    return raise_if_failed(found, throw)
