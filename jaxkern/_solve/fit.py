"""`fit`: build the Gram from a kernel, solve, and keep what prediction needs."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxkern._inputs.calls import remembered
from jaxkern._inputs.checks import Points, length
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.frames import column_names
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, with_layout
from jaxkern._inputs.sample import Sample, with_usable_points
from jaxkern._numerics.reductions import all_finite
from jaxkern._observations.fit import as_blocks, fit_observations
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled, staged
from jaxkern._runtime.precision import Precision, float_dtype
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient
from jaxkern._solve.model import Model
from jaxkern._solve.pipeline import solve_whole_or_by_column
from jaxkern._solve.solution import Solution
from jaxkern._solve.validate import Inputs, as_inputs, as_start, with_gram
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.grams._centres import EligibleCentres
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.kernels._base import AnyKernel, as_centres, resolved_storage
from jaxkern.kernels._storage import Storage, check_storage
from jaxkern.solvers._base import Iterate, Solver


class Design(NamedTuple):
    """A kernel at the training points, and how its Gram is held."""

    kernel: AnyKernel
    x: Points
    storage: Storage
    centres: Any


def read_design(
    kernel: Any,
    x: Any,
    given: Given,
    storage: Any = "dense",
    centres: Any = None,
    channels: bool = True,
) -> tuple[Design, Sample, Layout | None]:
    """The way in for a call that takes a kernel. Give its model the layout, by `with_layout`."""
    if not isinstance(kernel, AnyKernel):
        as_pair_kernel(kernel)
    check_storage(storage, centres)
    if centres is True:
        raise TypeError("`centres` must be the points, or how many to choose; got True.")
    names = column_names(x)
    kernel = kernel._for_frame(x)
    centres = as_centres(kernel, centres, x)
    points = given.points(kernel._numbers(x))
    sample = given.sample(len(points), channels=channels, x=x)
    sample = dataclasses.replace(sample, gram_dtype=kernel._dtype_of_values(points))
    x = kernel._points(points)
    x, sample = with_usable_points(x, sample)
    kernel = cast(kernel, sample.y.dtype)
    storage, centres = resolved_storage(kernel, x, storage, centres)
    if centres is not None and not isinstance(centres, EligibleCentres) and not np.ndim(centres):
        centres = operator.index(centres)
        if (counts := sample.row_counts) is not None:
            centres = EligibleCentres(centres, counts > 0)
    layout = given.layout(names and kernel._named_columns(names))
    return Design(kernel, x, storage, centres), sample, layout


@compiled
def build_gram(design: Design, takes_few_products: bool = False) -> tuple[AnyGram, Int[Array, ""]]:
    """The Gram, and why it is unusable or zero."""
    kernel, x, storage, centres = design
    cause = first_failure(
        (kernel.has_valid_parameters(), Cause.KERNEL), (all_finite((x, centres)), Cause.X)
    )
    kernel, x = replace_unless(cause == 0, (kernel, x), 1.0)
    if float_dtype(x) == np.float32:
        cause = first_failure(
            cause, (stop_gradient(kernel)._resolves(stop_gradient(x)), Cause.COARSE_X)
        )
    gram = kernel.make_gram(x, storage, centres)._for_solving(takes_few_products)
    dtype = kernel._dtype_of_values(x)
    return gram, first_failure(cause, stop_gradient(gram)._validate(dtype, kernel.known_definite))


def assemble(design: Design, gram: AnyGram, solution: Solution) -> Model:
    points, coef = gram._expansion(design.x, solution.coef, solution.primal)
    return Model(design.kernel, points, solution, coef)


def assemble_many(design: Design, gram: AnyGram, solutions: Solution) -> Model:
    """Of stacked `solutions`, for `call_many`."""
    expand = jax.vmap(lambda s: gram._expansion(design.x, s.coef, s.primal), out_axes=(None, 0))
    points, coef = expand(solutions)
    return Model(design.kernel, points, solutions, coef)


@remembered()
@entry_point("x", "y")
def fit(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    regularizer: ConvexFunction | None = None,
    solver: Solver | None = None,
    init: Solution | Model | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    history: int = 0,
    gram: Storage = "dense",
    centres: Any = None,
    progress: bool = False,
    precision: Precision = "float64",
) -> Model:
    """`solve` on the Gram of `kernel` at the rows of `x`, returning a model that predicts.

    The arguments are those of `solve`, and:

    Args:
        kernel: From `jk.kernels`. A `regularizer` needs `Linear()`, or `OnFeatures` of it.
            One that gives a block is fitted as by `fit_observations`, with a row of `y` a point.
        x: One input a row. A 1-D array is n scalar inputs. For a kernel of your own it may be a
            dict or another pytree whose leaves have those rows.
        gram: "dense", "matrix_free" (exact, in memory linear in n) or "nystrom" (approximate).
            "auto" chooses from the size of `x` and of memory, and is exact up to 60,000 rows.
        centres: For "nystrom": the centres, or how many to choose from the rows that count. The
            default is 4√n, and at most 2,000. With "auto", giving it means "nystrom".

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x).at[5].set(9)  # An outlier at 0.26.
        >>> model = jk.fit(kernel, x, y, jk.losses.Huber(0.1), 0.001)
        >>> print(f"{model([0.26])[0]:.1f}")
        1.0
    """
    given = Given(y, weights, mask, intercept, offset, covariates)
    if blocks := as_blocks(kernel, x, loss, given, regularizer=regularizer, centres=centres):
        options: Any = dict(intercept=intercept, solver=solver, init=init, tol=tol, throw=throw)
        options |= dict(max_steps=max_steps, history=history, gram=gram, progress=progress)
        return fit_observations(kernel, blocks, lam, **options)  # pyright: ignore
    design, sample, layout = read_design(kernel, x, given, gram, centres)
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    parts = design, inputs, solver, as_start(init, sample), length(history, "history")
    model = fit_inputs(*parts, bool(progress))
    return raise_if_failed(with_layout(model, layout), throw)


@staged
def fit_inputs(
    design: Design,
    inputs: Inputs,
    solver: Solver | None,
    start: Iterate | None,
    history: int,
    progress: bool = False,
) -> Model:
    is_ridge = solver is None and inputs.loss.is_square
    gram, cause = build_gram(design, is_ridge and design.storage == "nystrom")
    solution = solve_whole_or_by_column(
        with_gram(inputs, gram, cause), solver, start, history, progress
    )
    return assemble(design, gram, solution)
