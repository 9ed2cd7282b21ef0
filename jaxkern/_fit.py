"""`fit`: build the Gram from a kernel, solve, and keep what prediction needs."""

import operator
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkern import grams, kernels
from jaxkern._arrays import (
    all_finite,
    as_array,
    cast,
    float_dtype,
    mm,
    replace_unless,
    safe_sqrt,
)
from jaxkern._inputs import Inputs, convert_rest, convert_start, with_gram
from jaxkern._memory import require_room
from jaxkern._solution import Solution, require_single
from jaxkern._solve import history_length, share, solve_inputs
from jaxkern._status import Cause, checked, first_failure
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import LowRank, as_gram
from jaxkern.grams._lower import AnyGram
from jaxkern.grams._matrix_free import block_size, blocks, input_kernel
from jaxkern.grams._tensor import tensor_predict
from jaxkern.kernels._base import Kernel, Points, as_pair, as_points
from jaxkern.kernels._distance import squared_distances
from jaxkern.kernels._tensor import TensorKernel
from jaxkern.solvers._driver import Iterate, Solver

AnyKernel = Kernel | kernels.Separable | TensorKernel
Storage = Literal["dense", "matrix_free", "nystrom"]


class Model(eqx.Module):
    """A fitted function. Call it on new points.

    Attributes:
        kernel: The kernel it was fitted with.
        x: The points of its kernel expansion: the training inputs, or the Nyström centres.
            None for the linear kernel, whose weights are `solution.primal`.
        solution: The result of `solve`.
    """

    kernel: AnyKernel
    x: Points | None
    solution: Solution
    _coef: Float[Array, "points m"] = eqx.field(repr=False)

    def __call__(self, x: ArrayLike, theta: ArrayLike | None = None) -> Float[Array, "new ..."]:
        """Predictions at the rows of `x`; for curves, on the grid `theta` or the training grid.

        Off the training grid the intercept is interpolated linearly.
        """
        require_single(self.solution)
        if theta is not None and not isinstance(self.kernel, kernels.Separable):
            raise ValueError("`theta` is for curves: fit with `jk.kernels.Separable`.")
        return _predict(self, as_points(x), None if theta is None else as_points(theta, "theta"))


@eqx.filter_jit
def _predict(model: Model, x: Points, theta: Points | None) -> Array:
    kernel, coef, intercept = model.kernel, model._coef, model.solution.intercept
    shape = intercept.shape
    if isinstance(kernel, kernels.Separable):
        grid = as_points(kernel.theta)
        if theta is not None:
            theta = as_pair(theta, grid)[0]
            intercept, shape = _interpolate(grid, intercept, theta), (len(theta),)
        coef = mm(coef, kernel.output_kernel(grid, theta))
        kernel = kernel.input_kernel
    if model.x is None:
        x = x.reshape(len(x), -1) if x.ndim > 2 else x
        values = mm(as_pair(x, coef.T)[0], coef)
    elif isinstance(kernel, TensorKernel):
        new, points = as_pair(x, model.x)
        values = tensor_predict(kernel, points, coef, new)
    else:
        values = expansion(kernel, x, model.x, coef)
    return values.reshape(len(x), *shape) + intercept


def expansion(kernel: Kernel, x: Points, points: Points, coef: Array) -> Array:
    """`kernel(x, points) @ coef`, a block of `x` at a time."""
    x, points = as_pair(x, points)
    size = block_size(len(points))
    if len(x) <= size:
        return mm(kernel(x, points), coef)
    part = jax.checkpoint(lambda block: mm(kernel(block, points), coef))  # pyright: ignore
    values = jax.lax.map(part, blocks(x, size, "edge"))
    return values.reshape(-1, *coef.shape[1:])[: len(x)]


def _interpolate(grid: Points, values: Array, new: Points) -> Array:
    """Linear interpolation, or in several dimensions its extension: the spline of the distance."""
    grid, new = as_pair(grid, new)
    if grid.shape[1] == 1:
        order = jnp.argsort(grid[:, 0])
        return jnp.interp(new[:, 0], grid[order, 0], values[order])

    def basis(points: Points) -> Array:
        distances = safe_sqrt(squared_distances(points, grid, True))
        return jnp.pad(distances, ((0, 0), (0, 1)), constant_values=1)

    system = jnp.concatenate([basis(grid), jnp.ones_like(basis(grid)[:1]).at[0, -1].set(0)])
    ridge = -jnp.finfo(grid.dtype).eps * jnp.max(system) * jnp.eye(len(system), dtype=grid.dtype)
    return mm(basis(new), jnp.linalg.solve(system + ridge, jnp.pad(values, (0, 1))))


def build_gram(
    kernel: AnyKernel, x: Points, storage: Storage = "dense", centres: Any = None
) -> AnyGram:
    if isinstance(kernel, kernels.Separable):
        inputs = build_gram(input_kernel(kernel.input_kernel), x, storage, centres)
        return grams.Separable(
            inputs, kernel.output_kernel(kernel.theta), kernel.measure, kernel.rank
        )
    if storage not in ("dense", "matrix_free", "nystrom"):
        raise ValueError(f"`gram` must be 'dense', 'matrix_free' or 'nystrom'; got {storage!r}.")
    if (storage == "nystrom") != (centres is not None):
        raise ValueError("`gram='nystrom'` and `centres`, a count or an array, go together.")
    if isinstance(kernel, TensorKernel):
        if storage != "dense":
            raise ValueError("A tensor kernel has its own Gram: leave `gram` out.")
        return grams.Tensor(kernel, x)
    kernel = input_kernel(kernel)
    if storage == "nystrom":
        return grams.Nystrom(kernel, x, centres)._prepare()
    if isinstance(kernel, kernels.Linear):
        return grams.Features(x.reshape(len(x), -1))
    if storage == "matrix_free":
        return grams.MatrixFree(kernel, x)
    require_room(
        len(x) ** 2,
        x.dtype,
        f"The dense Gram of {len(x):,} rows",
        "Pass `gram='matrix_free'` for the exact problem, or `gram='nystrom', centres=1000`.",
    )
    return as_gram(kernel(x))


def fit(
    kernel: AnyKernel,
    x: ArrayLike,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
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
) -> Model:
    """`solve` on the Gram of `kernel` at the rows of `x`, returning a model that predicts.

    The arguments are those of `solve`, and:

    Args:
        kernel: From `jk.kernels`. A `regularizer` needs `Linear()`.
        x: One input a row. A 1-D array is n scalar inputs.
        gram: "dense", "matrix_free" (exact, in memory linear in n) or "nystrom" (approximate).
        centres: For "nystrom": the centres, or how many to choose.
    """
    if not isinstance(kernel, AnyKernel):
        input_kernel(kernel)
    x, y = as_points(x), as_array(y, "y")
    dtype = float_dtype(x, y)
    inputs = convert_rest(
        len(x),
        dtype,
        y,
        loss,
        lam,
        weights=weights,
        mask=mask,
        intercept=intercept,
        regularizer=regularizer,
        tol=tol,
        max_steps=max_steps,
    )
    if centres is not None:
        centres = (
            operator.index(centres) if np.ndim(centres) == 0 else as_points(centres, "centres")
        )
    start = convert_start(init, inputs.y)
    x = x if x.dtype == dtype else x.astype(dtype)
    model = _fit(
        cast(kernel, dtype), x, inputs, solver, start, history_length(history), gram, centres
    )
    return checked(model, model.solution._cause, throw)


@eqx.filter_jit
def _fit(
    kernel: AnyKernel,
    x: Points,
    inputs: Inputs,
    solver: Solver | None,
    start: Iterate | None,
    history: int,
    storage: Storage,
    centres: Any,
) -> Model:
    cause = first_failure((kernel._valid(), Cause.KERNEL), (all_finite((x, centres)), Cause.X))
    kernel, x = replace_unless(cause == 0, (kernel, x), 1.0)
    gram = build_gram(kernel, x, storage, centres)
    inputs = with_gram(inputs, gram)
    shared = share(inputs, solver)
    shared = shared._replace(cause=first_failure((cause == 0, cause), (False, shared.cause)))
    solution = solve_inputs(inputs, solver, start, history, shared)

    gram, coef = inputs.gram, solution.coef.reshape(len(x), -1)
    if isinstance(gram, grams.Separable):
        truncation = gram._truncation()
        gram, coef = gram.inputs, coef if truncation is None else mm(coef, truncation)
        weights = gram._project(coef) if isinstance(gram, LowRank) else None
    else:
        weights = None if solution.primal is None else solution.primal.reshape(-1, coef.shape[1])
    if weights is None or isinstance(gram, grams.Tensor):
        return Model(kernel, x, solution, coef)
    if isinstance(gram, grams.Nystrom):
        return Model(kernel, gram.centres, solution, gram._centre_coef(weights))
    return Model(kernel, None, solution, weights)
