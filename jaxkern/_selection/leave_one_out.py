"""Leave-one-out: exact for the square loss, and by one Newton step for any other."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._numerics.arrays import positive_or_one
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.attach import attach, tangent_of
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.groups import map_lanes
from jaxkern._runtime.loops import cond
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import is_traced, replace_unless, stop_gradient, stop_gradient_if_failed
from jaxkern._selection import ridge, spot_check
from jaxkern._selection.cross_validation import (
    CrossValidation,
    input_causes,
    summarize,
    warn_if_incomparable,
)
from jaxkern._selection.folds import Folds, without
from jaxkern._selection.grid import all_cells, cell, grid_plan, grid_shape, walk
from jaxkern._selection.one_step import dense_matrix, held_out_predictions
from jaxkern._selection.scores import Metric, check_scoring, score
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, read_gram, with_gram
from jaxkern.convex._base import ConvexFunction

_REFITTED_ROWS = 300  # A refit for each of so many takes some seconds.


@compiled
def _by_solves(inputs: Inputs) -> tuple[Array, Array]:
    plan = grid_plan(inputs, None)
    axes = len(grid_shape(inputs))

    def one(i: Array) -> tuple[Array, Array]:
        return walk(without(inputs, i), plan, lambda s, _: (s.fitted[i], s._cause))

    found = map_lanes(one, jnp.arange(len(inputs.y)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axes), found)


def _exact(inputs: Inputs) -> tuple[Array, Array]:
    causes = input_causes(stop_gradient(inputs), jnp.array(True))
    inputs = stop_gradient_if_failed(jnp.min(causes), inputs)
    y = inputs.y
    gram = inputs.operator.local(inputs.y)
    lams = jnp.where(causes.ravel() == 0, inputs.lam.ravel(), 1)
    residuals, verdict = ridge.single_residuals(inputs, gram, dense_matrix(gram, y.dtype), lams)
    finite = jnp.all(jnp.isfinite(residuals), -1).reshape(*inputs.lam.shape, -1)
    predictions = y - residuals.reshape(*inputs.lam.shape, *y.shape)
    if inputs.weights is not None:  # Leaving out a row of weight zero changes nothing.
        fitted = walk(inputs, grid_plan(inputs, None), lambda s, _: s.fitted)
        live = (inputs.weights > 0).reshape(-1, *[1] * (y.ndim - 1))
        predictions = jnp.where(live, predictions, fitted)
    causes = verdict(first_failure(causes, (finite, Cause.STALLED)))
    failed = (causes != 0).reshape(*causes.shape, *[1] * (y.ndim - 1))
    return jnp.where(failed, jnp.nan, predictions), causes


def _exact_tangent(inputs: Inputs, _: Any, changes: Inputs) -> tuple[Array, None]:
    """The closed form has no derivative for curves, nor in a weight of zero. Solves have."""
    closed = changes.weights is None and inputs.operator.quadrature is None
    route = _exact if closed else _by_solves
    return tangent_of(lambda inputs: route(inputs)[0], inputs, changes), None


def _differentiable_exact(inputs: Inputs) -> tuple[Array, Array]:
    """For the square loss. A mask must be of whole rows, and then only sets weights to zero."""
    if inputs.offset is not None:
        shifted = dataclasses.replace(inputs, y=inputs.y - inputs.offset, offset=None)
        predictions, causes = _differentiable_exact(shifted)
        return predictions + inputs.offset, causes
    if not inputs.leaves_out and inputs.operator.quadrature is None:
        return _exact(inputs)
    invalid = first_failure(inputs.rows_cause())  # Before an empty mask turns into zero weights.
    if inputs.mask is not None:
        y = inputs.observed.reshape(inputs.y.shape)
        inputs = dataclasses.replace(inputs, y=y, weights=inputs.live_weights, mask=None)
    predictions, causes = attach(_exact(stop_gradient(inputs)), inputs, _exact_tangent)
    return replace_unless(invalid == 0, predictions, jnp.nan), first_failure(invalid, causes)


class _Steps(NamedTuple):
    """For each cell."""

    predictions: Array
    causes: Array
    fitted: Array | None = None  # None if the predictions are exact.
    is_long: Array | None = None


@compiled
def _from_one_fit(inputs: Inputs) -> _Steps:
    n = len(inputs.y)
    if not inputs.operator.is_quadratic:
        raise ValueError("`leave_one_out` needs the ridge penalty. Use `cross_validate`.")
    if n < 2:
        raise ValueError("`leave_one_out` needs at least two rows.")
    is_plain = inputs.covariates is None and (inputs.mask is None or inputs.y.size == n)
    if inputs.loss.is_square and is_plain:
        return _Steps(*_differentiable_exact(inputs))
    # A fit without a row divides by less total weight, which amounts to a smaller `lam`.
    weights = inputs.live_weights
    shrink = 1 - jnp.sum(weights**2) / jnp.sum(weights) ** 2
    scaled = dataclasses.replace(inputs, lam=inputs.lam * positive_or_one(shrink))

    def keep(solution: Solution, at: Inputs) -> _Steps:
        problem = build_problem(at).problem
        found = _Steps(held_out_predictions(problem, solution), jnp.full(n, solution._cause))
        if inputs.loss.is_square:
            return found
        given = stop_gradient((problem, solution.fitted, found.predictions))
        is_long = solution.converged & spot_check.is_long(*given)
        return found._replace(fitted=given[1], is_long=is_long)

    return walk(scaled, grid_plan(scaled, None), keep)


@compiled
def _with_spot_checks(inputs: Inputs, steps: _Steps) -> Array:
    """The causes, with those of the cells whose steps are far from refits."""
    shape = grid_shape(inputs)
    plan = grid_plan(inputs, None, spot_check.ROWS)

    def is_far(index: Array) -> Array:
        at = cell(inputs, index)
        held_out, _, fitted, is_long = jax.tree.map(lambda x: x[tuple(index)], steps)

        def refit(rows: Array) -> Array:
            return map_lanes(lambda i: solve_inputs(without(at, i), plan, None).fitted[i], rows)

        given = build_problem(at).problem, fitted, held_out, refit
        return cond(is_long, lambda: ~spot_check.is_near(*given), lambda: jnp.array(False))

    are_far = jax.lax.map(is_far, all_cells(shape)).reshape(*shape, 1)
    return first_failure(steps.causes, (~are_far, Cause.FAR_STEP))


@staged
def row_scores(inputs: Inputs, metric: Metric | None) -> tuple[Array, Array, Array]:
    """The score, the cause and the prediction of each cell and row."""
    predictions, causes, _, is_long = steps = _from_one_fit(inputs)
    if is_long is not None and (is_traced(is_long) or is_long.any()):
        causes = deferred(_with_spot_checks, causes, inputs, steps)
    if not is_traced(causes) and len(inputs.y) <= _REFITTED_ROWS:
        for index in map(tuple, np.argwhere(np.asarray(causes)[..., 0] == Cause.FAR_STEP)):
            refitted, cause = _by_solves(cell(inputs, index))
            predictions, causes = predictions.at[index].set(refitted), causes.at[index].set(cause)
    return _scores(inputs, metric, predictions), causes, predictions


@compiled
def _scores(inputs: Inputs, metric: Metric | None, predictions: Array) -> Array:
    shape = grid_shape(inputs)
    n = len(inputs.y)
    folds = Folds(jnp.arange(n)[:, None], (1,))

    def of_cell(index: Any, each: Array) -> Array:
        at = dataclasses.replace(cell(inputs, index), weights=None)  # They weigh the scores.
        return jax.vmap(lambda i, row: score(at, folds, i, row[None], metric))(folds.members, each)

    scores = jax.vmap(of_cell)(all_cells(shape), predictions.reshape(-1, *inputs.y.shape))
    return scores.reshape(*shape, n)


@entry_point("gram", "y")
def leave_one_out(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    metric: Metric | None = None,
    aggregate: Literal["mean", "median"] = "mean",
    throw: bool = True,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    regularizer: ConvexFunction | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    precision: Precision = "float64",
) -> CrossValidation:
    """`cross_validate` with each row as a fold, from the fit on all rows.

    For `Square()` it is exact, and the whole grid costs one eigendecomposition, unless there are
    covariates or a `y` of several columns is masked. Otherwise it takes one Newton step from the
    full fit, at the cost of a dense solve in the n rows, or in all n · m entries if the loss or the
    Gram couples the columns. For that step, kinks are spread over a bandwidth that follows the
    residuals, so the score is continuous and has a gradient.

    At a tiny `lam` that step may be far from a refit, which a few refits then test. A cell that
    is far is refitted for each row, on up to 300 rows and outside `jit` and `vmap`. Otherwise it
    fails.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> result = jk.leave_one_out(gram, y, jk.losses.Square(), [1, 0.1, 0.001])
        >>> print(result.predictions.shape, f"{result.best_lam:g}")
        (3, 20) 0.001
    """
    check_scoring(metric, aggregate)
    gram, sample = read_gram(gram, Given(y, weights, mask, intercept, offset, covariates))
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    warn_if_incomparable(inputs, metric)
    scores, causes, predictions = row_scores(with_gram(inputs, gram), metric)
    members = np.arange(gram.size, dtype=np.int32)[:, None]
    result, cause = summarize(inputs, members, scores, causes, aggregate, predictions)
    return raise_if_failed(result, throw, cause)
