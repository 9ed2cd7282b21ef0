"""From what users pass to arrays. Shapes fail here, while tracing; values fail through a cause."""

import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxkern._core.arrays import (
    Columns,
    all_finite,
    columns,
    float_dtype,
    is_traced,
    positive_or_one,
    stop_gradient,
    totals,
)
from jaxkern._core.missing import complete, split_missing
from jaxkern._core.status import Cause, first_failure

Points = Float[Array, "n ..."]


def _read(x: Any, name: str) -> Any:
    """A JAX array as it is, and anything else in NumPy, where a conversion compiles nothing."""
    x = complete(x, name)
    if not isinstance(x, jax.Array):
        try:
            x = jnp.asarray(x) if isinstance(x, list | tuple) else _from_host(x)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be a rectangular array of numbers; got {type(x).__name__}: {error}"
            ) from error
    if x.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real; got {x.dtype}.")
    return x


def _from_host(x: Any) -> np.ndarray:
    x = np.asarray(x)
    if x.dtype == object and x.ndim:  # A data frame with columns of several types.
        return x.astype(float)
    if not (jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool):
        raise TypeError(f"its dtype is {x.dtype}")
    if x.dtype.kind in "iu" and x.size and x.max() > 2**24 and float_dtype() == np.float32:
        warnings.warn(
            "Integers above 2**24, such as timestamps, lose digits in float32. Subtract an offset "
            "first, or enable float64.",
            stacklevel=2,
        )
    narrowed = x.dtype.kind in "iu" and jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype
    return x.astype(float) if narrowed else x  # 32 bits would wrap large integers around.


def _place(x: Any, dtype: DTypeLike | None = None) -> Array:
    if dtype is not None and (x.dtype != dtype or getattr(x, "weak_type", False)):
        x = x.astype(dtype)
    return x if isinstance(x, jax.Array) else jax.device_put(x)


def as_array(x: Any, name: str = "input", dtype: DTypeLike | None = None) -> Array:
    """Lists, NumPy and pandas objects as a real JAX array, of their own dtype by default."""
    return _place(_read(x, name), dtype)


def as_float(x: Any, name: str = "input") -> Array:
    x = _read(x, name)
    return _place(x, float_dtype(x))


def as_points(x: Any, name: str = "x") -> Array:
    """One point a row, in the dtype given; a 1-D array is that many scalar points."""
    x = _read(x, name)
    if x.ndim == 0:
        raise ValueError(f"`{name}` must have one row for each point; got a single number.")
    return _place(x[:, None] if x.ndim == 1 else x)


def float_points(x: Any, name: str = "x") -> Points:
    return as_float(as_points(x, name))


def as_pair(x: Any, z: Any) -> tuple[Points, Points]:
    """Two sets of points of one shape and dtype. `z` defaults to `x`."""
    x = as_points(x)
    z = x if z is None else as_points(z, "z")
    if x.shape[1:] != z.shape[1:]:
        raise ValueError(
            f"The points must have the same shape; got {x.shape[1:]} and {z.shape[1:]}. "
            "Pass one point a row, and a single point as `x[None]`."
        )
    dtype = float_dtype(x, z)
    return _place(x, dtype), _place(z, dtype)


def as_cross(matrix: Any, n: int, name: str = "cross_gram", remedy: str = "") -> Array:
    matrix = as_float(matrix, name)
    if matrix.ndim == 0 or matrix.shape[-1] != n:
        raise ValueError(
            f"`{name}` must have shape (n_new, {n}); got {matrix.shape}. Pass "
            f"{remedy or '`kernel(x_new, x)`'}."
        )
    return matrix


def parameter(x: Any) -> Array:
    """A hyperparameter as a traced leaf, so that a new value compiles nothing.

    A Python number stays weakly typed, so that it follows the dtype of the data.
    """
    if isinstance(x, int | float):
        return jnp.asarray(float(x))
    return x if isinstance(x, jax.Array) and eqx.is_inexact_array(x) else as_float(x, "parameter")


def optional_parameter(x: Any) -> Array | None:
    return None if x is None else parameter(x)


def traced(x: Any, name: str, dtype: DTypeLike) -> Any:
    """An argument of a compiled function. A number stays on the host, which saves a transfer."""
    if isinstance(x, int | float | np.number):
        return np.asarray(x, dtype)
    return as_array(x, name, dtype)


def require_number(x: Array, name: str, remedy: str = "`jax.vmap`") -> None:
    if x.ndim:
        raise ValueError(f"`{name}` must be a number; got shape {x.shape}. For many use {remedy}.")


def number(x: Any, name: str, dtype: DTypeLike) -> Any:
    """A single number as in `traced`, or None."""
    if x is not None:
        x = traced(x, name, dtype)
        require_number(x, name)
    return x


def count(x: Any, name: str) -> Any:
    """A limit on steps as a traced integer, or None. Floats such as 1e5 and infinity serve too."""
    most = 2**31 - 2  # Loops count to one beyond their limit.
    if isinstance(x, int | float | np.number) or (isinstance(x, np.ndarray) and x.shape == ()):
        x = min(np.asarray(x).item(), most) if x >= 0 else -1
        if x != int(x):
            warnings.warn(f"`{name}` counts steps, so {x} is taken as {int(x)}.", stacklevel=3)
    elif isinstance(x, jax.Array) and x.dtype != np.int32:
        wide = x.astype(float_dtype())
        x = jnp.where(wide >= most, most, jnp.where(wide >= 0, x.astype(np.int32), -1))
    return number(x, name, np.int32)


def length(x: Any, name: str, least: int = 0) -> int:
    """A count that sets the shape of a result."""
    try:
        if not isinstance(x, bool) and operator.index(x) >= least:
            return operator.index(x)
    except TypeError:
        pass
    raise BadLength(
        f"`{name}` sets the length of a result, so it must be a Python integer, at least {least}; "
        f"got {x!r}."
    )


class BadLength(TypeError, ValueError):
    """Callers may catch either."""


def unused(name: str, reason: str) -> None:
    """For an argument that an earlier release accepted, and that can have no effect."""
    warnings.warn(f"`{name}` has no effect {reason}.", stacklevel=3)


def one_of(x: Any, name: str, choices: tuple[str, ...]) -> None:
    if not (isinstance(x, str) and x in choices):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {x!r}.")


class Sample(eqx.Module):
    """The targets, and what every method may be told about them."""

    y: Float[Array, "n ..."]
    weights: Float[Array, " n"] | None
    mask: Bool[Array, "n ..."] | None
    intercept: bool = eqx.field(static=True)

    @property
    def observed(self) -> Columns:
        """`y` in columns, with zeros where it is masked."""
        return columns(self.y if self.mask is None else jnp.where(self.mask, self.y, 0))

    @property
    def row_weights(self) -> Float[Array, " n"]:
        return jnp.ones(len(self.y), self.y.dtype) if self.weights is None else self.weights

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

    def weights_cause(self) -> Int[Array, ""] | int:
        if self.weights is None:
            return 0
        largest, negative = totals(maxima=(self.weights, -self.weights))
        return first_failure(((negative <= 0) & (largest > 0) & (largest < jnp.inf), Cause.WEIGHTS))

    def cause(self) -> Int[Array, ""]:
        return first_failure((all_finite(self.observed), Cause.Y), self.weights_cause())


def as_sample(
    y: Any, n: int, others: Any, weights: Any, mask: Any, intercept: Any, name: str = "y"
) -> Sample:
    """For `n` rows, in the widest floating dtype of `y` and `others`."""
    y, missing = split_missing(y)
    y = _read(y, name)
    if y.ndim not in (1, 2) or len(y) != n or y.size == 0:
        raise ValueError(
            f"`{name}` must be non-empty and shaped (n,) or (n, m), with one row for each of the "
            f"{n} training points; got {y.shape}."
        )
    y = _place(y, float_dtype(others, y))
    if weights is not None:
        weights = as_array(weights, "weights", y.dtype)
        if weights.shape != (n,):
            raise ValueError(
                f"`weights` must have shape ({n},); got {weights.shape}. To leave out single "
                "entries use `mask`."
            )
    if mask is not None:
        mask = _read(mask, "mask")
        if not is_traced(mask) and mask.dtype != bool and not np.isin(mask, (0, 1)).all():
            warnings.warn(
                "`mask` takes flags, not indices or weights: all but zeros count as true.",
                stacklevel=2,
            )
        mask = _place(mask, bool)
        if mask.shape not in (y.shape, (n,)):
            raise ValueError(
                f"`mask` must have the shape of `{name}`, {y.shape}, or one flag a row; got "
                f"{mask.shape}."
            )
        mask = mask if mask.shape == y.shape else jnp.broadcast_to(mask[:, None], y.shape)
    if missing is not None:
        mask = _place(~missing) if mask is None else mask & ~missing
    if is_traced(intercept) or np.ndim(intercept) or intercept not in (True, False, None):
        raise TypeError("`intercept` must be True or False; under `jax.jit` make it static.")
    return Sample(y, weights, mask, bool(intercept))
