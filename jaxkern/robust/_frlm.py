"""Robust linear regression."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._arrays import (
    Scalar,
    all_finite,
    as_array,
    cast,
    constant,
    eps,
    float_dtype,
    gate,
    mm,
    replace_unless,
)
from jaxkern._status import Cause, checked, first_failure
from jaxkern.robust._basis import find_basis, row_space_drift
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._estimates import number
from jaxkern.robust._normal_equations import correction
from jaxkern.robust._reweight import (
    Problem,
    Reweighted,
    first_weights,
    reweight,
    step_limit,
)
from jaxkern.robust._rho import Gudermannian, Rho
from jaxkern.robust._rule import BAD_FUNCTION, Pivot, Rule


class LinearFit(Reweighted):
    """The result of `frlm`. Call it on new inputs to predict.

    Attributes:
        coef: Shaped `(d,)`, or `(d, m)` for m outputs. Of least norm if `x` is rank-deficient.
        intercept: Zero unless asked for.
        weights: The row weights, from 0 to 1, of which this is the least squares fit. Small ones
            mark errant rows. All are 1 if no step improved on plain least squares.
        history: The objective at the start and after each step, padded with its last value.
        steps: The number of reweighted fits, a rejected last one included.
    """

    coef: Float[Array, " d *m"]
    intercept: Float[Array, " *m"]

    def __call__(self, x: ArrayLike) -> Float[Array, " n_new *m"]:
        """Predictions for the rows of `x`."""
        x = _design(x)
        if x.shape[1] != self.coef.shape[0]:
            raise ValueError(
                f"`x` must have {self.coef.shape[0]} columns, as in training; got shape {x.shape}. "
                "For a single row pass `x[None]`."
            )
        return mm(x, self.coef) + self.intercept


class _LeastSquares(Problem):
    """Least squares on orthonormal features, where the normal equations lose no precision."""

    features: Float[Array, "k n"]
    live: Bool[Array, " k"]
    y: Float[Array, "m n"]
    rounding: Float[Array, " k"]

    @property
    def small(self) -> bool:
        return self.features.size <= 1024

    def residuals(self, fit: Float[Array, "m k"]) -> Float[Array, "m n"]:
        return self.y - mm(fit, self.features)

    def solve(self, weights: Array, last: Any) -> Float[Array, "m k"]:
        if last is None:
            return correction(self.features, self.live, weights, self.y)
        return last + correction(self.features, self.live, weights, self.residuals(last))

    def assess(self, fit: Any) -> tuple[Array, float]:
        return jnp.sum(self.residuals(fit) ** 2, axis=0), 0.0

    def exact(self, fit: Any) -> Bool[Array, ""]:
        size = jnp.max(jnp.abs(self.y), axis=1) + mm(jnp.abs(fit), self.rounding)
        rounding = (4 + len(self.features)) * eps(size) * size
        interpolates = jnp.sum(self.live) >= self.y.shape[1]
        return interpolates | jnp.all(jnp.abs(self.residuals(fit)) <= rounding[:, None])


def _design(x: ArrayLike) -> Array:
    x = as_array(x, "x")
    if x.ndim not in (1, 2):
        raise ValueError(f"`x` must be shaped (n, d) or (n,); got {x.shape}.")
    return x[:, None] if x.ndim == 1 else x


@eqx.filter_jit
def _frlm(
    x: Array,
    y: Array,
    intercept: bool,
    rule: Rule,
    init: Reweighted | None,
    tol: Array,
    max_steps: int | None,
) -> LinearFit:
    dtype, n, outputs = x.dtype, len(x), y.shape[1:]
    y, rule = y.reshape(n, -1), cast(rule, dtype)
    weights = first_weights(init, n, dtype)
    cause = first_failure(
        (all_finite(x), Cause.X),
        (all_finite(y), Cause.Y),
        (all_finite(weights), Cause.INIT),
        (rule.valid(), BAD_FUNCTION),
        (tol >= 0, Cause.TOL),
    )
    ok = cause == 0
    x, y, rule, weights = replace_unless(ok, gate(ok, (x, y, rule, weights)), 1.0)

    unit = constant(jnp.max(jnp.abs(y)))
    unit = jnp.where(unit > 0, unit, 1)
    sizes = constant(jnp.max(jnp.abs(x), axis=0))
    middle = jnp.zeros_like(sizes)
    if intercept:  # By way of the first row, so that a constant column becomes exactly zero.
        middle = x[0] + jnp.mean(x - x[0], axis=0)
        x = x - middle
    basis = find_basis(x, sizes)
    features, live = mm(basis.whiten.T, x.T), basis.live
    rounding = mm(sizes, jnp.abs(basis.whiten))
    if intercept:
        features = jnp.vstack([features, jnp.full(n, 1 / math.sqrt(n), dtype)])
        live, rounding = jnp.append(live, True), jnp.append(rounding, 1 / math.sqrt(n))

    problem = _LeastSquares(None, features, live, y.T / unit, rounding)
    path, stop = reweight(problem, rule, weights, tol, max_steps)

    coordinates = path.fit.T * unit
    coef = mm(basis.whiten, coordinates[: len(basis.live)])
    coef += mm(row_space_drift(x, basis), mm(basis.rows.T, coef))
    offset = coordinates[-1] / math.sqrt(n) - mm(middle, coef) if intercept else 0 * y[0]
    history = path.history * unit * unit
    fit = path.weights, history, coef.reshape(-1, *outputs), offset.reshape(outputs)
    cause = first_failure(
        (ok, cause), (all_finite(fit), Cause.OVERFLOW), (stop.cause == 0, stop.cause)
    )
    weights, history, coef, offset = replace_unless(ok, fit, jnp.nan)
    return LinearFit(cause, weights, history, stop.steps, coef, offset)


def frlm(
    x: ArrayLike,
    y: ArrayLike,
    *,
    intercept: bool = False,
    rho: Rho = Gudermannian(),
    chi: Chi = Sign(),
    pivot: Pivot = "mean",
    init: LinearFit | None = None,
    tol: Scalar = 1e-5,
    max_steps: int | None = None,
    throw: bool = True,
) -> LinearFit:
    """Linear regression for heavy-tailed noise, with nothing to tune.

    This is fRLM, from Holland and Ikeda, "Robust regression using biased objectives". It starts
    at least squares and reweights the rows for as long as that lowers the `objective` of the
    squared residuals. The result follows the units of `y` and of each column of `x`.

    The derivative is that of the accepted steps, with their number and the rank of `x` held
    fixed. It matches finite differences except where one of those changes, and the fit jumps.

    Args:
        x: Inputs, `(n, d)` or `(n,)`, of any rank.
        y: Targets, `(n,)` or `(n, m)`. The loss of a row is its sum of squared residuals.
        intercept: Fit a constant too.
        rho: The function that defines the location and the weights.
        chi: The function that defines the scale.
        pivot: The centre of the losses. The mean is the paper's; the median resists gross errors.
        init: An earlier result for the same rows, whose weights replace the equal ones at the
            start.
        tol: Stop when the objective falls by less than this share.
        max_steps: The most reweighted fits; reaching it is a failure. None stands for the paper's
            rule, by which the 50th fit is the answer. A new value compiles again.
        throw: Raise on failure. Otherwise see the result's `status`.
    """
    x, y = _design(x), as_array(y, "y")
    if y.ndim not in (1, 2) or len(y) != len(x) or not x.size or not y.size:
        raise ValueError(
            "`x` must be shaped (n, d) and `y` (n,) or (n, m), with no empty axis; "
            f"got {x.shape} and {y.shape}."
        )
    dtype, rule, limit = float_dtype(x, y), Rule(rho, chi, pivot), step_limit(max_steps)
    x, y, tol = x.astype(dtype), y.astype(dtype), number(tol, "tol", dtype)
    result = _frlm(x, y, bool(intercept), rule, init, tol, limit)
    return checked(result, result._cause, throw)
