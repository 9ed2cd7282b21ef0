"""From a kernel, a loss and grids of their parameters to a fitted model, in one call."""

import dataclasses
import itertools
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grids
from jaxkern._inputs.calls import Call, remembered
from jaxkern._inputs.checks import as_float
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, with_layout
from jaxkern._numerics.averages import median
from jaxkern._numerics.bisection import last_where
from jaxkern._observations.fit import (
    Read,
    are_blocks,
    as_blocks,
    fit_observations,
    fit_read,
    read_blocks,
)
from jaxkern._observations.problem import Statement
from jaxkern._problem.problem import Problem
from jaxkern._results.exact import exact
from jaxkern._results.grid_leaves import GridLeaf, at_grid_point, grid_leaves
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Outcome, first_failure, raise_if_failed
from jaxkern._runtime import progress as bars
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_lanes
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import stop_gradient
from jaxkern._selection.blocks import best_cell, fold_losses, held_out_rows, usual_lam
from jaxkern._selection.copies import copies_in_points
from jaxkern._selection.cross_validation import (
    CrossValidation,
    fold_scores,
    summarize,
    warn_if_incomparable,
)
from jaxkern._selection.edges import beyond_the_edge, warn_of_edges, warn_of_failures
from jaxkern._selection.folds import Folds, as_given, folds_or_rows
from jaxkern._selection.grid import all_cells, first_cell, loss_axes, loss_has_grid
from jaxkern._selection.leave_one_out import row_scores
from jaxkern._selection.scores import Metric, absolute_error, check_scoring, combine
from jaxkern._solve.by_column import is_by_entry, map_columns
from jaxkern._solve.fit import Design, build_gram, fit, fit_inputs, read_design
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.kernels._base import AnyKernel, Kernel
from jaxkern.kernels._storage import Storage
from jaxkern.losses._classification import MarginLoss
from jaxkern.solvers._base import Solver

_BY_FEATURE = "lengthscale", "period"  # A vector of these may also mean one value a feature.
_WIDENINGS = 3  # The most times that a default grid grows.


class Search(Outcome):
    """The result of `search`. Call it on new points, as you would its `model`.

    Attributes:
        model: The fit on all rows at the best cell. Its `kernel` is the best kernel.
        validation: The scores, with `best_lam` and `best_loss`. The grid's axes are the kernel's,
            in the order in which it prints, then `lam`, then the loss's.
        lam: The values of `lam` that were tried.
        outliers: From `learn` on curves with an open threshold, those that it has left out.
    """

    model: Any
    validation: CrossValidation
    lam: Float[Array, "*lams"]
    _column_lams: Float[Array, " m"] | None = None
    outliers: Bool[Array, " n"] | None = None

    @property
    def best_lam(self) -> Float[Array, "..."]:
        """That of `model`: one for each target if they have their own, else `validation`'s."""
        shared = self.validation.best_lam
        return shared if self._column_lams is None else self._column_lams.astype(shared.dtype)

    def __repr__(self) -> str:
        return summary(
            self,
            lambda: {
                "kernel": repr(getattr(self.model, "models", self.model).kernel),
                "loss": repr(self.validation.best_loss),
                "lam": figure(self.best_lam, 3),
                "score": figure(self.validation.best_score),
                "scored": f"{np.isfinite(self.validation.score).sum()} of "
                f"{self.validation.score.size} cells",
            },
        )

    def __call__(
        self,
        x: ArrayLike,
        theta: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Float[Array, "new ..."]:
        """Predictions at the rows of `x`; for curves, on the grid `theta` or the training grid."""
        named = {} if covariates is None else {"covariates": covariates}
        return self.model(x, theta, offset=offset, **named)


def _axes(design: Design) -> list[GridLeaf]:
    """The parameters of the kernel that are grids."""
    axes = [leaf for leaf in grid_leaves(design.kernel) if np.ndim(leaf.value)]
    features = design.x.shape[-1]
    for _, path, value in axes:
        name = path[-1]
        if not len(value):
            raise ValueError(f"The grid of `{name}` is empty.")
        of_inputs = "output_kernel" not in path
        if name in _BY_FEATURE and of_inputs and value.shape == (features,) and features > 1:
            raise ValueError(
                f"`{name}` has as many entries as `x` has features. Shape it ({features}, 1) for "
                f"a grid of numbers, or (1, {features}) for one value a feature."
            )
    return axes


def _kernel_at(design: Design, index: Any) -> Design:
    return design._replace(kernel=at_grid_point(design.kernel, _axes(design), index))


@compiled  # On a mesh with explicit axes, an index that differs by lane needs XLA's own shardings.
def _best_kernel(design: Design, index: Any) -> AnyKernel:
    return _kernel_at(design, index).kernel


def _lams_by_size(problem: Problem, size: Array) -> Array:
    """Under any penalty. They fall from where a first step of the dual would fit that `size`."""
    pull = problem.mass * problem.gradient(problem.target)
    pull -= problem.intercept * problem.weights[:, None] * jnp.sum(pull, 0)

    def is_small(lam: Array) -> Array:
        fitted = problem.fitted(pull / lam)
        return jnp.sum(problem.mass * jnp.abs(fitted)) < size * jnp.sum(problem.mass)

    ends = (jnp.full_like(size, x) for x in (1e30, 1e-30, 0))
    return last_where(is_small, *ends) * jnp.geomspace(3, 3e-4, 9, dtype=size.dtype)


@compiled
def _default_lams(gram: AnyGram, inputs: Inputs) -> Array:
    """`grids.lams`, times the loss's slope over the residual at the typical size of `y`."""
    problem = build_problem(first_cell(with_gram(inputs, gram))).problem
    size = median(jnp.abs(problem.target).ravel(), (problem.mass * (problem.target != 0)).ravel())
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    if not problem.ridge:
        return _lams_by_size(stop_gradient(problem), stop_gradient(size))
    slopes = [jnp.abs(problem.gradient(jnp.full_like(problem.target, s))) for s in (size, -size)]
    slope = jnp.mean(slopes[0] + slopes[1]) / (2 * size)
    lams = grids.lams_of(problem.quadratic, jnp.any(problem.mass > 0, 1), inputs.gram_dtype)
    return stop_gradient(lams * jnp.where(slope > 0, slope, 1))


def _default_metric(inputs: Inputs) -> Metric | None:
    """The squared error would let outliers undo a robust loss, and punish a confident class."""
    if inputs.loss.is_square:
        return None
    return absolute_error if loss_has_grid(inputs) else "loss"


def _of_kernel(index: Any, design: Design, *given: Any) -> tuple[Array, Array]:
    return of_design(_kernel_at(design, index), *given)


def of_design(
    design: Design,
    inputs: Inputs,
    folds: Folds,
    solver: Solver | None,
    metric: Metric | None,
    progress: bool = False,
) -> tuple[Array, Array]:
    gram, cause = build_gram(design)
    if folds.by_row:
        return row_scores(with_gram(inputs, gram, cause), metric)[:2]
    return fold_scores(gram, inputs, folds, solver, metric, progress, cause)


@compiled
def _of_kernels(cells: Any, *given: Any) -> tuple[Array, Array]:
    return map_lanes(lambda index: _of_kernel(index, *given), cells)


class Selection(NamedTuple):
    """All of a search but its refit."""

    design: Design  # With the best kernel.
    inputs: Inputs  # With the best `lam` and loss.
    validation: CrossValidation
    lams: Array
    cause: Array
    outliers: Array | None = None  # As in `Search`.


class Scoring(NamedTuple):
    folds: Folds
    solver: Solver | None
    metric: Metric | None
    aggregate: str
    progress: bool
    pools_losses: bool = False  # Whether the loss's grid is wanted whole, and its scores averaged.


def _scores(design: Design, inputs: Inputs, scoring: Scoring) -> tuple[Array, Array]:
    shape = tuple(len(axis.value) for axis in _axes(design))
    cells = all_cells(shape)
    progress = scoring.progress
    given = design, inputs, *scoring[:3]
    if bars.is_tracing((design, inputs)) or (on_accelerator() and not progress):
        found = _of_kernels(cells, *given)
    else:
        turns = bars.bar(len(cells), "kernel") if progress and shape else range(len(cells))
        by_fold = progress and not shape
        found = [jax.block_until_ready(_of_kernel(cells[k], *given, by_fold)) for k in turns]
        found = jax.tree.map(lambda *each: jnp.stack(each), *found)
    scores, causes = (a.reshape(*shape, *a.shape[1:]) for a in found)
    return (jnp.mean(scores, -2), jnp.max(causes, -2)) if scoring.pools_losses else (scores, causes)


def select(design: Design, inputs: Inputs, scoring: Scoring, default_lam: bool) -> Selection:
    kernel_axes = _axes(design)
    if default_lam:
        middle = build_gram(_kernel_at(design, [len(axis.value) // 2 for axis in kernel_axes]))[0]
        inputs = dataclasses.replace(inputs, lam=_default_lams(middle, inputs))
    loss = first_cell(inputs).loss if scoring.pools_losses else inputs.loss
    found = _scores(design, inputs, scoring)
    for widenings in itertools.count():
        grid = dataclasses.replace(inputs, loss=loss)
        validation, cause = summarize(grid, scoring.folds.members, *found, scoring.aggregate)
        more = beyond_the_edge(validation, inputs.lam, len(kernel_axes)) if default_lam else None
        if more is None or widenings == _WIDENINGS:
            break
        further = _scores(design, dataclasses.replace(inputs, lam=more), scoring)
        parts = [(more, further), (inputs.lam, found)][:: 1 if more[0] > inputs.lam[0] else -1]
        found = jax.tree.map(
            lambda *each: jnp.concatenate(each, len(kernel_axes)), *(p[1] for p in parts)
        )
        inputs = dataclasses.replace(inputs, lam=jnp.concatenate([p[0] for p in parts]))
    axes = [(axis.path[-1], axis.value) for axis in kernel_axes]
    axes += [("lam", None if default_lam else inputs.lam)] * inputs.lam.ndim
    warn_of_edges(validation, axes + [(axis.path[-1], axis.value) for axis in loss_axes(loss)])
    warn_of_failures(validation)
    if scoring.pools_losses:
        validation = dataclasses.replace(validation, best_loss=inputs.loss)
    best = dataclasses.replace(inputs, lam=validation.best_lam, loss=validation.best_loss)
    design = design._replace(kernel=_best_kernel(design, validation.best_index))
    return Selection(design, best, validation, jnp.asarray(inputs.lam), cause)


def _has_separate_targets(chosen: Selection, metric: Metric | None) -> bool:
    """Classes share a `lam`, since their scores are compared. A user's metric may mix columns."""
    inputs = chosen.inputs
    is_plain = isinstance(chosen.design.kernel, Kernel) and not isinstance(inputs.loss, MarginLoss)
    is_split = inputs.has_separate_weights and (metric is absolute_error or not callable(metric))
    return is_plain and is_split and chosen.lams.size > 1 and is_by_entry(inputs.loss, inputs.y)


@compiled
def _column_lams(design: Design, inputs: Inputs, lams: Array, scoring: Scoring) -> Array:
    """Each column's best, under the kernel and loss that were best for all."""

    def best(column: Inputs) -> Array:
        found = of_design(design, column, *scoring[:3])
        scores, _ = combine(column, scoring.folds.members, *found, scoring.aggregate)
        return jnp.where(jnp.isfinite(jnp.min(scores)), lams[jnp.argmin(scores)], inputs.lam)

    grids = jnp.broadcast_to(lams, (inputs.y.shape[1], len(lams)))
    return map_columns(best, inputs, grids, is_stored=design.storage == "dense")[0]


def search_sample(
    design: Design, inputs: Inputs, scoring: Scoring, default_lam: bool, layout: Layout | None
) -> Search:
    check_scoring(scoring.metric, scoring.aggregate)
    if scoring.metric is None:
        scoring = scoring._replace(metric=_default_metric(inputs))
    warn_if_incomparable(inputs, scoring.metric)
    chosen = select(design, inputs, scoring, default_lam)
    best = chosen.inputs
    lams = None
    if _has_separate_targets(chosen, scoring.metric):
        fixed = stop_gradient((chosen.design, best, chosen.lams))
        lams = _column_lams(*fixed, scoring._replace(progress=False))
        best = dataclasses.replace(best, lam=lams)
    model = with_layout(fit_inputs(chosen.design, best, scoring.solver, None, 0), layout)
    cause = first_failure(chosen.cause, model._cause)
    return Search(cause, model, chosen.validation, chosen.lams, lams)


def _search_blocks(read: Read, lam: Any, folds: Any, solver: Any, *scoring: Any) -> Search:
    statement = stop_gradient(read.statement)
    design = Design(read.statement.kernel, statement.stencils[0].sites, "dense", None)
    axes = _axes(design)
    shape = tuple(len(axis.value) for axis in axes)

    def at(index: Any) -> Statement:
        return statement._replace(kernel=stop_gradient(_best_kernel(design, index)))

    if lam is None:
        lams = usual_lam(at([size // 2 for size in shape])) * np.logspace(-1, -12, 12)
    else:
        lams = jnp.atleast_1d(as_float(lam, "lam"))
    held_out = held_out_rows(statement.blocks, folds)
    found = [
        fold_losses(at(index), held_out, stop_gradient(lams), solver) for index in all_cells(shape)
    ]
    scores, causes = jax.tree.map(lambda *x: jnp.stack(x).reshape(*shape, len(lams), -1), *found)
    validation, cause = best_cell(scores, causes, lams, *scoring)
    names = [(axis.path[-1], axis.value) for axis in axes]
    warn_of_edges(validation, [*names, ("lam", None if lam is None else lams)])
    warn_of_failures(validation)
    best = read.statement._replace(kernel=_best_kernel(design, validation.best_index))
    model = fit_read(read._replace(statement=best), validation.best_lam, solver)
    return Search(first_failure(cause, model._cause), model, validation, lams)


def at_best(best: Search, call: Call, function: Any = fit) -> Call:
    """The call of `function` that gives the model of this search."""
    chosen = dict(kernel=exact(best.model).kernel, lam=best.best_lam)
    loss, x = best.validation.best_loss, call.arguments["x"]
    if are_blocks(x):
        pairs = zip(x if isinstance(x, list | tuple) else [x], loss, strict=True)
        blocks = [b if each is None else dataclasses.replace(b, loss=each) for b, each in pairs]
        return Call.of(fit_observations, call.arguments | chosen | {"blocks": blocks})
    return call.turned(function, loss=loss[0] if isinstance(loss, tuple) else loss, **chosen)


@remembered(at_best)
@entry_point("x", "y")
def search(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike | None = None,
    loss: Any = None,
    lam: ArrayLike | None = None,
    *,
    folds: Any = "shuffled",
    metric: Metric | None = None,
    aggregate: Literal["mean", "median"] = "mean",
    progress: bool = False,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = True,
    regularizer: ConvexFunction | None = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: Any = None,
    precision: Precision = "float64",
) -> Search:
    """Cross-validate over the parameters of `kernel`, `loss` and `lam`, and refit at the best.

    Each kernel is factorised once, and its fits are made as in `path`. Derivatives of the
    model are those of the refit, with the choice held fixed, even if the default `lam` follows `x`.

    Args:
        kernel: The first axis of each of its `grid_parameters` is a grid. By default those are
            `lengthscale`, `period`, `offset` and `scale`. So candidates with one lengthscale a
            feature have shape (candidates, features).
        x: The inputs. Or a list of blocks as in `fit_observations`, and then no `y` or `loss`. They
            are scored by their own losses, with whole rows held out, and every constraint kept.
        loss: Each of its `grid_parameters` may be a vector, as in `path`.
        lam: A number or a vector. The default is ten values that suit the Gram and the loss.
            It grows while the best is on its edge, unless under a JAX transformation. Several
            targets each get their own, unless the loss, the kernel or `metric` couples them.
        folds: As in `cross_validate`, like `aggregate`; or "leave_one_out".
        metric: As in `cross_validate`, but the default suits the loss. It is the squared error for
            `Square`, the absolute error where the loss has a grid, and otherwise the loss itself.
        progress: Show a tqdm bar, unless under a JAX transformation.
        intercept: As in `fit`, like the other keywords.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel = jk.kernels.Gaussian([0.01, 0.3, 10.0])
        >>> best = jk.search(kernel, x, jnp.sin(6 * x), jk.losses.Square())
        >>> print(best.model.kernel)
        Gaussian(lengthscale=0.3)
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    unused = dict(regularizer=regularizer, centres=centres, metric=metric)
    if blocks := as_blocks(kernel, x, loss, given, **unused):
        check_scoring(None, aggregate)
        read = read_blocks(kernel, blocks, intercept, gram, tol, max_steps)
        losses = tuple(getattr(block, "loss", None) for block in blocks)
        return raise_if_failed(_search_blocks(read, lam, folds, solver, losses, aggregate), throw)
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    splits = folds_or_rows(
        folds, as_given(y, sample), lambda: copies_in_points(x, y, weights, mask)
    )
    inputs = as_inputs(sample, loss, 1.0 if lam is None else lam, regularizer, tol, max_steps)
    scoring = Scoring(splits, solver, metric, aggregate, progress)
    return raise_if_failed(search_sample(design, inputs, scoring, lam is None, layout), throw)
