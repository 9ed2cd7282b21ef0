"""Prediction bands by split conformal calibration."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._core.arrays import all_finite, cast, columns, eps, replace_unless
from jaxkern._core.checks import Sample, as_array, as_float, as_sample, number, traced
from jaxkern._core.compilation import compiled
from jaxkern._core.missing import split_missing
from jaxkern._core.status import Cause, Outcome, first_failure, raise_if_failed, require_single


class Bands(Outcome):
    """The result of `conformal`. Call it on new predictions for the lower and upper edges.

    Attributes:
        radius: Half the width: a number, or shaped like `scale`.
        coverage: The least probability with which the band holds a whole new row of `y`.
    """

    radius: Float[Array, "..."]
    coverage: Float[Array, ""]

    def __call__(self, predictions: ArrayLike) -> tuple[Array, Array]:
        """`predictions` less and plus the radius."""
        require_single(self)
        values = as_float(predictions, "predictions")
        row = self.radius.shape
        if row and values.shape[1:] != row:
            raise ValueError(f"`predictions` must have rows of shape {row}; got {values.shape}.")
        return _edges(values, self.radius)


@compiled
def _edges(values: Array, radius: Array) -> tuple[Array, Array]:
    return values - radius, values + radius


@compiled
def _calibrate(sample: Sample, predictions: Array, coverage: Array, scale: Array) -> Bands:
    seen = jnp.ones(sample.y.shape, bool) if sample.mask is None else sample.mask
    predictions = jnp.where(seen, predictions, 0)
    live = jnp.any(columns(seen), 1)
    n = jnp.sum(live)
    # A product that is whole up to rounding must not be rounded up.
    rank = jnp.ceil((n + 1) * coverage * (1 - 2 * eps(coverage))).astype(jnp.int32)
    cause = first_failure(
        sample.cause(),
        (all_finite(predictions), Cause.PREDICTIONS),
        ((coverage > 0) & (coverage < 1) & all_finite(scale) & jnp.all(scale > 0), Cause.COVERAGE),
        (rank <= n, Cause.FEW_ROWS),
    )
    y, predictions, scale = replace_unless(cause == 0, (sample.observed, predictions, scale), 1.0)
    scores = jnp.max(jnp.abs(y - columns(predictions)) / scale, 1)
    radius = scale * jnp.sort(jnp.where(live, scores, jnp.inf))[jnp.where(cause == 0, rank - 1, 0)]
    return Bands(cause, jnp.where(cause == 0, radius, jnp.nan), coverage)


def conformal(
    y: ArrayLike,
    predictions: ArrayLike,
    coverage: ArrayLike = 0.9,
    *,
    scale: ArrayLike = 1.0,
    mask: ArrayLike | None = None,
    throw: bool = True,
) -> Bands:
    """Bands around the predictions of any model, from rows that had no part in fitting it.

    If new rows are exchangeable with these, a band holds a new `y` with probability at least
    `coverage`, whatever the model and the noise. For curves and vectors it holds the whole row.
    That probability is over the rows and their inputs, and not for each input apart.

    Args:
        y: The held-out targets, (n,) or (n, m).
        predictions: The model's, for those rows.
        coverage: Between 0 and 1.
        scale: For each column, the relative width, such as the size of the training residuals. It
            must not come from the held-out rows.
        mask: True where `y` is observed. The band then holds entries observed as these are.
        throw: Whether a failure raises. If not, read `status`; the radius is NaN.

    Examples:
        >>> bands = jk.conformal(jnp.arange(19.0), jnp.zeros(19), coverage=0.9)
        >>> print(*bands([100.0]))
        [83.] [117.]
    """
    predictions = as_float(predictions, "predictions")
    shape = as_array(split_missing(y)[0], "y").shape
    if not shape or predictions.shape != shape:
        raise ValueError(
            f"`predictions` must be shaped like `y`, {shape}; got {predictions.shape}."
        )
    sample = as_sample(y, shape[0], predictions, None, mask, False)
    dtype = sample.y.dtype
    widths = traced(scale, "scale", dtype)
    level = number(coverage, "coverage", dtype)
    if widths.shape not in ((), shape[1:]):
        raise ValueError(f"`scale` must be a number or one for each column; got {widths.shape}.")
    return raise_if_failed(_calibrate(sample, cast(predictions, dtype), level, widths), throw)
