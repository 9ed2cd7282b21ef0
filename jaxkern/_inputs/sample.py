"""The targets with their weights and mask, and the one rule for what those leave out.

A row that is masked or has weight zero has no effect, whatever it holds. If nothing is left, that
is an error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import Points, as_array, place, read
from jaxkern._inputs.frames import column_names, refuse_dates, require_same_order, with_columns
from jaxkern._inputs.missing import as_flags, missing_as_nan, split_missing
from jaxkern._numerics.arrays import Columns, columns, positive_or_one
from jaxkern._numerics.reductions import all_finite, totals
from jaxkern._numerics.rows import finite_rows, with_stand_ins
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import is_traced, stop_gradient
from jaxkern._runtime.warning import warn

T = TypeVar("T")


class Sample(eqx.Module):
    """The targets, and what every method may be told about them.

    Attributes:
        input_cause: Not zero if a row that counts has unusable inputs. See `with_usable_rows`.
        offset: Like `covariates`, it is None until `with_linear_terms` sets it.
        gram_dtype: The one to which the Gram's entries were rounded before they reached us.
    """

    y: Float[Array, "n ..."]
    weights: Float[Array, " n"] | None
    mask: Bool[Array, "n ..."] | None
    intercept: bool = eqx.field(static=True)
    input_cause: Int[Array, ""] | int
    offset: Float[Array, "n ..."] | None = eqx.field(default=None, kw_only=True)
    covariates: Float[Array, "n d"] | None = eqx.field(default=None, kw_only=True)
    gram_dtype: np.dtype = eqx.field(default=np.dtype(float), kw_only=True, static=True)

    @property
    def observed(self) -> Columns:
        """`y` in columns, with zeros where it is masked."""
        return columns(self.y if self.mask is None else jnp.where(self.mask, self.y, 0))

    @property
    def row_weights(self) -> Float[Array, " n"]:
        return jnp.ones(len(self.y), self.y.dtype) if self.weights is None else self.weights

    @property
    def live_weights(self) -> Float[Array, " n"]:
        """`row_weights`, with zero for a row that has nothing observed: it is no part of a mean."""
        if self.mask is None:
            return self.row_weights
        return jnp.where(jnp.any(columns(self.mask), 1), self.row_weights, 0)

    @property
    def counts(self) -> Columns | None:
        """How many times each entry counts, or None if all count once. Zeros have no derivative."""
        if self.weights is None and self.mask is None:
            return None
        weights = jnp.where(self.row_weights == 0, 0, self.row_weights)
        counts = jnp.broadcast_to(weights[:, None], columns(self.y).shape)
        return counts if self.mask is None else jnp.where(columns(self.mask), counts, 0)

    @property
    def row_counts(self) -> Float[Array, " n"] | None:
        """The largest of each row's `counts`, relative to the largest of all."""
        if self.counts is None:
            return None
        counts = jnp.max(self.counts, 1)
        return counts / positive_or_one(stop_gradient(jnp.max(counts)))

    def rows_cause(self) -> Int[Array, ""] | int:
        """Why the weights, the mask or the inputs of the rows that count are invalid, or zero."""
        checks: list[Any] = []
        if self.weights is not None:
            largest, negative = totals(maxima=(self.weights, -self.weights))
            checks.append(((negative <= 0) & (largest > 0) & (largest < jnp.inf), Cause.WEIGHTS))
        if self.mask is not None:
            checks.append((jnp.any(self.live_weights != 0), Cause.EMPTY_MASK))
        if not isinstance(self.input_cause, int):
            checks.append(self.input_cause)
        return first_failure(*checks) if checks else 0

    @property
    def leaves_out(self) -> bool:
        """Whether some rows may not count."""
        return self.weights is not None or self.mask is not None

    def cause(self) -> Int[Array, ""]:
        return first_failure((all_finite(self.observed), Cause.Y), self.rows_cause())


def as_sample(
    y: Any,
    n: int,
    weights: Any,
    mask: Any,
    intercept: Any,
    name: str = "y",
    channels: bool = False,
) -> Sample:
    """For `n` rows. With `channels`, `y` may have a third axis."""
    require_same_order(**{name: y}, weights=weights, mask=mask)
    mask = with_columns(mask, column_names(y), "mask")
    refuse_dates(y, name)
    y, missing = split_missing(y)
    y = read(y, name)
    if y.ndim not in (1, 2, 2 + channels) or len(y) != n or y.size == 0:
        shapes = "(n,), (n, m) or (n, m, channels)" if channels else "(n,) or (n, m)"
        raise ValueError(
            f"`{name}` must be non-empty and shaped {shapes}, with one row for each of the {n} "
            f"training points; got {y.shape}."
        )
    is_known_finite = isinstance(y, np.ndarray) and np.isfinite(y).all()
    y = place(y, float_dtype(y))
    if weights is not None:
        weights = as_array(weights, "weights", y.dtype)
        if weights.shape != (n,):
            raise ValueError(
                f"`weights` must have shape ({n},); got {weights.shape}. To leave out single "
                "entries use `mask`."
            )
        y = y if is_known_finite else _finite_where_dropped(y, weights)
    mask = None if mask is None else _as_mask(mask, y.shape, name)
    if missing is not None:
        mask = place(~missing) if mask is None else mask & ~missing
    if is_traced(intercept) or np.ndim(intercept) or intercept not in (True, False, None):
        raise TypeError("`intercept` must be True or False; under `jax.jit` make it static.")
    return Sample(y, weights, mask, bool(intercept), 0)


@compiled
def _finite_where_dropped(y: Array, weights: Array) -> Array:
    """Finite targets stay, since a weight of zero has a derivative that depends on them."""
    return jnp.where((weights == 0) & ~jnp.isfinite(y.T), 0, y.T).T


def _as_mask(mask: Any, shape: tuple[int, ...], name: str) -> Array:
    mask = read(as_flags(mask, "mask"), "mask")
    if not is_traced(mask) and mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        warn("`mask` takes flags, not indices or weights: all but zeros count as true.")
    mask = place(mask, bool)
    if not mask.ndim or mask.shape != shape[: mask.ndim]:
        raise ValueError(
            f"`mask` must have the shape of `{name}`, {shape}, or one flag a row; got {mask.shape}."
        )
    if mask.shape == shape:
        return mask
    return jnp.broadcast_to(jnp.expand_dims(mask, tuple(range(mask.ndim, len(shape)))), shape)


def with_usable_rows(
    inputs: T,
    sample: Sample,
    find: Callable[[T], Bool[Array, " n"] | None],
    replace: Callable[[T, Bool[Array, " n"]], T],
    cause: Cause,
) -> tuple[T, Sample]:
    """`inputs` with stand-ins for its non-finite rows, and a sample that fails if one counts.

    `find` says which rows are finite, and `replace` replaces the others. They are replaced whether
    or not they count. So the Gram does not depend on the weights or the mask, and the lanes of a
    `vmap` over those still share it.
    """
    finite = find(inputs) if sample.leaves_out else None
    if finite is None or (not is_traced(finite) and finite.all()):
        return inputs, sample
    input_cause = _cause_if_counted(sample, finite, cause)
    return replace(inputs, finite), dataclasses.replace(sample, input_cause=input_cause)


@compiled
def _cause_if_counted(sample: Sample, finite: Array, cause: Cause) -> Array:
    assert sample.counts is not None
    return first_failure((jnp.all(finite | jnp.all(sample.counts == 0, 1)), cause))


def missing_if_left_out(x: Any, y: Any, weights: Any, mask: Any) -> Any:
    """`x` with NaN for its missing values, if they may be in rows that do not count."""
    if weights is None and mask is None and split_missing(y)[1] is None:
        return x
    refuse_dates(x, "x")
    return missing_as_nan(x)


def with_usable_points(x: Points, sample: Sample) -> tuple[Points, Sample]:
    return with_usable_rows(x, sample, _finite_rows, _with_stand_ins, Cause.X)


_finite_rows = compiled(finite_rows)
_with_stand_ins = compiled(with_stand_ins)
