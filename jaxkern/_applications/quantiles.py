"""Several quantiles from one call, in order everywhere."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._core.checks import as_array, require_number
from jaxkern._core.compilation import compiled
from jaxkern._core.layout import with_covariate_names, with_layout
from jaxkern._core.linear_terms import with_linear_terms
from jaxkern._core.status import Cause, Outcome, first_failure, raise_if_failed, require_single
from jaxkern._selection.grid import grid_plan, walk
from jaxkern._solve.fit import Design, build_gram, design_and_sample
from jaxkern._solve.model import Model
from jaxkern._solve.solution import Solution
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.kernels._base import AnyKernel, Storage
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
        models = self.models

        def of_level(solution: Solution, coef: Array) -> Array:
            model = dataclasses.replace(models, solution=solution, _coef=coef)
            return model(x, theta, offset=offset, covariates=covariates)

        return _in_order(jax.vmap(of_level)(models.solution, models._coef), self.levels)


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
    points, coef = jax.vmap(
        lambda s: gram._expansion(design.x, s.coef, s.primal), out_axes=(None, 0)
    )(solutions)
    cause = first_failure(
        (inputs.loss.has_valid_parameters(), Cause.LEVELS), jnp.max(solutions._cause)
    )
    return Quantiles(cause, levels, Model(design.kernel, points, solutions, coef))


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
    design, sample, layout = design_and_sample(
        kernel, x, y, gram, centres, weights, mask, intercept
    )
    sample = with_linear_terms(sample, y, offset, covariates)
    layout = with_covariate_names(layout, covariates)
    levels = as_array(levels, "levels", sample.y.dtype)
    if levels.ndim != 1 or not levels.size:
        raise ValueError(f"`levels` must be a vector such as [0.1, 0.9]; got shape {levels.shape}.")
    inputs = as_inputs(sample, Pinball(levels), lam, None, tol, max_steps)
    require_number(inputs.lam, "lam")
    found = _fit(design, inputs, solver)
    found = dataclasses.replace(found, models=with_layout(found.models, layout))
    return raise_if_failed(found, throw)
