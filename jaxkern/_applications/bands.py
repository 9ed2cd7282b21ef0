"""Prediction bands by split conformal calibration."""

from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkern._core.arrays import (
    all_finite,
    cast,
    columns,
    is_traced,
    replace_unless,
    stop_gradient,
)
from jaxkern._core.checks import as_array, as_float, number, traced
from jaxkern._core.compilation import compiled
from jaxkern._core.frames import column_names, require_same_order, with_columns
from jaxkern._core.missing import split_missing
from jaxkern._core.sample import Sample, as_sample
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


def _exact_ranks(rows: int, coverage: Any) -> np.ndarray | None:
    """⌈(n + 1) · coverage⌉ in integers, for each n up to `rows`; or None if `coverage` is traced.

    `coverage` is read as the simplest fraction that rounds to it. The float 0.9 is a little above
    9/10, and its product with 10 would be rounded up to 10.
    """
    if is_traced(coverage) or not 0 < float(coverage) < 1:
        return None
    given = np.asarray(coverage)
    fractions = [Fraction(float(given)).limit_denominator(10**digits) for digits in range(1, 10)]
    simplest = next((f for f in fractions if given.dtype.type(f) == given), fractions[-1])
    counts = np.arange(1, rows + 2, dtype=np.int64)
    return (-(-counts * simplest.numerator // simplest.denominator)).astype(np.int32)


def _traced_rank(n: Array, coverage: Array) -> Array:
    """The same rank, for the least coverage that rounds to this one.

    It counts the rows that stay uncovered, since 1 − coverage is exact from a half upwards, and its
    product with n + 1 is small and so has little rounding error.
    """
    coverage = stop_gradient(coverage)
    half_ulp = jnp.maximum(jnp.spacing(coverage), jnp.spacing(1 - coverage)) / 2
    uncovered = jnp.floor((n + 1) * (1 - coverage + half_ulp)).astype(n.dtype)
    return jnp.maximum(n + 1 - uncovered, 1)


@compiled
def _calibrate(
    sample: Sample, predictions: Array, coverage: Array, ranks: Any, scale: Array
) -> Bands:
    seen = jnp.ones(sample.y.shape, bool) if sample.mask is None else sample.mask
    predictions = jnp.where(seen, predictions, 0)
    live = jnp.any(columns(seen), 1)
    n = jnp.sum(live)
    rank = _traced_rank(n, coverage) if ranks is None else ranks[n]
    cause = first_failure(
        sample.cause(),
        (all_finite(predictions), Cause.PREDICTIONS),
        ((coverage > 0) & (coverage < 1) & all_finite(scale) & jnp.all(scale > 0), Cause.COVERAGE),
        (rank <= n, Cause.FEW_ROWS),
    )
    y, predictions, scale = replace_unless(cause == 0, (sample.observed, predictions, scale), 1.0)
    scores = jnp.max(jnp.abs(y - columns(predictions)) / jnp.ravel(scale), 1)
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
    require_same_order(y=y, predictions=predictions)
    predictions = as_float(with_columns(predictions, column_names(y), "predictions"), "predictions")
    shape = as_array(split_missing(y)[0], "y").shape
    if not shape or predictions.shape != shape:
        raise ValueError(
            f"`predictions` must be shaped like `y`, {shape}; got {predictions.shape}."
        )
    sample = as_sample(y, shape[0], predictions, None, mask, False, channels=True)
    dtype = sample.y.dtype
    widths = traced(scale, "scale", dtype)
    level = number(coverage, "coverage", dtype)
    if widths.shape not in ((), shape[1:]):
        raise ValueError(f"`scale` must be a number or one for each column; got {widths.shape}.")
    return raise_if_failed(
        _calibrate(
            sample, cast(predictions, dtype), level, _exact_ranks(shape[0], coverage), widths
        ),
        throw,
    )
