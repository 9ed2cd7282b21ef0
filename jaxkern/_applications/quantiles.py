"""Several quantiles from one call, in order everywhere."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._inputs.calls import Call, remembered
from jaxkern._inputs.checks import as_array, require_number
from jaxkern._inputs.entry import entry_point, prediction
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, with_layout
from jaxkern._results.exact import exact
from jaxkern._results.status import Cause, Outcome, first_failure, raise_if_failed, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision
from jaxkern._selection.copies import copies_in_points
from jaxkern._selection.folds import as_given, folds_or_rows
from jaxkern._selection.grid import grid_plan, walk
from jaxkern._selection.search import Scoring, Search, select
from jaxkern._solve.fit import Design, assemble_many, build_gram, read_design
from jaxkern._solve.model import Model, call_many
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.kernels._base import AnyKernel
from jaxkern.kernels._storage import Storage
from jaxkern.losses._regression import Pinball
from jaxkern.solvers._base import Solver


class Quantiles(Outcome):
    """The result of `fit_quantiles`. Call it on new points.

    Attributes:
        levels: As given.
        models: A `Model` whose solutions are stacked over the levels. Theirs may cross.
    """

    levels: Float[Array, " levels"]
    models: Model

    @property
    def _values_of_dtype(self) -> Any:
        return self.levels

    @prediction("x")
    def __call__(
        self,
        x: ArrayLike,
        theta: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Float[Array, "levels new ..."]:
        """For each level, the predictions at the rows of `x`; for curves, on the grid `theta`."""
        require_single(self)
        values = call_many(self.models, x, theta, offset=offset, covariates=covariates)
        return _in_order(values, self.levels)


@compiled
def _in_order(values: Array, levels: Array) -> Array:
    return jnp.sort(values, 0)[jnp.argsort(jnp.argsort(levels))]


@compiled
def _fit(design: Design, inputs: Inputs, solver: Solver | None) -> Quantiles:
    gram, cause = build_gram(design)
    assert isinstance(inputs.loss, Pinball)
    levels = inputs.loss.tau
    inputs = with_gram(inputs, gram, cause)
    solutions = walk(inputs, grid_plan(inputs, solver), lambda solution, _: solution)
    cause = first_failure(
        (inputs.loss.has_valid_parameters(), Cause.LEVELS), jnp.max(solutions._cause)
    )
    return Quantiles(cause, levels, assemble_many(design, gram, solutions))


def _pinball(levels: Any, y: Array) -> Pinball:
    levels = as_array(levels, "levels", y.dtype)
    if levels.ndim != 1 or not levels.size:
        raise ValueError(f"`levels` must be a vector such as [0.1, 0.9]; got shape {levels.shape}.")
    return Pinball(levels)


def _laid_out(found: Quantiles, layout: Layout | None) -> Quantiles:
    return dataclasses.replace(found, models=with_layout(found.models, layout))


@remembered()
@entry_point("x", "y")
def fit_quantiles(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    levels: ArrayLike,
    lam: ArrayLike,
    *,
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
) -> Quantiles:
    """`fit` with `Pinball` at each of `levels`: quantiles of numbers or curves that never cross.

    The fits share one Gram and start from each other. Their predictions are then sorted at each
    point, which never raises the summed loss: see Chernozhukov, Fernández-Val and Galichon,
    "Quantile and probability curves without crossing".

    Args:
        levels: A vector of numbers between 0 and 1. The other arguments are those of `fit`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x)
        >>> low, high = jk.fit_quantiles(kernel, x, y, [0.1, 0.9], 0.01)(x)
        >>> print(jnp.all(low <= high))
        True
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    inputs = as_inputs(sample, _pinball(levels, sample.y), lam, None, tol, max_steps)
    require_number(inputs.lam, "lam", "`jk.search_quantiles`")
    return raise_if_failed(_laid_out(_fit(design, inputs, solver), layout), throw)


def _at_best(best: Search, call: Call) -> Call:
    return call.turned(fit_quantiles, kernel=exact(best.model.models).kernel, lam=best.best_lam)


@remembered(_at_best)
@entry_point("x", "y")
def search_quantiles(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    levels: ArrayLike,
    lam: ArrayLike | None = None,
    *,
    folds: Any = "shuffled",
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
    """`search` for `fit_quantiles`, by the held-out pinball loss averaged over the levels.

    The levels share the kernel and `lam`. The result's `model` is a `Quantiles`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel = jk.kernels.Gaussian([0.2, 10.0])
        >>> best = jk.search_quantiles(kernel, x, jnp.sin(6 * x), [0.2, 0.8], 0.01)
        >>> print(best.model.models.kernel, best(x).shape)
        Gaussian(lengthscale=0.2) (2, 20)
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    splits = folds_or_rows(
        folds, as_given(y, sample), lambda: copies_in_points(x, y, weights, mask)
    )
    loss = _pinball(levels, sample.y)
    inputs = as_inputs(sample, loss, 1.0 if lam is None else lam, None, tol, max_steps)
    scoring = Scoring(splits, solver, "loss", "mean", progress, pools_losses=True)
    chosen = select(design, inputs, scoring, lam is None)
    found = _laid_out(_fit(chosen.design, chosen.inputs, solver), layout)
    is_valid = found._cause != Cause.LEVELS
    cause = first_failure((is_valid, Cause.LEVELS), chosen.cause, found._cause)
    return raise_if_failed(Search(cause, found, chosen.validation, chosen.lams), throw)
