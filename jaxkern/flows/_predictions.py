"""Kernel regression with an ℓ1 or ℓ∞ penalty on the predictions."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._arrays import Scalar, all_finite, constant, gate, mm, ratio, replace_unless
from jaxkern._roots import find_root
from jaxkern._status import Outcome, checked, first_failure
from jaxkern.convex import Ball, Norm
from jaxkern.flows import _causes
from jaxkern.flows._derivative import differentiate_as
from jaxkern.flows._inputs import cross, predict, scalar, training_set
from jaxkern.flows._penalized import Checked, check, exponent, limits, overall_cause, usable
from jaxkern.flows._quadratic import Minimum, minimise, on_face
from jaxkern.grams._base import Gram


class PenalizedPredictions(Outcome):
    """The result of `penalized_predictions`.

    Attributes:
        fitted: The predictions f at the training points, shaped like `y`.
        predictions: The predictions f* at the rows of `cross_gram`, or None.
        coef: The residual y − f. The kernel's product with it, shrunk, is the prediction.
        gap: The duality gap of the problem in f. It has no derivative.
    """

    fitted: Float[Array, "n ..."]
    predictions: Float[Array, "n_new ..."] | None
    coef: Float[Array, "n ..."]
    gap: Float[Array, ""]
    _level: Array
    _ridge: Array
    _norm: float = eqx.field(static=True)
    _y_ndim: int = eqx.field(static=True)

    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions at further points, which have no say in the fit.

        Under the ℓ1 norm with no ridge, a prediction is zero, or infinite where it is unbounded.
        """
        pull = predict(cross_gram, self.coef, self._y_ndim)
        return _shrink(pull, self._norm, self._level, self._ridge)


def penalized_predictions(
    gram: ArrayLike | Gram,
    y: ArrayLike,
    norm: float,
    lam: Scalar,
    *,
    cross_gram: ArrayLike | None = None,
    ridge: Scalar = 0.0,
    tol: Scalar | None = None,
    max_steps: int | Array = 100,
    throw: bool = True,
) -> PenalizedPredictions:
    """Minimise ½ (y − f)ᵀ K (y − f) + lam ‖f‖ + ½ ridge ‖f‖² over the predictions f themselves.

    The ℓ1 norm sets many predictions to zero, and the ℓ∞ norm gives many the same size.

    New points join through `cross_gram`. Their targets are copies of their own predictions f*, so
    the result solves [K; K*] (y − f) ∈ ridge [f; f*] + lam ∂‖[f; f*]‖. With no ridge nothing
    holds f* between its extremes: it is zero or unbounded under ℓ1, and ±‖f‖ under ℓ∞.

    Args:
        gram: The (n, n) kernel matrix, or a Gram, which is then formed.
        y: Targets, (n,) or (n, m). Each column is a problem of its own.
        norm: 1 or `inf`.
        lam: The penalty.
        cross_gram: `kernel(x_new, x)`, for the new points that the norm covers.
        ridge: The weight of the squared norm. As `lam` vanishes, the result is ridge regression.
        tol: As in `penalized`.
        max_steps: As in `penalized`.
        throw: Whether a failure raises. If not, read `status`.
    """
    gram, y = training_set(gram, y)
    new = None if cross_gram is None else cross(cross_gram, len(y))
    g = Norm(exponent(norm), scalar(lam, "lam"))
    result = _solve(gram, y, g, new, *limits(ridge, tol, max_steps))
    return checked(result, result._cause, throw)


@eqx.filter_jit
def _shrink(pull: Array, norm: float, level: Array, ridge: Array) -> Array:
    """The f* at which the penalty balances `pull`; `level` is lam for ℓ1 and ‖f‖ for ℓ∞."""
    sign, size = jnp.sign(pull), jnp.abs(pull)
    if norm == math.inf:
        return jnp.where(size >= ridge * level, sign * level, ratio(pull, ridge))
    # At a training point the pull equals lam up to the solver's tolerance.
    unbounded = (ridge == 0) & (size > 1.001 * level)
    shrunk = ratio(jnp.where(size > level, pull - sign * level, 0), ridge)
    return jnp.where(unbounded, constant(sign) * jnp.inf, shrunk)


def _shared_bound(inputs: Checked, y: Array, new: Array, max_steps: Array) -> tuple[Minimum, Array]:
    """The ℓ∞ problem with new points: the bound on |f| at which all multipliers sum to lam."""
    assert isinstance(inputs.g, Norm)
    b = mm(inputs.matrix, y)
    data = (jnp.concatenate([inputs.matrix, new]), y, inputs.g.scale, inputs.ridge)

    def unspent(data: tuple, f: Array, bound: Array | float) -> Array:
        stacked, y, lam, ridge = data
        excess = jnp.abs(mm(stacked, y - f)) - ridge * bound
        return 1 - jnp.sum(jnp.where(excess > 0, excess, 0)) / lam

    def boxed(q: Array, b: Array, bound: Array) -> Minimum:
        return minimise(q, b, Ball(math.inf, bound), inputs.tol, max_steps)

    q0, b0, data0, y0 = constant((inputs.ridged, b, data, y))
    at_zero = jnp.minimum(unspent(data0, 0 * y0, 0.0), 0)
    root = find_root(
        lambda bound: unspent(data0, boxed(q0, b0, bound).x, bound),
        jnp.zeros((), y.dtype),
        at_zero,
        jnp.max(jnp.abs(y0)) / 2,
        constant(inputs.tol) / 100,
    )
    found = boxed(q0, b0, root)

    def exact(q: Array, b: Array, data: tuple, root: Array, f: Array, active: Array) -> Array:
        """f and the bound, which are affine in each other on a face, as functions of the data."""

        def at(bound: Array) -> tuple[Array, Array]:
            moved = on_face(q, b, Ball(math.inf, bound), f)
            return jnp.append(moved, bound), unspent(data, moved, bound)

        (point, left), (direction, slope) = jax.jvp(at, (root,), (jnp.ones_like(root),))
        return point - jnp.where(active, ratio(left, slope), 0) * direction

    miss = jnp.where(at_zero < 0, jnp.abs(unspent(data0, found.x, root)), 0)
    cause = first_failure((found.cause == 0, found.cause), (miss <= inputs.tol, _causes.STALLED))
    moving = gate(cause == 0, (inputs.ridged, b, data))
    both = differentiate_as(jnp.append(found.x, root), exact, *moving, root, found.x, at_zero < 0)
    return found._replace(x=both[:-1], cause=cause), both[-1]


@eqx.filter_jit
def _solve(
    gram: Gram,
    y: Array,
    g: Norm,
    new: Array | None,
    ridge: Array,
    tol: Array | None,
    max_steps: Array,
) -> PenalizedPredictions:
    inputs = check(gram, y, g, ridge, tol, max_steps)
    assert isinstance(inputs.g, Norm)
    lam, finite = inputs.g.scale, all_finite(new)
    new = None if new is None else replace_unless(finite, new.astype(lam.dtype), 0)

    def column(y: Array) -> tuple[Minimum, Array]:
        if new is not None and g.p == math.inf:
            return _shared_bound(inputs, y, new, max_steps)
        found = minimise(inputs.ridged, mm(inputs.matrix, y), inputs.g, inputs.tol, max_steps)
        return found, lam if g.p == 1 else Norm(math.inf)(found.x)

    found, level = jax.lax.map(column, inputs.y.T)
    fitted, level = found.x.T.reshape(y.shape), level.reshape(y.shape[1:])
    coef = inputs.y.reshape(y.shape) - fitted
    predictions = None if new is None else _shrink(mm(new, coef), g.p, level, inputs.ridge)
    cause = overall_cause(inputs, found)
    cause = first_failure(
        (finite, _causes.CROSS_GRAM),
        (cause == 0, cause),
        (all_finite(predictions), _causes.UNBOUNDED),
    )
    numbers = replace_unless(usable(cause), (fitted, predictions, coef, found.gap.sum()), jnp.nan)
    return PenalizedPredictions(cause, *numbers, level, inputs.ridge, g.p, y.ndim)
