"""K-fold cross-validation over a grid."""

import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.reductions import all_finite, every
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Cause, Outcome, first_failure, raise_if_failed
from jaxkern._runtime import progress as bars
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.groups import map_lanes
from jaxkern._runtime.platforms import on_tpu
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import stop_gradient
from jaxkern._runtime.warning import warn
from jaxkern._selection import ridge
from jaxkern._selection.copies import copies_in_gram
from jaxkern._selection.folds import Folds, as_given, keeps_copies, make_folds, without
from jaxkern._selection.grid import cell, first_cell, grid_plan, grid_shape, loss_has_grid, walk
from jaxkern._selection.scores import Metric, check_scoring, combine, score
from jaxkern._selection.spectrum import RidgeSpectrum
from jaxkern._solve.choose import EIGENBASIS_ROWS, Plan
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, read_gram, with_gram
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._base import AnyGram, can_be_stored
from jaxkern.grams._operator import Quadratic
from jaxkern.solvers._base import Solver


class CrossValidation(Outcome):
    """Scores over a grid. Lower is better. `status` and `converged` are shaped like `scores`.

    Attributes:
        scores: Shaped (grid…, folds). The grid has an axis for `lam` if that is a vector, then
            one for each such parameter of the loss.
        score: The mean over the held-out rows, by their weights, or the median over the folds. It
            is infinite where any fold did not converge or has a `metric` that is not finite.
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

    def __repr__(self) -> str:
        def figures() -> dict[str, str]:
            return {
                "best_score": figure(self.best_score),
                "best_lam": figure(self.best_lam, 3),
                "best_loss": repr(self.best_loss),
                "scored": f"{jnp.sum(self.score < jnp.inf)} of {self.score.size} cells",
            }

        def of_best_cell() -> Array:
            return jnp.min(jnp.max(self._cause, -1).reshape(*self.best_score.shape, -1), -1)

        return summary(self, figures, of_best_cell)


@compiled
def summarize(
    inputs: Inputs,
    members: Any,
    scores: Array,
    causes: Array,
    aggregate: str,
    predictions: Array | None = None,
) -> tuple[CrossValidation, Array]:
    """The result, and the cause to raise: an invalid input, or that no cell has a score."""
    invalid = jnp.max(jnp.where((causes >= Cause.Y) & (causes < Cause.OVERFLOW), causes, 0))
    combined, causes = combine(inputs, members, scores, causes, aggregate, predictions is not None)
    index = tuple(jnp.unravel_index(jnp.argmin(combined), combined.shape))
    # Leading axes that `inputs` does not know belong to a kernel's grid.
    best = cell(inputs, index[len(index) - len(grid_shape(inputs)) :])
    cause = first_failure(invalid, (jnp.isfinite(combined[index]), jnp.max(causes)))
    result = CrossValidation(
        causes, scores, combined, index, combined[index], best.lam, best.loss, predictions
    )
    return result, cause


def warn_if_incomparable(inputs: Inputs, metric: Metric | None) -> None:
    if metric == "loss" and loss_has_grid(inputs):
        warn(
            "With `metric='loss'` each cell is scored by its own loss, so the best is merely the "
            "most lenient. To choose among the loss's parameters, pass one `metric` for all."
        )


def input_causes(inputs: Inputs, finite: Array) -> Array:
    """The causes of a closed form, whose leading axis runs over `lam` if that is a vector."""
    lams = jnp.atleast_1d(inputs.lam)
    causes = jax.vmap(lambda lam: build_problem(dataclasses.replace(inputs, lam=lam)).cause)(lams)
    limits = every(x >= 0 for x in (inputs.tol, inputs.max_steps) if x is not None)
    causes = causes.reshape(*inputs.lam.shape, 1)
    return first_failure(causes, (limits, Cause.TOL), (finite, Cause.STALLED))


@compiled
def _fold(
    inputs: Inputs, folds: Folds, members: Array, plan: Plan, metric: Metric | None
) -> tuple[Array, Array]:
    def keep(solution: Solution, at: Inputs) -> tuple[Array, Array]:
        at = dataclasses.replace(at, weights=inputs.weights)
        return score(at, folds, members, solution.fitted[members], metric), solution._cause

    return walk(without(inputs, members), plan, keep)


@compiled
def _by_solves(
    inputs: Inputs, folds: Folds, solver: Solver | None, metric: Metric | None
) -> tuple[Array, Array]:
    plan = grid_plan(inputs, solver, len(folds.sizes))
    found = map_lanes(lambda members: _fold(inputs, folds, members, plan, metric), folds.members)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), found)


@compiled
def _in_closed_form(moving: Inputs, folds: Folds, metric: Metric | None) -> tuple[Array, Array]:
    inputs = stop_gradient(moving)
    gram = build_problem(first_cell(inputs)).problem.quadratic
    y = inputs.y
    spectrum = RidgeSpectrum.of(gram.inputs.dense(), inputs.row_weights, inputs.intercept)
    target = y if inputs.offset is None else y - inputs.offset
    rotated = ridge.rotated_targets(spectrum, columns(target), inputs.intercept)

    def one(members: Array, lam: Array) -> tuple[Array, Bool[Array, ""]]:
        residuals = ridge.fold_residuals(spectrum, rotated, members, lam).reshape(-1, *y.shape[1:])
        return score(inputs, folds, members, y[members] - residuals, metric), all_finite(residuals)

    found = map_lanes(
        lambda members: map_lanes(lambda lam: one(members, lam), inputs.lam.ravel()),
        folds.members,
    )
    scores, finite = (x.T.reshape(*inputs.lam.shape, -1) for x in found)
    coef_at = functools.partial(ridge.coefficients, spectrum, rotated)
    verdict = ridge.rounding_causes(
        dataclasses.replace(inputs, y=target), gram, coef_at, inputs.lam.ravel()
    )
    causes = verdict(input_causes(inputs, finite))
    found = jnp.where(causes == 0, scores, jnp.nan), causes
    return differentiate_as(found, _by_solves, moving, folds, None, metric)


def _has_closed_form(inputs: Inputs, solver: Solver | None, metric: Metric | None) -> bool:
    gram = inputs.operator
    unset = (solver, inputs.mask, inputs.covariates, inputs.max_steps, inputs.operator.quadrature)
    # The closed form does not predict rows of weight zero, which a user's metric might read.
    # A TPU's eigenbasis has too few digits for it.
    return (
        inputs.loss.is_square
        and not on_tpu()
        and isinstance(gram, Quadratic)
        and gram.inputs.size <= EIGENBASIS_ROWS
        and all(x is None for x in unset)
        and (not callable(metric) or inputs.weights is None)
        and can_be_stored(gram.inputs)
    )


@staged
def fold_scores(
    gram: AnyGram,
    inputs: Inputs,
    folds: Folds,
    solver: Solver | None,
    metric: Any,
    progress: bool = False,
    cause: Array | None = None,
) -> tuple[Array, Array]:
    """The score and the cause of each cell and fold. `cause` is the Gram's, if known."""
    grid_shape(inputs)
    inputs = with_gram(inputs, gram, cause)
    if _has_closed_form(inputs, solver, metric):
        return _in_closed_form(inputs, folds, metric)
    if not progress or bars.is_tracing(inputs):
        return _by_solves(inputs, folds, solver, metric)
    plan = grid_plan(inputs, solver, len(folds.sizes))
    found = [
        jax.block_until_ready(_fold(inputs, folds, folds.members[k], plan, metric))
        for k in bars.bar(len(folds.sizes), "fold")
    ]
    return jax.tree.map(lambda *each: jnp.stack(each, -1), *found)


@entry_point("gram", "y")
def cross_validate(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    folds: Any = None,
    metric: Metric | None = None,
    aggregate: Literal["mean", "median"] = "mean",
    solver: Solver | None = None,
    progress: bool = False,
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
    """Score a grid, as in `path`, by separate fits on each fold's training rows.

    One factorisation serves the grid and the folds, and the square loss has a closed form.

    Args:
        folds: A count of consecutive blocks of rows; "shuffled" or "stratified" for five seeded
            folds; a scikit-learn splitter, or its pairs of indices; or a fold label for each row.
            Rows labelled −1 are always trained on, so a single other label makes a validation set.
            The default is five blocks. It and the named folds keep the copies of a row together.
        metric: Lower is better. The default is the mean squared error, "integrated" is that under
            the measure of curves, and "loss" is the loss itself. Or `metric(y, prediction)` on a
            fold's rows: values for each entry or row are averaged with `weights` and `mask`, and
            a single number is used as it is, whatever the weights.
        aggregate: How the folds' scores combine.
        progress: Show a tqdm bar over the folds, unless under a JAX transformation.
        throw: Whether invalid input, or a grid in which no cell converged, raises.
        weights: As in `solve`, like the keywords that follow it.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> result = jk.cross_validate(gram, y, jk.losses.Square(), [1, 0.1, 0.001])
        >>> print(result.scores.shape, f"{result.best_lam:g}")
        (3, 5) 0.001
    """
    check_scoring(metric, aggregate)
    gram, sample = read_gram(gram, Given(y, weights, mask, intercept, offset, covariates))
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    copies = copies_in_gram(lambda: gram, y, weights, mask) if keeps_copies(folds) else None
    splits = make_folds(folds, as_given(y, sample), copies=copies)
    warn_if_incomparable(inputs, metric)
    scores, causes = fold_scores(gram, inputs, splits, solver, metric, progress)
    result, cause = summarize(inputs, splits.members, scores, causes, aggregate)
    return raise_if_failed(result, throw, cause)
