"""Robust kernel regression, for numbers, vectors and curves."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import kernels
from jaxkern._inputs.calls import remembered
from jaxkern._inputs.checks import number
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import with_layout
from jaxkern._inputs.linear_terms import plus_linear_terms
from jaxkern._numerics.arrays import Columns, Scalar, eps
from jaxkern._results.status import first_failure, has_point, raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import cast, replace_unless
from jaxkern._solve.choose import Plan, make_plan
from jaxkern._solve.fit import Design, assemble, build_gram, read_design
from jaxkern._solve.model import Model
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, with_gram
from jaxkern.kernels._storage import Storage
from jaxkern.losses import Square
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._reweight import (
    Reweighted,
    WeightedLeastSquares,
    first_weights,
    reweight,
    step_limit,
)
from jaxkern.robust._rho import Gudermannian, Rho
from jaxkern.robust._rule import Pivot, Reweighting


class KernelFit(Reweighted):
    """The result of `fit`. Call it on new points, as you would its `model`.

    Attributes:
        model: What `jaxkern.fit` gives for the square loss under `weights`, times any given.
        weights: The row weights, from 0 to 1. Small ones mark errant rows. All are 1 if no step
            improved on plain ridge regression, and a row that does not count has 0.
        history: The objective at the start and after each step, padded with its last value.
        steps: The number of reweighted fits, a rejected last one included.
    """

    model: Model

    @property
    def solution(self) -> Solution:
        """The solution of the last accepted weighted problem."""
        return self.model.solution

    @property
    def _values_of_dtype(self) -> Any:
        return self.weights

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


class _Ridge(WeightedLeastSquares):
    inputs: Inputs
    plan: Plan

    def residuals(self, fit: Solution) -> Columns:
        return dataclasses.replace(self.inputs, y=self.inputs.y - fit.fitted).observed

    def solve(self, weights: Array, last: Any) -> Solution:
        start = None if last is None else last._resume
        return solve_inputs(dataclasses.replace(self.inputs, weights=weights), self.plan, start)

    def assess(self, fit: Solution) -> tuple[Array, Array]:
        squares = self.residuals(fit) ** 2
        measure = self.inputs.operator.quadrature
        if fit.primal is None or measure is not None:
            terms = fit.covariate_coef, self.inputs.offset, self.inputs.covariates
            unpenalised = plus_linear_terms(0 * fit.fitted + fit.intercept, *terms)
            penalty = jnp.sum(self.inputs.lam * fit.coef * (fit.fitted - unpenalised))
        else:  # The same, without the cancellation that badly scaled features cause.
            penalty = self.inputs.lam * jnp.sum(fit.primal**2)
        return jnp.sum(squares if measure is None else squares * measure, 1), penalty

    def exact(self, fit: Solution) -> Bool[Array, ""]:
        y = self.inputs.observed
        return jnp.all(jnp.abs(self.residuals(fit)) <= 8 * eps(y) * jnp.max(jnp.abs(y)))

    def failure(self, fit: Solution) -> Array:
        return fit._cause


@compiled
def _fit(
    design: Design,
    inputs: Inputs,
    rule: Reweighting,
    init: KernelFit | None,
    tol: Array,
    max_steps: int | None,
) -> KernelFit:
    gram, gram_cause = build_gram(design)
    rule = cast(rule, tol.dtype)
    inputs = with_gram(inputs, gram, gram_cause)
    weights, cause = first_weights(init, inputs, rule, tol)
    rule, weights, counts = replace_unless(cause == 0, (rule, weights, inputs.row_counts), 1.0)
    problem = _Ridge(counts, inputs, make_plan(build_problem(inputs).problem, None, solves=2))
    path, stop = reweight(problem, rule, weights, tol, max_steps)
    cause = first_failure(gram_cause, cause, stop.cause)
    values = path.weights, path.history, assemble(design, gram, path.fit)
    weights, history, model = replace_unless(has_point(cause), values, jnp.nan)
    return KernelFit(cause, weights, history, stop.steps, model)


@remembered()
@entry_point("x", "y")
def fit(
    kernel: kernels.Kernel | kernels.Separable,
    x: ArrayLike,
    y: ArrayLike,
    lam: Scalar,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    rho: Rho = Gudermannian(),
    chi: Chi = Sign(),
    pivot: Pivot = "mean",
    init: KernelFit | None = None,
    tol: Scalar = 1e-5,
    max_steps: int | None = None,
    throw: bool = True,
    gram: Storage = "dense",
    centres: int | ArrayLike | None = None,
    precision: Precision = "float64",
) -> KernelFit:
    """Kernel regression for heavy-tailed noise, with no threshold to choose.

    It starts at kernel ridge regression and reweights the rows as `frlm` does, each `solve`
    starting from the last, for as long as that lowers `objective(losses) + lam · ‖h‖²`. The loss
    of a row is its squared residual: summed over columns, or integrated along a curve.

    The derivative is that of the accepted steps, with their number held fixed. It matches finite
    differences except where that number changes, and the fit jumps.

    Args:
        kernel: From `jaxkern.kernels`; `Separable` for curves.
        x: One input a row.
        y: Targets, `(n,)` or `(n, m)`.
        lam: The positive weight of the penalty, as in `jaxkern.fit`.
        weights: One for each row. Weight 2 repeats a row, and weight 0 drops it.
        mask: True where `y` is observed. Other entries have no effect, even if NaN.
        offset: As in `jaxkern.fit`, like `covariates`.
        intercept: Fit an unpenalised intercept too.
        rho: The function that defines the location and the weights.
        chi: The function that defines the scale.
        pivot: The centre of the losses. The mean is the paper's; the median resists gross errors.
        init: An earlier result for the same rows, whose weights replace the equal ones at the
            start.
        tol: Stop when the objective falls by less than this share.
        max_steps: The most reweighted fits; reaching it is a failure. None stands for the paper's
            rule, by which the 50th fit is the answer. A new value compiles again.
        throw: Raise on failure. Otherwise see the result's `status`.
        gram: "dense", "matrix_free", "nystrom" or "auto", as in `jaxkern.fit`.
        centres: For "nystrom": the centres, or how many to choose.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x).at[5].set(9)  # An outlier at 0.26.
        >>> print(jk.robust.fit(kernel, x, y, 0.001, pivot="median").weights.argmin())
        5
    """
    if not isinstance(kernel, kernels.Kernel | kernels.Separable):
        raise TypeError(
            "`kernel` must be a kernel of two points from `jaxkern.kernels`, or `Separable`; got "
            f"{type(kernel).__name__}."
        )
    design, sample, layout = read_design(
        kernel, x, Given(y, weights, mask, intercept, offset, covariates), gram, centres
    )
    inputs = as_inputs(sample, Square(), lam)
    least = number(tol, "tol", sample.y.dtype)
    result = _fit(design, inputs, Reweighting(rho, chi, pivot), init, least, step_limit(max_steps))
    result = dataclasses.replace(result, model=with_layout(result.model, layout))
    return raise_if_failed(result, throw)
