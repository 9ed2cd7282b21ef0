"""Curves observed at their own times, from a table with a row for each observation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._core.arrays import all_finite, columns
from jaxkern._core.checks import Sample, as_array, as_points, as_sample
from jaxkern._core.compilation import compiled
from jaxkern._core.missing import as_labels
from jaxkern._core.status import Cause, first_failure, raise_if_failed
from jaxkern._solve.fit import fit
from jaxkern._solve.model import Model
from jaxkern.kernels._base import Storage
from jaxkern.kernels._curves import Longitudinal
from jaxkern.solvers._base import Solver


def _positions(ids: Any, x: Any) -> Array:
    if hasattr(x, "columns") and hasattr(x, "index"):  # A data frame names its rows.
        if not x.index.is_unique:
            raise ValueError("The index of `x` must name each of `ids` once, but it has repeats.")
        positions = x.index.get_indexer(as_labels(ids, "ids"))
        if (positions < 0).any():
            unknown = np.asarray(ids)[positions < 0][0]
            raise ValueError(f"`ids` has {unknown}, which is not in the index of `x`.")
        return jnp.asarray(positions)
    positions = as_array(ids, "ids")
    if positions.ndim != 1:
        raise ValueError(f"`ids` must be a vector; got shape {positions.shape}.")
    return positions


@compiled
def _rows(x: Array, ids: Array, times: Array, sample: Sample) -> tuple[Array, Array, Array]:
    """The points, weights that give each curve an equal share, and the cause."""
    rows = ids.astype(jnp.int32)
    n = len(x)
    valid = jnp.all((rows == ids) & (rows >= 0) & (rows < n))
    seen = jnp.ones(len(ids), bool) if sample.mask is None else jnp.any(columns(sample.mask), 1)
    rows = jnp.clip(rows, 0, n - 1)
    times = jnp.where(seen[:, None], times, 0)
    counts = jnp.zeros(n, x.dtype).at[rows].add(seen.astype(x.dtype))
    cause = first_failure((valid, Cause.IDS), (all_finite(times), Cause.TIMES))
    points = jnp.where(cause == 0, jnp.hstack([x[rows], times]), jnp.nan)
    return points, sample.row_weights * seen / jnp.maximum(counts[rows], 1), cause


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
    intercept: bool = True,
    solver: Solver | None = None,
    init: Model | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
) -> Model:
    """`fit` for curves in a long table. `model(x_new, theta)` then predicts whole curves.

    Its cost is that of `fit` on as many rows as there are observations. The loss applies to each
    observation, and is averaged within a curve and then over the curves.

    Args:
        kernel: A `jk.kernels.Longitudinal`, which holds the smooth mean curve.
        x: The inputs, one row for each curve.
        ids: For each observation, its curve: a position in `x`, or a label in the index of a data
            frame `x`.
        times: For each observation, its time.
        y: For each observation, its value.
        weights: One for each observation, like `mask`. The other keywords are those of `fit`.
        intercept: Whether to add one unpenalised number to the mean curve.

    Examples:
        >>> x, ids, times = [0.0, 1.0], [0, 0, 1, 1, 1], [0.1, 0.7, 0.2, 0.5, 0.9]
        >>> kernel = jk.kernels.Longitudinal(jk.kernels.Gaussian(), jk.kernels.Gaussian())
        >>> model = jk.fit_curves(kernel, x, ids, times, times, jk.losses.Square(), 0.001)
        >>> print(model([0.5], theta=[0.3, 0.6]).round(1))
        [[0.3 0.6]]
    """
    if not isinstance(kernel, Longitudinal):
        raise TypeError(
            "`kernel` must be `jk.kernels.Longitudinal(input_kernel, output_kernel)`; got "
            f"{type(kernel).__name__}."
        )
    ids = _positions(ids, x)
    x = as_points(x)
    times = as_points(times, "times")
    if x.ndim != 2:
        raise ValueError(f"`x` must have shape (curves, features); got {x.shape}.")
    if times.shape != (len(ids), 1):
        raise ValueError(f"`times` must have one number for each of the {len(ids)} `ids`.")
    sample = as_sample(y, len(ids), (x, times), weights, mask, intercept)
    x, times = (as_array(a, dtype=sample.y.dtype) for a in (x, times))
    points, shares, cause = _rows(x, ids, times, sample)
    model = fit(
        kernel,
        points,
        sample.y,
        loss,
        lam,
        weights=shares,
        mask=sample.mask,
        intercept=intercept,
        solver=solver,
        init=init,
        tol=tol,
        max_steps=max_steps,
        throw=False,
        gram=gram,
        centres=centres,
    )
    solution = dataclasses.replace(model.solution, _cause=first_failure(cause, model._cause))
    return raise_if_failed(dataclasses.replace(model, solution=solution), throw)
