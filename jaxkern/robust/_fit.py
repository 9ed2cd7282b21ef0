"""Robust kernel regression, for numbers, vectors and curves."""

from numbers import Integral
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams, kernels
from jaxkern._arrays import (
    Scalar,
    all_finite,
    as_array,
    cast,
    constant,
    eps,
    float_dtype,
    replace_unless,
)
from jaxkern._fit import Model, Storage, build_gram
from jaxkern._fit import fit as weighted_fit
from jaxkern._solution import Solution
from jaxkern._solve import solve
from jaxkern._status import Cause, checked, first_failure
from jaxkern.kernels._base import as_points
from jaxkern.losses import Square
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._estimates import number
from jaxkern.robust._reweight import Problem, Reweighted, first_weights, reweight, step_limit
from jaxkern.robust._rho import Gudermannian, Rho
from jaxkern.robust._rule import BAD_FUNCTION, Pivot, Rule

_SQUARE = Square()


class KernelFit(Reweighted):
    """The result of `fit`. Call it on new points, as you would its `model`.

    Attributes:
        model: What `jaxkern.fit` gives for the square loss under `weights`.
        weights: The row weights, from 0 to 1. Small ones mark errant rows. All are 1 if no step
            improved on plain ridge regression, and a row with nothing observed has 0.
        history: The objective at the start and after each step, padded with its last value.
        steps: The number of reweighted fits, a rejected last one included.
    """

    model: Model

    @property
    def solution(self) -> Solution:
        """The solution of the last accepted weighted problem."""
        return self.model.solution

    def __call__(self, x: ArrayLike, theta: ArrayLike | None = None) -> Float[Array, "new ..."]:
        """Predictions at the rows of `x`; for curves, on the grid `theta` or the training grid."""
        return self.model(x, theta)


class _Ridge(Problem):
    gram: Any
    y: Float[Array, "n ..."]
    lam: Float[Array, ""]
    mask: Bool[Array, "n ..."] | None
    intercept: bool = eqx.field(static=True)

    def observed(self, values: Array) -> Float[Array, "n m"]:
        values = values if self.mask is None else jnp.where(self.mask, values, 0)
        return values.reshape(len(values), -1)

    def solve(self, weights: Array, last: Any) -> Solution:
        options = {"mask": self.mask, "intercept": self.intercept, "throw": False}
        return solve(self.gram, self.y, _SQUARE, self.lam, weights=weights, init=last, **options)

    def assess(self, fit: Solution) -> tuple[Array, Array]:
        squares = self.observed(self.y - fit.fitted) ** 2
        if isinstance(self.gram, grams.Separable):
            squares *= self.gram._probability()
        return jnp.sum(squares, axis=1), jnp.sum(self.lam * fit.coef * (fit.fitted - fit.intercept))

    def exact(self, fit: Solution) -> Bool[Array, ""]:
        rounding = 8 * eps(self.y) * jnp.max(jnp.abs(self.observed(self.y)))
        return jnp.all(jnp.abs(self.observed(self.y - fit.fitted)) <= rounding)

    def failure(self, fit: Solution) -> Array:
        return fit._cause


@eqx.filter_jit
def _fit(
    kernel: Any,
    x: Array,
    y: Array,
    lam: Array,
    mask: Array | None,
    intercept: bool,
    storage: dict[str, Any],
    rule: Rule,
    init: KernelFit | None,
    tol: Array,
    max_steps: int | None,
) -> KernelFit:
    (kernel, rule), x, y = cast((kernel, rule), lam.dtype), x.astype(lam.dtype), y.astype(lam.dtype)
    weights = first_weights(init, len(y), lam.dtype)
    cause = first_failure(
        (kernel._valid(), Cause.KERNEL),
        (all_finite(x), Cause.X),
        (all_finite(weights), Cause.INIT),
        (rule.valid(), BAD_FUNCTION),
        (tol >= 0, Cause.TOL),
    )
    kernel, x, rule, weights = replace_unless(cause == 0, (kernel, x, rule, weights), 1.0)
    keep = None if mask is None else jnp.any(mask.reshape(len(y), -1), axis=1)
    gram = build_gram(kernel, x, storage["gram"], storage["centres"])
    path, stop = reweight(
        _Ridge(keep, gram, y, lam, mask, intercept), rule, weights, tol, max_steps
    )

    # Starting at its own solution, this only assembles the model.
    options = {"mask": mask, "intercept": intercept, "init": constant(path.fit), "throw": False}
    model = weighted_fit(kernel, x, y, _SQUARE, lam, weights=path.weights, **options, **storage)
    last = model.solution._cause
    cause = first_failure((cause == 0, cause), (stop.cause == 0, stop.cause), (last == 0, last))
    usable = cause < Cause.Y
    values = replace_unless(usable, (path.weights, path.history, model), jnp.nan)
    return KernelFit(cause, values[0], values[1], stop.steps, values[2])


def fit(
    kernel: kernels.Kernel | kernels.Separable,
    x: ArrayLike,
    y: ArrayLike,
    lam: Scalar,
    *,
    mask: ArrayLike | None = None,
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
        mask: True where `y` is observed. Other entries have no effect, even if NaN.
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
        gram: "dense", "matrix_free" or "nystrom", as in `jaxkern.fit`.
        centres: For "nystrom": the centres, or how many to choose.
    """
    if not isinstance(kernel, kernels.Kernel | kernels.Separable):
        raise TypeError(
            "`kernel` must be a kernel of two points from `jaxkern.kernels`, or `Separable`; got "
            f"{type(kernel).__name__}."
        )
    x, y = as_points(x), as_array(y, "y")
    if y.ndim not in (1, 2) or len(y) != len(x) or not y.size:
        raise ValueError(
            f"`y` must be shaped (n,) or (n, m), with a row for each of the {len(x)} rows of `x`; "
            f"got {y.shape}."
        )
    if mask is not None:
        mask = as_array(mask, "mask").astype(bool)
        if mask.shape != y.shape:
            raise ValueError(f"`mask` must be shaped like `y`, {y.shape}; got {mask.shape}.")
    if centres is not None:
        centres = int(centres) if isinstance(centres, Integral) else as_points(centres, "centres")
    dtype, storage = float_dtype(x, y), {"gram": gram, "centres": centres}
    lam, tol = number(lam, "lam", dtype), number(tol, "tol", dtype)
    rule, limit = Rule(rho, chi, pivot), step_limit(max_steps)
    result = _fit(kernel, x, y, lam, mask, bool(intercept), storage, rule, init, tol, limit)
    return checked(result, result._cause, throw)
