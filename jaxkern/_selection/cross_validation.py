"""K-fold cross-validation over a grid."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxkern._inputs import Inputs, convert, pose
from jaxkern._selection import progress as bars
from jaxkern._selection import ridge
from jaxkern._selection.folds import (
    Folds,
    Metric,
    check_aggregate,
    combine,
    make_folds,
    score,
    without,
)
from jaxkern._selection.grid import cell, first_cell, grid_shape, walk
from jaxkern._solve import Shared, share
from jaxkern._status import Cause, Outcome, checked, first_failure
from jaxkern.grams._base import Dense, Features
from jaxkern.grams._lower import gram_failure
from jaxkern.losses import Square
from jaxkern.solvers._driver import Solver

CLOSED_FORM_ROWS = 4096


class CrossValidation(Outcome):
    """Scores over a grid. Lower is better. `status` and `converged` are shaped like `scores`.

    Attributes:
        scores: Shaped (grid…, folds). The grid has an axis for `lam` if that is a vector, then
            one for each such parameter of the loss.
        score: The mean or median over the folds, and infinity where any fold did not converge.
        best_index: The position of the least `score` in the grid.
        best_score: That score.
        best_lam: The `lam` there.
        best_loss: The loss there.
        predictions: From `leave_one_out`, the held-out predictions, shaped (grid…, *y.shape).
    """

    scores: Float[Array, "*grid folds"]
    score: Float[Array, "*grid"]
    best_index: tuple[Int[Array, ""], ...]
    best_score: Float[Array, ""]
    best_lam: Float[Array, ""]
    best_loss: Any
    predictions: Float[Array, "..."] | None = None


@eqx.filter_jit
def summarize(
    inputs: Inputs, scores: Array, causes: Array, aggregate: str, predictions: Array | None = None
) -> tuple[CrossValidation, Array]:
    """The result, and the cause to raise: an invalid input, or that no cell converged."""
    combined = combine(scores, causes == 0, aggregate)
    index = tuple(jnp.unravel_index(jnp.argmin(combined), combined.shape))
    best, worst = cell(inputs, index), jnp.max(causes)
    invalid = jnp.any((causes >= Cause.Y) & (causes < Cause.OVERFLOW))
    cause = first_failure((~invalid, worst), (jnp.isfinite(combined[index]), worst))
    result = CrossValidation(
        causes, scores, combined, index, combined[index], best.lam, best.loss, predictions
    )
    return result, cause


def with_derivative_of(
    general: Callable[..., Any],
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a closed form the derivative of the `general` computation of the same values."""

    def decorate(closed: Callable[..., Any]) -> Callable[..., Any]:
        fast = eqx.filter_custom_jvp(closed)

        @fast.def_jvp
        def _(primals: Any, tangents: Any, **static: Any) -> Any:
            return eqx.filter_jvp(functools.partial(general, **static), primals, tangents)

        return fast

    return decorate


def input_causes(inputs: Inputs, values: Array) -> Array:
    """The causes of closed-form `values`, whose leading axis runs over `lam` if it is a vector."""
    gram_cause = gram_failure(inputs.gram)
    lams = jnp.atleast_1d(inputs.lam)
    causes = jax.vmap(lambda lam: pose(dataclasses.replace(inputs, lam=lam), gram_cause)[2])(lams)
    causes = causes.reshape(*inputs.lam.shape, 1)
    return first_failure((causes == 0, causes), (values, Cause.STALLED))


@eqx.filter_jit
def _fold(
    inputs: Inputs,
    folds: Folds,
    members: Array,
    shared: Shared,
    solver: Solver | None,
    metric: Metric | None,
) -> tuple[Array, Array]:
    return walk(
        without(inputs, members),
        solver,
        shared,
        lambda solution, _: (
            score(inputs, folds, members, solution.fitted[members], metric),
            solution._cause,
        ),
    )


def _by_solves(
    inputs: Inputs, folds: Folds, *, solver: Solver | None = None, metric: Metric | None
) -> tuple[Array, Array]:
    shared = share(first_cell(inputs), solver)
    found = jax.lax.map(
        lambda members: _fold(inputs, folds, members, shared, solver, metric), folds.members
    )
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)


@with_derivative_of(_by_solves)
def _in_closed_form(inputs: Inputs, folds: Folds, *, metric: Metric | None) -> tuple[Array, Array]:
    gram, y = inputs.gram, inputs.y
    factored = ridge.diagonalize(
        inputs,
        gram.rows(jnp.arange(len(y))) if isinstance(gram, Features) else gram.matrix,
        y.reshape(len(y), -1),
    )

    def one(members: Array, lam: Array) -> tuple[Array, Bool[Array, ""]]:
        residuals = ridge.fold_residuals(factored, members, lam).reshape(-1, *y.shape[1:])
        return score(inputs, folds, members, y[members] - residuals, metric), jnp.all(
            jnp.isfinite(residuals)
        )

    found = jax.lax.map(
        lambda members: jax.lax.map(lambda lam: one(members, lam), inputs.lam.ravel()),
        folds.members,
    )
    scores, finite = (x.T.reshape(*inputs.lam.shape, -1) for x in found)
    causes = input_causes(inputs, finite)
    return jnp.where(causes == 0, scores, jnp.nan), causes


def _has_closed_form(inputs: Inputs, solver: Solver | None, metric: Metric | None) -> bool:
    gram = inputs.gram
    square = isinstance(gram, Dense) or (isinstance(gram, Features) and gram._low_rank() is None)
    unset = (solver, inputs.mask, inputs.regularizer, inputs.max_steps)
    # The closed form does not predict rows of weight zero, which a user's metric might read.
    return (
        isinstance(inputs.loss, Square)
        and square
        and gram.size <= CLOSED_FORM_ROWS
        and all(x is None for x in unset)
        and (metric is None or inputs.weights is None)
    )


@eqx.filter_jit
def _scores(
    inputs: Inputs, folds: Folds, solver: Solver | None, metric: Metric | None
) -> tuple[Array, Array]:
    if _has_closed_form(inputs, solver, metric):
        return _in_closed_form(inputs, folds, metric=metric)
    return _by_solves(inputs, folds, solver=solver, metric=metric)


def cross_validate(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    folds: int | ArrayLike = 5,
    metric: Metric | None = None,
    aggregate: Literal["mean", "median"] = "mean",
    solver: Solver | None = None,
    progress: bool = False,
    throw: bool = True,
    **options: Any,
) -> CrossValidation:
    """Score a grid, as in `path`, by separate fits on each fold's training rows.

    One factorisation serves the grid and the folds, and the square loss has a closed form.

    Args:
        folds: A count of consecutive blocks of rows, or a fold label for each row. Rows labelled
            −1 are always trained on, so a single other label makes a validation set.
        metric: `metric(y, prediction)` on a fold's rows; lower is better. Values for each entry or
            row are averaged with `weights` and `mask`, and a single number is used as it is. The
            default is the mean squared error.
        aggregate: How the folds' scores combine.
        progress: Show a tqdm bar over the folds, unless under a JAX transformation.
        throw: Whether invalid input, or a grid in which no cell converged, raises.
        options: Those of `path`.
    """
    check_aggregate(aggregate)
    inputs = convert(gram, y, loss, lam, **options)
    grid_shape(inputs)
    split = make_folds(folds, len(inputs.y))
    if progress and not bars.is_traced(inputs) and not _has_closed_form(inputs, solver, metric):
        shared = eqx.filter_jit(share)(first_cell(inputs), solver)
        found = [
            jax.block_until_ready(_fold(inputs, split, split.members[k], shared, solver, metric))
            for k in bars.bar(len(split.sizes), "fold")
        ]
        scores, causes = (jnp.stack(x, -1) for x in zip(*found, strict=True))
    else:
        scores, causes = _scores(inputs, split, solver, metric)
    return checked(*summarize(inputs, scores, causes, aggregate), throw)
