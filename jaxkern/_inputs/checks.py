"""From what users pass to arrays. Shapes fail here, while tracing; values fail through a cause."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxkern._inputs.frames import refuse_dates
from jaxkern._inputs.missing import complete
from jaxkern._runtime.float64 import in_float64
from jaxkern._runtime.precision import float_dtype, present_call
from jaxkern._runtime.trees import fresh

Points = Float[Array, "n ..."]
_ALIGNMENT = 64


def read(x: Any, name: str) -> Any:
    """A JAX array as it is, and anything else in NumPy, where a conversion compiles nothing."""
    if not isinstance(x, jax.Array):
        refuse_dates(x, name)
        x = complete(x, name)
        try:
            on_device = isinstance(x, list | tuple) and any(
                isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x)
            )
            x = jnp.asarray(x) if on_device else _from_host(x)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be a rectangular array of numbers; got {type(x).__name__}: {error}"
            ) from error
    if x.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real; got {x.dtype}.")
    return x


def _from_host(x: Any) -> np.ndarray:
    x = fresh(np.asarray(x))
    if x.dtype == object and x.ndim:  # A data frame with columns of several types.
        return x.astype(float)
    if not x.dtype.isnative:  # JAX takes only the machine's byte order, which FITS files lack.
        x = x.astype(x.dtype.newbyteorder("="))
    if not (jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool):
        raise TypeError(f"its dtype is {x.dtype}")
    return x


def place(x: Any, dtype: DTypeLike | None = None) -> Array:
    """A JAX array that shares no memory with a NumPy one, which its owner might change."""
    if not isinstance(x, jax.Array):
        return jax.device_put(_copy(x, dtype or (float if _would_wrap(x) else x.dtype)))
    is_other = dtype is not None and (x.dtype != dtype or x.weak_type)
    return x.astype(dtype) if is_other else x


def _copy(x: Any, dtype: DTypeLike) -> np.ndarray:
    """At an address where a CPU's JAX takes it over, and makes no second copy."""
    size = np.size(x) * np.dtype(dtype).itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + size].view(dtype).reshape(np.shape(x))
    np.copyto(copy, x, "unsafe")
    return copy


def _would_wrap(x: np.ndarray) -> bool:
    """Whether these are integers that JAX cannot hold under its present setting."""
    dtype = jax.dtypes.canonicalize_dtype(x.dtype)
    return x.dtype.kind in "iu" and dtype != x.dtype and not np.array_equal(x.astype(dtype), x)


def held(x: Any, name: str, integers: bool = False) -> Array:
    """Data for a kernel or a Gram to keep, with every digit. Only if `integers` do those stay so.

    An array that JAX would narrow stays with NumPy, as a copy, until a call computes with it.
    """
    x = read(x, name)
    if not (jnp.issubdtype(x.dtype, jnp.floating) or (integers and x.dtype.kind in "iu")):
        x = in_float64(lambda: x.astype(float_dtype() if present_call() else float))
    if isinstance(x, jax.Array):
        return x
    x = x.astype(float) if x.dtype == np.longdouble else x
    is_placed = jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype
    return place(x) if is_placed else _copy(x, x.dtype)  # pyright: ignore[reportReturnType]


def as_array(x: Any, name: str = "input", dtype: DTypeLike | None = None) -> Array:
    """Lists, NumPy and pandas objects as a real JAX array, of their own dtype by default."""
    return place(read(x, name), dtype)


def as_float(x: Any, name: str = "input") -> Array:
    x = read(x, name)
    return place(x, float_dtype(x))


def read_points(x: Any, name: str = "x") -> Any:
    """One point a row, still on the host if it was; a 1-D array is that many scalar points."""
    x = read(x, name)
    if x.ndim == 0:
        raise ValueError(f"`{name}` must have one row for each point; got a single number.")
    return x[:, None] if x.ndim == 1 else x


def as_points(x: Any, name: str = "x") -> Array:
    """`read_points` as a JAX array in the dtype to compute in, unless they are integers."""
    x = read_points(x, name)
    return place(x, None if x.dtype.kind in "iu" else float_dtype(x))


def float_points(x: Any, name: str = "x") -> Points:
    return as_float(read_points(x, name))


def require_alike(x: Points, z: Points) -> None:
    if x.shape[1:] != z.shape[1:]:
        raise ValueError(
            f"The points must have the same shape; got {x.shape[1:]} and {z.shape[1:]}. "
            "Pass one point a row, and a single point as `x[None]`."
        )


def as_pair(x: Any, z: Any) -> tuple[Points, Points]:
    """Two sets of points of one shape, and of one dtype unless both are integers.

    `z` defaults to `x`.
    """
    x = as_points(x)
    z = x if z is None else as_points(z, "z")
    require_alike(x, z)
    if x.dtype.kind in "iu" and z.dtype.kind in "iu":
        return x, z
    dtype = float_dtype(x, z)
    return place(x, dtype), place(z, dtype)


def as_cross(matrix: Any, n: int, name: str = "cross_gram", remedy: str = "") -> Array:
    """In the dtype given, whose rounding may matter."""
    matrix = held(matrix, name)
    if matrix.ndim == 0 or matrix.shape[-1] != n:
        raise ValueError(
            f"`{name}` must have shape (n_new, {n}); got {matrix.shape}. Pass "
            f"{remedy or '`kernel(x_new, x)`'}."
        )
    return matrix


def parameter(x: Any) -> Any:
    """A hyperparameter as a traced leaf, so that a new value compiles nothing.

    A Python number is weakly typed, so that it follows the dtype of the data. Where JAX would
    narrow it, it is `held` by NumPy: the quantile 0.1 of 20 rows is not that of 0.10000000149.
    """
    if isinstance(x, int | float) and jax.enable_x64.value:
        return jnp.asarray(float(x))
    return x if isinstance(x, eqx.Module) else held(x, "parameter")  # That is a `ByRow`.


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
            raise ValueError(f"`{name}` counts steps, so it must be a whole number; got {x}.")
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
    raise ValueError(
        f"`{name}` sets the length of a result, so it must be a Python integer, at least {least}; "
        f"got {x!r}."
    )


def one_of(x: Any, name: str, choices: tuple[str, ...]) -> None:
    if not (isinstance(x, str) and x in choices):
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {x!r}.")
