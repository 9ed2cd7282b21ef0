"""Kernel regression with an ℓ1 or ℓ∞ penalty or constraint on the coefficients."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._arrays import (
    Scalar,
    all_finite,
    by_precision,
    cast,
    constant,
    float_dtype,
    gate,
    mm,
    replace_unless,
)
from jaxkern._status import Cause, Outcome, Status, checked, first_failure
from jaxkern.convex import Ball, Norm
from jaxkern.flows import _causes
from jaxkern.flows._inputs import columns, count, dense, predict, scalar, training_set
from jaxkern.flows._quadratic import Minimum, minimise, objective
from jaxkern.grams._base import Gram


class Penalized(Outcome):
    """The result of `penalized`.

    Attributes:
        coef: The coefficients, shaped like `y`. Those that the ℓ1 norm removes are exactly zero.
        fitted: The Gram times `coef`.
        objective: The minimum, summed over the columns of `y`.
        gap: The duality gap, in the objective's units. It has no derivative.
        steps: The number of interior-point steps, for the slowest column.
    """

    coef: Float[Array, "n ..."]
    fitted: Float[Array, "n ..."]
    objective: Float[Array, ""]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    _y_ndim: int = eqx.field(static=True)

    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions at new points, from `kernel(x_new, x)` of shape (n_new, n)."""
        return predict(cross_gram, self.coef, self._y_ndim)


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
    throw: bool = True,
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
        tol: The largest duality gap relative to the objective: by default 1e-7, and 1e-3 in
            float32. A last exact step usually leaves far less.
        max_steps: The limit on interior-point steps, each a Cholesky factorisation.
        throw: Whether a failure raises. If not, read `status`.
    """
    if (lam is None) == (radius is None):
        raise ValueError("Pass either `lam`, for a penalty, or `radius`, for a constraint.")
    p = exponent(norm)
    g = Ball(p, scalar(radius, "radius")) if lam is None else Norm(p, scalar(lam, "lam"))
    result = _penalized(*training_set(gram, y), g, *limits(ridge, tol, max_steps))
    return checked(result, result._cause, throw)


def exponent(norm: Any) -> float:
    if isinstance(norm, Tracer):
        raise TypeError("`norm` selects the problem and cannot be traced. Pass 1 or `math.inf`.")
    if norm not in (1, math.inf, "inf"):
        raise ValueError(
            f"`norm` must be 1 or inf; got {norm!r}. For ridge regression use `jk.solve` with "
            "`Square()`."
        )
    return float(norm)


def limits(ridge: Any, tol: Any, max_steps: Any) -> tuple[Array, Array | None, Array]:
    tol = None if tol is None else scalar(tol, "tol")
    return scalar(ridge, "ridge"), tol, count(max_steps, "max_steps")


class Checked(NamedTuple):
    """The inputs in one dtype, replaced by a harmless problem if `cause` is not zero."""

    matrix: Array
    ridged: Array
    y: Array
    g: Norm | Ball
    ridge: Array
    tol: Array
    cause: Array


def check(
    gram: Gram, y: Array, g: Norm | Ball, ridge: Array, tol: Array | None, max_steps: Array
) -> Checked:
    dtype = float_dtype(gram, y)
    y = columns(y).astype(dtype)
    tol = jnp.asarray(by_precision(y, 1e-7, 1e-3) if tol is None else tol, dtype)
    gram, g, ridge = cast((gram, g, ridge), dtype)
    gram_cause = constant(gram)._failure()
    cause = first_failure(
        (gram_cause == 0, gram_cause),
        (all_finite(y), _causes.Y),
        (g._valid(), _causes.RADIUS) if isinstance(g, Ball) else (g._valid(), Cause.LAM),
        (isinstance(g, Ball) or g.scale > 0, Cause.LAM),
        ((ridge >= 0) & jnp.isfinite(ridge), _causes.RIDGE),
        ((tol >= 0) & (max_steps >= 0), Cause.TOL),
    )
    ok = cause == 0
    matrix, y = replace_unless(ok, (dense(gate(ok, gram), dtype), y), 0)
    g, ridge, tol = replace_unless(ok, (g, ridge, tol), 1)
    return Checked(matrix, matrix + ridge * jnp.eye(len(y), dtype=dtype), y, g, ridge, tol, cause)


def overall_cause(inputs: Checked, found: Minimum) -> Array:
    cause = jnp.max(found.cause)
    # A ridge bounds the problem, even one too small for the dtype.
    cause = jnp.where((cause == _causes.UNBOUNDED) & (inputs.ridge > 0), _causes.STALLED, cause)
    return jnp.where(inputs.cause == 0, cause, inputs.cause)


def usable(cause: Array) -> Array:
    """Whether there is an iterate to show, if not an optimal one."""
    return cause // 100 <= Status.STALLED


@eqx.filter_jit
def _penalized(
    gram: Gram, y: Array, g: Norm | Ball, ridge: Array, tol: Array | None, max_steps: Array
) -> Penalized:
    inputs = check(gram, y, g, ridge, tol, max_steps)

    def column(b: Array) -> tuple[Minimum, Array]:
        found = minimise(inputs.ridged, b, inputs.g, inputs.tol, max_steps)
        return found, objective(inputs.ridged, b, inputs.g, found.x)

    found, values = jax.lax.map(column, inputs.y.T)
    cause, coef = overall_cause(inputs, found), found.x.T
    numbers = coef.reshape(y.shape), mm(inputs.matrix, coef).reshape(y.shape), values.sum()
    numbers = replace_unless(usable(cause), (*numbers, found.gap.sum()), jnp.nan)
    return Penalized(cause, *numbers, found.steps.max(), y.ndim)
