"""`fit`: build the Gram from a kernel, solve, and keep what prediction needs."""

import dataclasses
import operator
import warnings
from typing import Any, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._core.arrays import (
    all_finite,
    cast,
    columns,
    is_traced,
    replace_unless,
    stop_gradient,
)
from jaxkern._core.checks import Points, Sample, as_array, as_points, as_sample, length, one_of
from jaxkern._core.compilation import compiled, in_precision_of, staged
from jaxkern._core.status import Cause, Reporter, first_failure, raise_if_failed, require_single
from jaxkern._inputs import Inputs, as_inputs, with_gram
from jaxkern._solution import Solution
from jaxkern._solve import as_start, solve_inputs
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.grams._matrix_free import input_kernel
from jaxkern.grams._nystrom import EligibleCentres
from jaxkern.kernels._base import AnyKernel, Storage
from jaxkern.solvers._base import Solver
from jaxkern.solvers._driver import Iterate


class Model(Reporter):
    """A fitted function. Call it on new points.

    Attributes:
        kernel: The kernel it was fitted with.
        x: The points of its kernel expansion: the training inputs, or the Nyström centres.
            None for the linear kernel, whose weights are `solution.primal`.
        solution: The result of `solve`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x)
        >>> model = jk.fit(kernel, x, y, jk.losses.SquaredEpsilonInsensitive(0.3), 0.001)
        >>> print(model(x).shape, len(model.compact().x) < 10)
        (20,) True
    """

    kernel: AnyKernel
    x: Points | None
    solution: Solution
    _coef: Float[Array, "points ..."] = eqx.field(repr=False)

    @property
    def _cause(self) -> Int[Array, ""]:
        return self.solution._cause

    def __call__(self, x: ArrayLike, theta: ArrayLike | None = None) -> Float[Array, "new ..."]:
        """Predictions at the rows of `x`; for curves, on the grid `theta` or the training grid.

        Off the training grid the intercept is interpolated linearly.
        """
        require_single(self)

        def at_points() -> Array:
            grid = None if theta is None else as_points(theta, "theta")
            intercept = self.solution.intercept
            return predict(self.kernel, as_points(x), self.x, self._coef, intercept, grid)

        return in_precision_of(self._coef, at_points, x, theta)

    def compact(self, size: int | None = None) -> "Model":
        """The same function without the rows whose coefficients are zero.

        It predicts and saves in proportion to the rest, to which its `solution` is cut too. A
        linear or Nyström model has no such rows, and is returned as it is.

        Args:
            size: How many rows to keep, which `jit` and `vmap` need. If the support is larger,
                the model predicts NaN and its `status` says so.
        """
        require_single(self)
        n = len(self.solution.coef)
        if self.x is None or len(self.x) != n:
            return self
        if size is None and is_traced(self):
            raise TypeError("Under a JAX transformation `compact` needs a `size`.")
        used = jnp.any(columns(self._coef) != 0, 1)
        size = max(int(used.sum()), 1) if size is None else min(length(size, "size", 1), n)
        rows = jnp.sort(jnp.argsort(~used, stable=True)[:size])
        cause = first_failure(self._cause, (used.sum() <= size, Cause.SUPPORT))
        coef = jnp.where(cause == Cause.SUPPORT, jnp.nan, jnp.asarray(self._coef)[rows])
        solution = dataclasses.replace(jax.device_put(self.solution)._of_rows(rows), _cause=cause)
        return Model(self.kernel, jnp.asarray(self.x)[rows], solution, coef)


@compiled
def predict(
    kernel: AnyKernel, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
) -> Array:
    return kernel._predict(new, points, coef, intercept, theta)


class Design(NamedTuple):
    """A kernel at the training points, and how its Gram is held."""

    kernel: AnyKernel
    x: Points
    storage: Storage
    centres: Any


def design_and_sample(
    kernel: Any, x: Any, y: Any, storage: Any, centres: Any, weights: Any, mask: Any, intercept: Any
) -> tuple[Design, Sample]:
    if not isinstance(kernel, AnyKernel):
        input_kernel(kernel)
    one_of(storage, "gram", get_args(Storage))
    if (storage == "nystrom") != (centres is not None):
        raise ValueError("`gram='nystrom'` and `centres`, a count or an array, go together.")
    if centres is not None:
        if centres is True:
            warnings.warn("`centres=True` means one centre. Pass how many you want.", stacklevel=3)
        centres = as_points(centres, "centres") if np.ndim(centres) else operator.index(centres)
    x = as_points(x)
    sample = as_sample(y, len(x), x, weights, mask, intercept)
    dtype = sample.y.dtype
    if isinstance(centres, int) and (counts := sample.row_counts) is not None:
        centres = EligibleCentres(centres, counts > 0)
    return Design(cast(kernel, dtype), as_array(x, "x", dtype), storage, centres), sample


@compiled
def build_gram(design: Design) -> tuple[AnyGram, Int[Array, ""]]:
    """The Gram, and why it is unusable or zero."""
    kernel, x, storage, centres = design
    cause = first_failure((kernel._valid(), Cause.KERNEL), (all_finite((x, centres)), Cause.X))
    kernel, x = replace_unless(cause == 0, (kernel, x), 1.0)
    gram = kernel._gram(x, storage, centres)
    return gram, first_failure(cause, stop_gradient(gram)._cause(kernel._definite))


def assemble(design: Design, gram: AnyGram, solution: Solution) -> Model:
    points, coef = gram._expansion(design.x, solution.coef, solution.primal)
    return Model(design.kernel, points, solution, coef)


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
        centres: For "nystrom": the centres, or how many to choose from the rows that count.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x).at[5].set(9)  # An outlier at 0.26.
        >>> model = jk.fit(kernel, x, y, jk.losses.Huber(0.1), 0.001)
        >>> print(f"{model([0.26])[0]:.1f}")
        1.0
    """
    design, sample = design_and_sample(kernel, x, y, gram, centres, weights, mask, intercept)
    inputs = as_inputs(sample, loss, lam, regularizer, tol, max_steps)
    model = fit_inputs(design, inputs, solver, as_start(init, sample.y), length(history, "history"))
    return raise_if_failed(model, throw)


@staged
def fit_inputs(
    design: Design, inputs: Inputs, solver: Solver | None, start: Iterate | None, history: int
) -> Model:
    gram, cause = build_gram(design)
    solution = solve_inputs(with_gram(inputs, gram, cause), solver, start, history)
    return assemble(design, gram, solution)
