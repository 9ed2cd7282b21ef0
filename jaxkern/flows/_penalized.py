"""Kernel regression with an ℓ1 or ℓ∞ penalty or constraint on the coefficients."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import count, number
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Scalar, positive_or_one, ratio
from jaxkern._numerics.products import mm
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Cause, first_failure, has_point, raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision, coarsest
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern.convex import Ball, Norm
from jaxkern.flows._quadratic import Minimum, minimise, objective
from jaxkern.flows._shared import (
    Centred,
    Expansion,
    centred,
    rounding_of,
    training_set,
    validated_matrix,
)
from jaxkern.grams._base import Gram


class Penalized(Expansion):
    """The result of `penalized`.

    Attributes:
        coef: The coefficients, shaped like `y`. Those that the ℓ1 norm removes are exactly zero.
        fitted: The predictions on the training rows.
        objective: The minimum, summed over the columns of `y`.
        gap: The duality gap, in the objective's units. It has no derivative.
        steps: The number of interior-point steps, for the slowest column.
        intercept: Shaped like a row of `y`.
    """

    coef: Float[Array, "n ..."]
    fitted: Float[Array, "n ..."]
    objective: Float[Array, ""]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    _y_ndim: int = eqx.field(static=True)
    intercept: Scalar = 0.0
    _rounding: Rounding | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)


@entry_point("gram", "y")
def penalized(
    gram: ArrayLike | Gram,
    y: ArrayLike,
    norm: float,
    lam: Scalar | None = None,
    *,
    radius: Scalar | None = None,
    ridge: Scalar = 0.0,
    tol: Scalar | None = None,
    max_steps: int | Array = 100,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = False,
    throw: bool = True,
    precision: Precision = "float64",
) -> Penalized:
    """Minimise ½ coefᵀ (K + ridge I) coef − yᵀ coef + lam ‖coef‖ to optimality.

    The ℓ1 norm gives a sparse fit, like coordinate descent, and the ℓ∞ norm a robust one, like
    sign descent. Unlike theirs, its derivatives follow the data: they are implicit, of every order,
    in `gram`, `y`, `lam`, `radius` and `ridge`.

    With a singular or very smooth Gram a small penalty leaves the problem unbounded, which
    `status` reports and a positive `ridge` cures.

    Args:
        gram: The (n, n) kernel matrix, or a Gram, which is then formed.
        y: Targets, (n,) or (n, m). Each column is a problem of its own.
        norm: 1 or `inf`.
        lam: The penalty. The objective is a sum over the points, where that of `solve` is a mean.
        radius: In place of `lam`, the constraint ‖coef‖ ≤ radius.
        ridge: Added to the Gram's diagonal in the objective, but not in predictions.
        tol: The largest duality gap relative to the objective: by default 1e-7, and 1e-3 on
            a float32 Gram. A last exact step usually leaves far less.
        max_steps: The limit on interior-point steps, each a Cholesky factorisation.
        weights: As in `descend`, like `mask`.
        intercept: Whether to fit `y` less its median under the ℓ∞ norm, or else less its mean.
        throw: Whether a failure raises. If not, read `status`.
        precision: As in `solve`.

    Examples:
        >>> print(jk.flows.penalized(jnp.eye(3), [0.2, 1.0, -2.0], 1, 0.5).coef.round(2))
        [ 0.   0.5 -1.5]
    """
    if (lam is None) == (radius is None):
        raise ValueError("Pass either `lam`, for a penalty, or `radius`, for a constraint.")
    p = exponent(norm)
    gram, sample = training_set(gram, y, weights, mask, intercept)
    dtype = sample.y.dtype
    g = (
        Ball(p, number(radius, "radius", dtype))
        if lam is None
        else Norm(p, number(lam, "lam", dtype))
    )
    return raise_if_failed(
        minimised(gram, sample, g, *limits(ridge, tol, max_steps, sample)), throw
    )


def exponent(norm: Any) -> float:
    if isinstance(norm, Tracer):
        raise TypeError("`norm` selects the problem and cannot be traced. Pass 1 or `math.inf`.")
    if norm not in (1, math.inf, "inf"):
        raise ValueError(
            f"`norm` must be 1 or inf; got {norm!r}. For ridge regression use `jk.solve` with "
            "`Square()`."
        )
    return float(norm)


def limits(ridge: Any, tol: Any, max_steps: Any, sample: Sample) -> tuple[Array, Array, Array]:
    dtype = sample.y.dtype
    tol = (
        (1e-7 if coarsest(sample.gram_dtype, dtype) == np.float64 else 1e-3) if tol is None else tol
    )
    return number(ridge, "ridge", dtype), number(tol, "tol", dtype), count(max_steps, "max_steps")


class ColumnProblem(NamedTuple):
    """The quadratic part of one column's objective."""

    matrix: Array
    factor: Array | int  # From the unknown to a coefficient.
    curvature_floor: Array  # What was added to the diagonal, less what rounding may take away.


class Checked(NamedTuple):
    """The inputs, replaced by a harmless problem if `cause` is not zero."""

    matrix: Array
    data: Centred
    g: Norm | Ball
    ridge: Array
    tol: Array
    cause: Array
    roundoff: float  # Of the Gram's entries.

    def quadratic(self, counts: Array | None) -> ColumnProblem:
        """The copies of a repeated row share its coefficient.

        The ℓ1 norm sees their sum, and the ℓ∞ norm one share.
        """
        if counts is None:
            q = self.matrix
            factor = 1
            added = jnp.full(len(q), self.ridge)
        else:
            factor = counts if self.g.p == math.inf else (counts > 0).astype(counts.dtype)
            q = factor[:, None] * self.matrix * factor
            # A dropped row's unknown appears nowhere else, so any positive entry holds it at zero.
            of_dropped = positive_or_one(stop_gradient(jnp.max(q)))
            added = jnp.where(counts > 0, self.ridge * ratio(factor**2, counts), of_dropped)
        q = q + jnp.diag(added)
        rounding = self.roundoff * len(q) ** 0.5 * jnp.diagonal(q)
        return ColumnProblem(q, factor, jnp.maximum(added - rounding, 0))

    def each_column(self, fn: Callable[[Array, Array | None], Any]) -> Any:
        y = self.data.y
        counts = self.data.counts
        return jax.lax.map(lambda a: fn(*a), (y.T, None if counts is None else counts.T))

    def overall_cause(self, found: Minimum) -> Array:
        cause = jnp.max(found.cause)
        # A ridge bounds the problem, even one too small for the dtype.
        bounded = (cause != Cause.UNBOUNDED) | (self.ridge == 0)
        return first_failure(self.cause, (bounded, Cause.PENALIZED_STALLED), cause)


def check(
    gram: Gram, sample: Sample, g: Norm | Ball, ridge: Array, tol: Array, max_steps: Array
) -> Checked:
    matrix, cause = validated_matrix(gram, sample)
    data = centred(sample, g.p == math.inf)
    cause = first_failure(
        cause,
        data.cause,
        (g.has_valid_parameters(), Cause.RADIUS)
        if isinstance(g, Ball)
        else (g.has_valid_parameters() & (g.scale > 0), Cause.LAM),
        ((ridge >= 0) & jnp.isfinite(ridge), Cause.RIDGE),
        ((tol >= 0) & (max_steps >= 0), Cause.TOL),
    )
    data = data._replace(y=replace_unless(cause == 0, data.y, 0))
    roundoff = float(jnp.finfo(coarsest(sample.gram_dtype, tol.dtype)).eps)
    return Checked(matrix, data, *replace_unless(cause == 0, (g, ridge, tol), 1), cause, roundoff)


@compiled
def minimised(
    gram: Gram, sample: Sample, g: Norm | Ball, ridge: Array, tol: Array, max_steps: Array
) -> Penalized:
    inputs = check(gram, sample, g, ridge, tol, max_steps)
    shape = sample.y.shape

    def column(y: Array, counts: Array | None) -> tuple[Minimum, Array, Array]:
        q, factor, floor = inputs.quadratic(counts)
        found = minimise(q, factor * y, inputs.g, inputs.tol, max_steps, inputs.roundoff, floor)
        return found, factor * found.x, objective(q, factor * y, inputs.g, found.x)

    found, coef, values = inputs.each_column(column)
    cause = inputs.overall_cause(found)
    intercept = inputs.data.intercept
    fitted = mm(inputs.matrix, coef.T) + intercept
    rounding = rounding_of(jnp.diagonal(inputs.matrix), sample, coef.T, fitted)
    cause = rounding.verdict(cause)
    numbers = coef.T.reshape(shape), fitted.reshape(shape), values.sum(), found.gap.sum()
    numbers, intercept = replace_unless(has_point(cause), (numbers, intercept), jnp.nan)
    return Penalized(
        cause, *numbers, found.steps.max(), len(shape), intercept.reshape(shape[1:]), rounding
    )
