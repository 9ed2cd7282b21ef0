"""Kernel regression with an ℓ1 or ℓ∞ penalty on the predictions."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._inputs.checks import number
from jaxkern._inputs.entry import entry_point, prediction
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Scalar, ratio
from jaxkern._numerics.averages import counted
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import all_finite
from jaxkern._numerics.roots import Probe, find_root
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Cause, first_failure, has_point, raise_if_failed
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient, stop_gradient_if_failed
from jaxkern.convex import Ball, Norm
from jaxkern.flows._penalized import Checked, check, exponent, limits
from jaxkern.flows._quadratic import Minimum, minimise, on_face
from jaxkern.flows._shared import Expansion, cross_matrix, rounding_of, training_set
from jaxkern.grams._base import Gram


class PenalizedPredictions(Expansion):
    """The result of `penalized_predictions`.

    Attributes:
        fitted: The predictions f at the training points, shaped like `y`.
        predictions: The predictions f* at the rows of `cross_gram`, or None.
        coef: The weighted residual y − f. The kernel's product with it, shrunk, is the prediction.
        gap: The duality gap of the problem in f. It has no derivative.
        intercept: Shaped like a row of `y`. The penalty is on the predictions less this.
    """

    fitted: Float[Array, "n ..."]
    predictions: Float[Array, "n_new ..."] | None
    coef: Float[Array, "n ..."]
    gap: Float[Array, ""]
    _level: Array
    _ridge: Array
    _norm: float = eqx.field(static=True)
    _y_ndim: int = eqx.field(static=True)
    intercept: Scalar = 0.0
    _rounding: Rounding | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)

    @prediction("cross_gram")
    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions at further points, which have no say in the fit.

        Under the ℓ1 norm with no ridge, a prediction is zero, or infinite where it is unbounded.
        """
        pull = self._product(cross_gram, 0.0)
        return _shrink(pull, self._norm, self._level, self._ridge, self.intercept)


@entry_point("gram", "y")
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
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = False,
    throw: bool = True,
    precision: Precision = "float64",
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
        tol: As in `penalized`, like `max_steps`, `weights`, `mask` and `intercept`.
        throw: Whether a failure raises. If not, read `status`.
        precision: As in `solve`.

    Examples:
        >>> fit = jk.flows.penalized_predictions(jnp.eye(3), [0.2, 1.0, -2.0], 1, 0.5)
        >>> print(fit.fitted.round(2))
        [ 0.   0.5 -1.5]
    """
    gram, sample = training_set(gram, y, weights, mask, intercept)
    dtype = sample.y.dtype
    new = None if cross_gram is None else cast(cross_matrix(cross_gram, gram.size), dtype)
    g = Norm(exponent(norm), number(lam, "lam", dtype))
    return raise_if_failed(
        _solve(gram, sample, g, new, *limits(ridge, tol, max_steps, sample)), throw
    )


@compiled
def _shrink(pull: Array, norm: float, level: Array, ridge: Array, intercept: Scalar) -> Array:
    """The f* at which the penalty balances `pull`; `level` is lam for ℓ1 and ‖f‖ for ℓ∞."""
    sign = jnp.sign(pull)
    size = jnp.abs(pull)
    if norm == math.inf:
        return intercept + jnp.where(size >= ridge * level, sign * level, ratio(pull, ridge))
    # At a training point the pull equals lam up to the solver's tolerance.
    unbounded = (ridge == 0) & (size > 1.001 * level)
    shrunk = ratio(jnp.where(size > level, pull - sign * level, 0), ridge)
    return intercept + jnp.where(unbounded, stop_gradient(sign) * jnp.inf, shrunk)


def _shared_bound(
    inputs: Checked, y: Array, counts: Array | None, new: Array, max_steps: Array
) -> tuple[Minimum, Array]:
    """The ℓ∞ problem with new points: the bound on |f| at which all multipliers sum to lam."""
    assert isinstance(inputs.g, Norm)
    q = inputs.quadratic(counts).matrix
    weights = jnp.ones_like(y) if counts is None else counts
    b = weights * mm(inputs.matrix, weights * y)
    data = (jnp.concatenate([inputs.matrix, new]), y, weights, inputs.g.scale, inputs.ridge)

    def unspent(data: tuple, f: Array, bound: Array | float) -> Array:
        stacked, y, weights, lam, ridge = data
        excess = jnp.abs(mm(stacked, weights * (y - f))) - ridge * bound
        copies = jnp.pad(weights, (0, len(stacked) - len(y)), constant_values=1)
        return 1 - jnp.sum(jnp.where(excess > 0, copies * excess, 0)) / lam

    def boxed(q: Array, b: Array, bound: Array) -> Minimum:
        return minimise(q, b, Ball(math.inf, bound), inputs.tol, max_steps, inputs.roundoff)

    q0, b0, data0, y0, tol = stop_gradient((q, b, data, y, inputs.tol))
    at_zero = jnp.minimum(unspent(data0, 0 * y0, 0.0), 0)

    def probe(bound: Array) -> Probe:
        value = unspent(data0, boxed(q0, b0, bound).x, bound)
        return Probe(value, (value - at_zero) / bound, tol / 100)

    guess = jnp.where(at_zero < 0, jnp.max(jnp.abs(y0)) / 2, 0)
    root = find_root(probe, guess, low=0, reach=9 * guess, max_steps=100 * (at_zero < 0)).value
    found = boxed(q0, b0, root)

    def exact(q: Array, b: Array, data: tuple, root: Array, f: Array, active: Array) -> Array:
        """f and the bound, which are affine in each other on a face, as functions of the data."""

        def at(bound: Array) -> tuple[Array, Array]:
            moved = on_face(q, b, Ball(math.inf, bound), f, inputs.roundoff)
            return jnp.append(moved, bound), unspent(data, moved, bound)

        (point, left), (direction, slope) = jax.jvp(at, (root,), (jnp.ones_like(root),))
        return jnp.where(active, point - ratio(left, slope) * direction, 0)

    miss = jnp.where(at_zero < 0, jnp.abs(unspent(data0, found.x, root)), 0)
    cause = first_failure(found.cause, (miss <= inputs.tol, Cause.PENALIZED_STALLED))
    moving = stop_gradient_if_failed(cause, (q, b, data))
    both = differentiate_as(jnp.append(found.x, root), exact, *moving, root, found.x, at_zero < 0)
    return found._replace(x=both[:-1], cause=cause), both[-1]


@compiled
def _solve(
    gram: Gram,
    sample: Sample,
    g: Norm,
    new: Array | None,
    ridge: Array,
    tol: Array,
    max_steps: Array,
) -> PenalizedPredictions:
    inputs = check(gram, sample, g, ridge, tol, max_steps)
    shape = sample.y.shape
    assert isinstance(inputs.g, Norm)
    lam = inputs.g.scale
    finite = all_finite(new)
    y, counts, intercept, _ = inputs.data
    new = replace_unless(finite, new, 0)

    def column(y: Array, counts: Array | None) -> tuple[Minimum, Array]:
        if new is not None and g.p == math.inf:
            return _shared_bound(inputs, y, counts, new, max_steps)
        q, factor, floor = inputs.quadratic(counts)
        b = factor * mm(inputs.matrix, counted(y, counts))
        found = minimise(q, b, inputs.g, inputs.tol, max_steps, inputs.roundoff, floor)
        found = found if counts is None else found._replace(x=found.x * ratio(factor, counts))
        return found, lam if g.p == 1 else Norm(math.inf)(found.x)

    def shrunk(matrix: Array) -> Array:
        return _shrink(mm(matrix, coef), g.p, level, inputs.ridge, intercept)

    found, level = inputs.each_column(column)
    coef = counted(y - found.x.T, counts)
    fitted = found.x.T + intercept
    fitted = fitted if counts is None else jnp.where(counts > 0, fitted, shrunk(inputs.matrix))
    predictions = None if new is None else shrunk(new).reshape(len(new), *shape[1:])
    cause = first_failure(
        (finite, Cause.CROSS_GRAM),
        inputs.overall_cause(found),
        (all_finite(predictions), Cause.UNBOUNDED),
    )
    # A prediction is a product with the Gram, over `ridge`.
    diagonal = jnp.diagonal(inputs.matrix)
    rounding = rounding_of(diagonal, sample, ratio(coef, inputs.ridge), found.x.T + intercept)
    cause = first_failure(cause, rounding.verdict(jnp.int32(0)))
    numbers = fitted.reshape(shape), predictions, coef.reshape(shape), found.gap.sum()
    numbers, intercept = replace_unless(has_point(cause), (numbers, intercept), jnp.nan)
    level = level.reshape(shape[1:])
    intercept = intercept.reshape(shape[1:])
    return PenalizedPredictions(
        cause, *numbers, level, inputs.ridge, g.p, len(shape), intercept, rounding
    )
