"""From a kernel, a loss and grids of their parameters to a fitted model, in one call."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkern import grids
from jaxkern._core import progress as bars
from jaxkern._core.arrays import stop_gradient
from jaxkern._core.averages import median
from jaxkern._core.compilation import compiled
from jaxkern._core.groups import map_lanes
from jaxkern._core.layout import with_covariate_names, with_layout
from jaxkern._core.linear_terms import with_linear_terms
from jaxkern._core.parameters import GridLeaf, at_grid_point, grid_leaves
from jaxkern._core.platforms import on_accelerator
from jaxkern._core.status import Outcome, first_failure, raise_if_failed
from jaxkern._selection.copies import copies_in_points
from jaxkern._selection.cross_validation import (
    CrossValidation,
    fold_scores,
    summarize,
    warn_if_incomparable,
)
from jaxkern._selection.folds import Folds, as_given, keeps_copies, make_folds
from jaxkern._selection.grid import all_cells, first_cell, loss_has_grid
from jaxkern._selection.scores import Metric, absolute_error, check_scoring
from jaxkern._solve.fit import Design, build_gram, design_and_sample, fit_inputs
from jaxkern._solve.model import Model
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.kernels._base import AnyKernel, Storage
from jaxkern.solvers._base import Solver

_BY_FEATURE = "lengthscale", "period"  # A vector of these may also mean one value a feature.


class Search(Outcome):
    """The result of `search`. Call it on new points, as you would its `model`.

    Attributes:
        model: The fit on all rows at the best cell. Its `kernel` is the best kernel.
        validation: The scores, with `best_lam` and `best_loss`. The grid's axes are the kernel's,
            in the order in which it prints, then `lam`, then the loss's.
        lam: The values of `lam` that were tried.
    """

    model: Model
    validation: CrossValidation
    lam: Float[Array, "*lams"]

    def __call__(
        self,
        x: ArrayLike,
        theta: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Float[Array, "new ..."]:
        """Predictions at the rows of `x`; for curves, on the grid `theta` or the training grid."""
        return self.model(x, theta, offset=offset, covariates=covariates)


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


@compiled
def _default_lams(gram: AnyGram, inputs: Inputs) -> Array:
    """`grids.lams`, times the loss's slope over the residual at the typical size of `y`."""
    problem = build_problem(first_cell(with_gram(inputs, gram))).problem
    if not problem.ridge:
        raise ValueError("Pass `lam`: there is a default grid only for the ridge penalty.")
    size = median(jnp.abs(problem.target).ravel(), (problem.mass * (problem.target != 0)).ravel())
    size = jnp.where((size > 0) & (size < jnp.inf), size, 1)
    slopes = [jnp.abs(problem.gradient(jnp.full_like(problem.target, s))) for s in (size, -size)]
    slope = jnp.mean(slopes[0] + slopes[1]) / (2 * size)
    lams = grids.lams_of(problem.quadratic, jnp.any(problem.mass > 0, 1))
    return stop_gradient(lams * jnp.where(slope > 0, slope, 1))


def _default_metric(inputs: Inputs) -> Metric | None:
    """The squared error would let outliers undo a robust loss, and punish a confident class."""
    if inputs.loss.is_square:
        return None
    return absolute_error if loss_has_grid(inputs) else "loss"


def _of_kernel(
    index: Any,
    design: Design,
    inputs: Inputs,
    folds: Folds,
    solver: Solver | None,
    metric: Metric | None,
    progress: bool = False,
) -> tuple[Array, Array]:
    gram, cause = build_gram(_kernel_at(design, index))
    return fold_scores(gram, inputs, folds, solver, metric, progress, cause)


@compiled
def _of_kernels(cells: Any, *given: Any) -> tuple[Array, Array]:
    return map_lanes(lambda index: _of_kernel(index, *given), cells)


def search(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    loss: Any,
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
) -> Search:
    """Cross-validate over the parameters of `kernel`, `loss` and `lam`, and refit at the best.

    Each kernel is factorised once, and its fits are made as in `path`. Derivatives of the
    model are those of the refit, with the choice held fixed, even if the default `lam` follows `x`.

    Args:
        kernel: The first axis of each of its `grid_parameters` is a grid. By default those are
            `lengthscale`, `period`, `offset` and `scale`. So candidates with one lengthscale a
            feature have shape (candidates, features).
        loss: Each of its `grid_parameters` may be a vector, as in `path`.
        lam: A number or a vector. The default is ten values that suit the Gram and the loss.
        folds: As in `cross_validate`, like `aggregate`.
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
    check_scoring(metric, aggregate)
    design, sample, layout = design_and_sample(
        kernel, x, y, gram, centres, weights, mask, intercept
    )
    sample = with_linear_terms(sample, y, offset, covariates)
    layout = with_covariate_names(layout, covariates)
    copies = copies_in_points(x, y, weights, mask) if keeps_copies(folds) else None
    splits = make_folds(folds, as_given(y, sample), copies=copies)
    shape = tuple(len(axis.value) for axis in _axes(design))
    inputs = as_inputs(sample, loss, 1.0 if lam is None else lam, regularizer, tol, max_steps)
    if lam is None:
        middle = build_gram(_kernel_at(design, [size // 2 for size in shape]))[0]
        inputs = dataclasses.replace(inputs, lam=_default_lams(middle, inputs))
    metric = _default_metric(inputs) if metric is None else metric
    warn_if_incomparable(inputs, metric)
    cells = all_cells(shape)
    given = design, inputs, splits, solver, metric
    if bars.is_tracing((design, inputs)) or (on_accelerator() and not progress):
        found = _of_kernels(cells, *given)
    else:
        turns = bars.bar(len(cells), "kernel") if progress and shape else range(len(cells))
        by_fold = progress and not shape
        found = [jax.block_until_ready(_of_kernel(cells[k], *given, by_fold)) for k in turns]
        found = jax.tree.map(lambda *each: jnp.stack(each), *found)
    scores, causes = (a.reshape(*shape, *a.shape[1:]) for a in found)
    validation, cause = summarize(inputs, splits.members, scores, causes, aggregate)
    best = dataclasses.replace(inputs, lam=validation.best_lam, loss=validation.best_loss)
    kernel = _best_kernel(design, validation.best_index)
    model = fit_inputs(design._replace(kernel=kernel), best, solver, None, 0)
    model = with_layout(model, layout)
    result = Search(first_failure(cause, model._cause), model, validation, jnp.asarray(inputs.lam))
    return raise_if_failed(result, throw)
