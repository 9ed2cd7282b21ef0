"""A mean curve that is as smooth as the rest.

An intercept is free at each point of the grid, and so as jagged as the targets' own mean. In its
place the input kernel gets a constant, about one level that is fitted as an offset.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._inputs.calls import remembered
from jaxkern._inputs.checks import read
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.missing import split_missing
from jaxkern._numerics.arrays import ratio
from jaxkern._numerics.averages import median
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import is_traced, stop_gradient
from jaxkern._selection.working import bare_problem, has_labels
from jaxkern._solve.fit import Design, fit
from jaxkern._solve.model import Model
from jaxkern._solve.validate import Inputs
from jaxkern.kernels._base import AnyKernel, Precomputed, with_fields
from jaxkern.kernels._curves import Separable
from jaxkern.kernels._spread import typical
from jaxkern.kernels._tables import Tasks
from jaxkern.losses._base import as_loss
from jaxkern.losses._formula import Formula
from jaxkern.losses._regression import Square

_MOST_VARIANCE = 1e4  # Of the mean curve over the rest's, from which the constant starts.


def has_smooth_mean(kernel: Any, loss: Any, intercept: bool, covariates: Any) -> bool:
    return (
        isinstance(kernel, Separable)
        and intercept
        and covariates is None
        and not isinstance(kernel.output_kernel, Tasks)
        and not isinstance(kernel.input_kernel, Precomputed)
        and not (isinstance(loss, Formula) or has_labels(as_loss(loss)))
    )


def with_smooth_mean(design: Design, inputs: Inputs) -> tuple[Design, Inputs, Array | None]:
    """With the level, or None if these are no such curves."""
    kernel: Any = design.kernel
    if not has_smooth_mean(kernel, inputs.loss, inputs.intercept, inputs.covariates):
        return design, inputs, None
    bare = dataclasses.replace(inputs, loss=Square(), intercept=False)
    constant, level = _constant_and_level(*stop_gradient((kernel, bare)))
    kernel = with_fields(kernel, {"input_kernel": kernel.input_kernel + constant})
    offset = jnp.broadcast_to(level, inputs.y.shape)
    offset = offset if inputs.offset is None else offset + inputs.offset
    inputs = dataclasses.replace(inputs, intercept=False, offset=offset)
    return design._replace(kernel=kernel), inputs, level


@compiled
def _constant_and_level(kernel: AnyKernel, inputs: Inputs) -> tuple[Array, Array]:
    problem = bare_problem(kernel, inputs)[0]
    is_seen = jnp.any(problem.mass > 0, 0)
    middles = jax.vmap(median, 1)(problem.target, problem.mass + ~is_seen)
    shape = inputs.y.shape[1:]
    level = jnp.mean(middles.reshape(shape), 0, where=is_seen.reshape(shape))
    level = jnp.broadcast_to(jnp.nan_to_num(level), shape)
    within = typical((problem.target - middles).ravel(), problem.mass.ravel())
    between = jnp.mean(jnp.where(is_seen, middles - level.ravel(), 0) ** 2)
    return 1 + jnp.minimum(ratio(between, within**2), _MOST_VARIANCE), level


def with_level(model: Model, level: Any) -> Model:
    if level is None:
        return model
    solution = dataclasses.replace(model.solution, intercept=model.solution.intercept + level)
    return dataclasses.replace(model, solution=solution)


def about(level: Any, y: Any) -> Any:
    """`y` less the level, with any gaps that it has."""
    values, missing = split_missing(y)
    values = read(values, "y") - (level if is_traced((level, values)) else np.asarray(level))
    return values if missing is None else np.ma.array(values, mask=missing)


@remembered()
@entry_point("x", "y")
def fit_about(
    level: Any,
    kernel: Any,
    x: Any,
    y: Any,
    loss: Any,
    lam: Any,
    *,
    weights: Any = None,
    mask: Any = None,
    offset: Any = None,
    solver: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    throw: bool = True,
    gram: Any = "dense",
    centres: Any = None,
    precision: Any = "float64",
) -> Model:
    """The last fit of `learn` on such curves, for `refit`."""
    options: Any = dict(weights=weights, mask=mask, offset=offset, solver=solver, tol=tol)
    options |= dict(max_steps=max_steps, throw=throw, gram=gram, centres=centres)
    return with_level(fit(kernel, x, about(level, y), loss, lam, **options), level)
