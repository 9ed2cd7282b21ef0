"""Prediction bands by split conformal calibration."""

from fractions import Fraction
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkern._inputs.checks import as_float, number, traced
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.frames import column_names, with_columns
from jaxkern._inputs.given import Given
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.status import Cause, Outcome, first_failure, raise_if_failed, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import Precision, coarsest
from jaxkern._runtime.trees import cast, is_traced, replace_unless, stop_gradient


class Bands(Outcome):
    """The result of `conformal` or `conformal_quantiles`. Call it for the lower and upper edges.

    Attributes:
        radius: What is added on either side: a number, or one for each column. After a `scale` for
            each row, it multiplies that of the new rows.
        coverage: The least probability with which the band holds a whole new row of `y`.
    """

    radius: Float[Array, "..."]
    coverage: Float[Array, ""]
    _needs: Literal["scale", "upper"] | None = eqx.field(static=True, default=None, repr=False)

    @property
    def _values_of_dtype(self) -> Any:
        return self.radius

    @entry_point("self", "predictions", "upper")
    def __call__(
        self,
        predictions: ArrayLike,
        upper: ArrayLike | None = None,
        *,
        scale: ArrayLike | None = None,
        precision: Precision = "float64",
    ) -> tuple[Array, Array]:
        """`predictions` less and plus the radius.

        Args:
            predictions: At the new rows. After `conformal_quantiles`, the lower quantile.
            upper: After `conformal_quantiles`, the upper quantile.
            scale: That of the new rows, if `conformal` had one for each row.
            precision: As in `solve`.
        """
        require_single(self)
        for name, given in ("upper", upper), ("scale", scale):
            if (given is None) == (self._needs == name):
                verb = "need" if given is None else "take no"
                raise ValueError(f"These bands were calibrated so that they {verb} `{name}`.")
        values = as_float(predictions, "predictions")
        row = self.radius.shape
        if row and values.shape[1:] != row:
            raise ValueError(f"`predictions` must have rows of shape {row}; got {values.shape}.")
        high = values if upper is None else like_predictions(upper, "upper", values)
        return _edges(
            values,
            high,
            self.radius.astype(values.dtype),
            None if scale is None else like_predictions(scale, "scale", values),
        )


def like_predictions(x: Any, name: str, values: Array) -> Array:
    x = as_float(x, name)
    if x.ndim != values.ndim or any(
        a not in (1, b) for a, b in zip(x.shape, values.shape, strict=True)
    ):
        raise ValueError(
            f"`{name}` must be shaped like the predictions, {values.shape}; got {x.shape}."
        )
    return x


@compiled
def _edges(low: Array, high: Array, radius: Array, scale: Array | None) -> tuple[Array, Array]:
    """A radius may be negative. Edges that it would take past each other meet halfway."""
    radius = radius if scale is None else radius * jnp.where(scale > 0, scale, jnp.nan)
    radius = jnp.where(2 * radius < low - high, (low - high) / 2, radius)
    return low - radius, high + radius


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


class Level(NamedTuple):
    """A coverage, with its exact ranks if it is not traced."""

    coverage: Array
    ranks: np.ndarray | None

    @staticmethod
    def of(coverage: Any, y: Array) -> "Level":
        # A traced one keeps its own dtype, which says how far it has been rounded.
        dtype = coarsest(y.dtype, coverage.dtype) if is_traced(coverage) else y.dtype
        return Level(number(coverage, "coverage", dtype), _exact_ranks(len(y), coverage))

    def rank(self, n: Array, scale: Array) -> tuple[Array, Array]:
        """Among `n` scores, the position of the one that is wanted; and the cause."""
        coverage = self.coverage
        rank = _traced_rank(n, coverage) if self.ranks is None else self.ranks[n]
        is_valid = (coverage > 0) & (coverage < 1) & all_finite(scale) & jnp.all(scale > 0)
        cause = first_failure((is_valid, Cause.COVERAGE), (rank <= n, Cause.FEW_ROWS))
        return jnp.where(cause == 0, rank - 1, 0), cause


def worst_of_rows(excess: Array, mask: Array | None) -> Float[Array, " n"]:
    """Each row's largest observed entry, or infinity if it has none."""
    if mask is None:
        return jnp.max(columns(excess), 1)
    worst = jnp.max(columns(jnp.where(mask, excess, -jnp.inf)), 1)
    return jnp.where(jnp.any(columns(mask), 1), worst, jnp.inf)


@compiled
def _calibrate(
    sample: Sample, edges: tuple[Array, Array], level: Level, scale: Array, needs: Any
) -> Bands:
    seen = jnp.ones(sample.y.shape, bool) if sample.mask is None else sample.mask
    low, high = (jnp.where(seen, edge, 0) for edge in edges)
    widths = jnp.where(seen, scale, 1) if needs == "scale" else scale
    position, cause = level.rank(jnp.sum(jnp.any(columns(seen), 1)), widths)
    cause = first_failure(sample.cause(), (all_finite((low, high)), Cause.PREDICTIONS), cause)
    given = jnp.where(seen, sample.y, 0), low, high, widths
    y, low, high, widths = replace_unless(cause == 0, given, 1.0)
    radius = jnp.sort(worst_of_rows(jnp.maximum(low - y, y - high) / widths, sample.mask))[position]
    radius = radius if needs == "scale" else radius * widths
    return Bands(cause, jnp.where(cause == 0, radius, jnp.nan), level.coverage, needs)


def _bands(y: Any, edges: dict[str, Any], coverage: Any, scale: Any, mask: Any) -> Bands:
    """`edges` has the predictions, or the lower and the upper ones, by their names."""
    sample = Given(y, mask=mask).sample(scale=scale, **edges)
    shape = sample.y.shape
    values = []
    for name, edge in edges.items():
        values.append(as_float(with_columns(edge, column_names(y), name), name))
        if values[-1].shape != shape:
            raise ValueError(f"`{name}` must be shaped like `y`, {shape}; got {values[-1].shape}.")
    dtype = sample.y.dtype
    widths = traced(with_columns(scale, column_names(y), "scale"), "scale", dtype)
    needs = "upper" if len(values) == 2 else None
    if widths.shape not in ((), shape[1:]):
        if needs or widths.shape not in (shape, (shape[0], *[1] * (len(shape) - 1))):
            more = "" if needs else ", or be shaped like `y` with perhaps one column"
            raise ValueError(
                f"`scale` must be a number or one for each column{more}; got {widths.shape}."
            )
        needs = "scale"
    both = cast((values[0], values[-1]), dtype)
    return _calibrate(sample, both, Level.of(coverage, sample.y), widths, needs)


@entry_point("y", "predictions")
def conformal(
    y: ArrayLike,
    predictions: ArrayLike,
    coverage: ArrayLike = 0.9,
    *,
    scale: ArrayLike = 1.0,
    mask: ArrayLike | None = None,
    throw: bool = True,
    precision: Precision = "float64",
) -> Bands:
    """Bands around the predictions of any model, from rows that had no part in fitting it.

    If new rows are exchangeable with these, a band holds a new `y` with probability at least
    `coverage`, whatever the model and the noise. For curves and vectors it holds the whole row.
    That probability is over the rows and their inputs, and not for each input apart.

    Args:
        y: The held-out targets, (n,) or (n, m).
        predictions: The model's, for those rows.
        coverage: Between 0 and 1.
        scale: The relative width: for each column, such as the size of the training residuals; or
            for each entry of `y`, or row as (n, 1), such as a fitted spread at its input. It must
            not have been fitted on the held-out rows.
        mask: True where `y` is observed. The band then holds entries observed as these are.
        throw: Whether a failure raises. If not, read `status`; the radius is NaN.
        precision: As in `solve`.

    Examples:
        >>> bands = jk.conformal(jnp.arange(19.0), jnp.zeros(19), coverage=0.9)
        >>> print(*bands([100.0]))
        [83.] [117.]
    """
    return raise_if_failed(_bands(y, {"predictions": predictions}, coverage, scale, mask), throw)


@entry_point("y", "lower", "upper")
def conformal_quantiles(
    y: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    coverage: ArrayLike = 0.9,
    *,
    scale: ArrayLike = 1.0,
    mask: ArrayLike | None = None,
    throw: bool = True,
    precision: Precision = "float64",
) -> Bands:
    """`conformal` for a pair of fitted quantiles, whose distance then sets the width at each input.

    Both are moved out, or in, until they have the coverage: see Romano, Patterson and Candès,
    "Conformalized quantile regression".

    Args:
        lower: The lower quantile's predictions for the held-out rows.
        upper: The upper one's.
        scale: For each column, the relative size of the move. The rest is as in `conformal`.

    Examples:
        >>> bands = jk.conformal_quantiles(jnp.arange(19.0), jnp.zeros(19), jnp.full(19, 10.0))
        >>> print(*bands([100.0], [130.0]))
        [93.] [137.]
    """
    return raise_if_failed(
        _bands(y, {"lower": lower, "upper": upper}, coverage, scale, mask), throw
    )
