"""Robust linear regression."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._inputs.checks import float_points, number
from jaxkern._inputs.entry import entry_point, prediction
from jaxkern._inputs.frames import column_names
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout, new_points
from jaxkern._inputs.linear_terms import plus_linear_terms
from jaxkern._inputs.sample import Sample, with_usable_points
from jaxkern._numerics.arrays import Scalar, columns, eps, positive_or_one
from jaxkern._numerics.averages import kept, mean
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient
from jaxkern._solve.solution import affine
from jaxkern.robust._basis import find_basis, row_space_drift
from jaxkern.robust._chi import Chi, Sign
from jaxkern.robust._normal_equations import correction
from jaxkern.robust._reweight import (
    Reweighted,
    WeightedLeastSquares,
    first_weights,
    reweight,
    step_limit,
)
from jaxkern.robust._rho import Gudermannian, Rho
from jaxkern.robust._rule import Pivot, Reweighting


class LinearFit(Reweighted):
    """The result of `frlm`. Call it on new inputs to predict.

    Attributes:
        coef: Shaped `(d,)`, or `(d, m)` for m outputs. Of least norm if `x` is rank-deficient.
        intercept: Zero unless asked for.
        weights: The row weights, from 0 to 1, of which this is the least squares fit, after
            any that were given. Small ones mark errant rows. All are 1 if no step improved on plain
            least squares.
        history: The objective at the start and after each step, padded with its last value.
        steps: The number of reweighted fits, a rejected last one included.
    """

    coef: Float[Array, " d *m"]
    intercept: Float[Array, " *m"]
    _layout: Layout | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)

    _predicts_from = "coef", "intercept"

    @property
    def _values_of_dtype(self) -> Any:
        return self.coef

    def __repr__(self) -> str:
        names = "coef", "intercept", "steps"
        return summary(self, lambda: {name: figure(getattr(self, name)) for name in names})

    @prediction("x")
    def __call__(self, x: ArrayLike, *, offset: Any = None) -> Float[Array, " n_new *m"]:
        """Predictions for the rows of `x`. No `offset` means zero."""
        rows = _design(new_points(self._layout, x))
        if rows.shape[1] != self.coef.shape[0]:
            raise ValueError(
                f"`x` must have {self.coef.shape[0]} columns, as in training; got shape "
                f"{rows.shape}. For a single row pass `x[None]`."
            )
        return plus_linear_terms(affine(rows, self.coef, self.intercept), None, offset, None)


class _LeastSquares(WeightedLeastSquares):
    """Least squares on orthonormal features, where the normal equations lose no precision."""

    features: Float[Array, "k n"]
    live: Bool[Array, " k"]
    y: Float[Array, "m n"]
    rounding: Float[Array, " k"]
    mask: Bool[Array, "m n"] | None

    @property
    def small(self) -> bool:
        return self.features.size <= 1024

    def residuals(self, fit: Float[Array, "m k"]) -> Float[Array, "m n"]:
        residuals = self.y - mm(fit, self.features)
        return residuals if self.mask is None else jnp.where(self.mask, residuals, 0)

    def solve(self, weights: Array, last: Any) -> Float[Array, "m k"]:
        fit = functools.partial(correction, self.features, self.live)
        last, left = (0, self.y) if last is None else (last, self.residuals(last))
        if self.mask is None:
            return last + fit(weights, left)
        return last + jax.vmap(fit)(weights * self.mask, left[:, None])[:, 0]

    def assess(self, fit: Any) -> tuple[Array, float]:
        return jnp.sum(self.residuals(fit) ** 2, axis=0), 0.0

    def exact(self, fit: Any) -> Bool[Array, ""]:
        size = jnp.max(jnp.abs(self.y), axis=1) + mm(jnp.abs(fit), self.rounding)
        rounding = (4 + len(self.features)) * eps(size) * size
        interpolates = jnp.sum(self.live) >= jnp.sum(kept(jnp.ones_like(self.y[0]), self.counts))
        return interpolates | jnp.all(
            jnp.abs(kept(self.residuals(fit), self.counts)) <= rounding[:, None]
        )


def _design(x: ArrayLike) -> Array:
    x = float_points(x)
    if x.ndim != 2 or x.shape[1] == 0:
        raise ValueError(f"`x` must be shaped (n, d) or (n,), with d > 0; got {x.shape}.")
    return x


@compiled
def _frlm(
    x: Array,
    sample: Sample,
    rule: Reweighting,
    init: Reweighted | None,
    tol: Array,
    max_steps: int | None,
) -> LinearFit:
    dtype = x.dtype
    n = len(x)
    outputs = sample.y.shape[1:]
    intercept = sample.intercept
    rule = cast(rule, dtype)
    if sample.offset is not None:
        sample = dataclasses.replace(sample, y=sample.y - sample.offset)
    mask = None if sample.mask is None else columns(sample.mask).T
    weights, cause = first_weights(init, sample, rule, tol)
    cause = first_failure((all_finite(x), Cause.X), cause)
    ok = cause == 0
    given = (x, sample.observed, sample.row_counts, rule, weights)
    x, y, counts, rule, weights = replace_unless(ok, given, 1.0)
    # Dropped rows must not add to the rank.
    x = kept(x.T, counts).T
    y = kept(y.T, counts).T

    unit = positive_or_one(stop_gradient(jnp.max(jnp.abs(y))))
    sizes = stop_gradient(jnp.max(jnp.abs(x), axis=0))
    middle = jnp.zeros_like(sizes)
    if intercept:  # By way of one row, so that a constant column becomes exactly zero.
        row = x[0] if counts is None else x[jnp.argmax(counts)]
        middle = row + jax.vmap(mean, (1, None))(x - row, counts)
        x = kept((x - middle).T, counts).T
    basis = find_basis(x, sizes)
    features = mm(basis.whiten.T, x.T)
    live = basis.live
    rounding = mm(sizes, jnp.abs(basis.whiten))
    if intercept:
        features = jnp.vstack([features, jnp.full(n, 1 / math.sqrt(n), dtype)])
        live = jnp.append(live, True)
        rounding = jnp.append(rounding, 1 / math.sqrt(n))

    problem = _LeastSquares(counts, features, live, y.T / unit, rounding, mask)
    path, stop = reweight(problem, rule, weights, tol, max_steps)

    coordinates = path.fit.T * unit
    coef = mm(basis.whiten, coordinates[: len(basis.live)])
    coef += mm(row_space_drift(x, basis), mm(basis.rows.T, coef))
    offset = coordinates[-1] / math.sqrt(n) - mm(middle, coef) if intercept else 0 * y[0]
    history = path.history * unit * unit
    fit = path.weights, history, coef.reshape(-1, *outputs), offset.reshape(outputs)
    cause = first_failure(cause, (all_finite(fit), Cause.OVERFLOW), stop.cause)
    weights, history, coef, offset = replace_unless(ok, fit, jnp.nan)
    return LinearFit(cause, weights, history, stop.steps, coef, offset)


@entry_point("x", "y")
def frlm(
    x: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    intercept: bool = False,
    rho: Rho = Gudermannian(),
    chi: Chi = Sign(),
    pivot: Pivot = "mean",
    init: LinearFit | None = None,
    tol: Scalar = 1e-5,
    max_steps: int | None = None,
    throw: bool = True,
    precision: Precision = "float64",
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
        weights: One for each row. Weight 2 repeats a row, and weight 0 drops it.
        mask: True where `y` is observed. Other entries have no effect, even if NaN.
        offset: A known part of the prediction. Covariates go in `x`, since nothing is penalised.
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

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> fit = jk.robust.frlm(x, (2 * x).at[5].set(9), pivot="median")
        >>> print(fit.coef.round(1), fit.weights.argmin())
        [2.] 5
    """
    given = Given(y, weights, mask, intercept, offset)
    layout = given.layout(column_names(x))
    points = _design(given.points(x))
    x, sample = with_usable_points(points, given.sample(len(points), channels=False, x=x))
    least = number(tol, "tol", sample.y.dtype)
    found = _frlm(x, sample, Reweighting(rho, chi, pivot), init, least, step_limit(max_steps))
    return raise_if_failed(dataclasses.replace(found, _layout=layout), throw)
