"""What float32 takes from float64 data on its way in, when JAX has no float64 enabled.

float32 has seven digits, so Unix times near 1.7e9 land on a grid of 128 seconds. The information is
in their differences, and survives if a common origin is subtracted first, on the host.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkern._core.arrays import float_dtype, is_traced

_ENTRIES = 2**16  # Of a table, at most this many are looked at, or 16 rows.
# A column is damaged if narrowing merges this share of its distinct values. Among 65,536 random
# ones, a hundredth of that merge by chance.
_MERGED = 0.05
# It is also damaged if its values move by this share of their range: a little, to be worth
# centring, which costs nothing, or by enough to show in a fit, to be worth a warning.
_WORTH_CENTRING = 1e-5
_WORTH_A_WARNING = 1e-3
_NOISE = 1e-13  # Values that differ by less than this share differ only by float64's rounding.


def will_narrow(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == np.float64 and float_dtype() != np.float64


def _damaged(table: np.ndarray, allowed_error: float) -> np.ndarray:
    """For each column of a few consecutive rows, whether narrowing damages it."""
    with np.errstate(over="ignore", invalid="ignore"):
        table = np.sort(table, 0)
        narrowed = table.astype(np.float32)
        differ = np.diff(table, axis=0) > _NOISE * np.abs(table[1:]) + np.finfo(np.float32).tiny
        merged = differ & (np.diff(narrowed, axis=0) == 0)
        # The range leaves out a tenth at each end, where a mask may hide NaN or a sentinel.
        inner = slice(len(table) // 10, len(table) - len(table) // 10)
        extent = np.ptp(table[inner], 0)
        error = np.max(np.abs(narrowed[inner] - table[inner]), 0)
        moved = (error > allowed_error * extent) & (extent > _NOISE * np.abs(table[inner][0]))
    return moved | (merged.sum(0) > _MERGED * differ.sum(0))


def _head(x: np.ndarray) -> np.ndarray:
    table = x.reshape(len(x), -1)
    return table[: max(_ENTRIES // table.shape[1], 16)]


def warn_if_narrowed(x: Any, name: str) -> None:
    if not (will_narrow(x) and x.ndim and x.size):
        return
    damaged = np.flatnonzero(_damaged(_head(x), _WORTH_A_WARNING))
    if damaged.size:
        where = f"`{name}`" if x.ndim == 1 else f"Column {damaged[0]} of `{name}`"
        warnings.warn(
            f"{where} has values that float32 cannot tell apart, as timestamps do. Subtract an "
            "offset first, or use float64: `jax.config.update('jax_enable_x64', True)`.",
            stacklevel=4,
        )


def origin_of(*sets: Any) -> np.ndarray | None:
    """A point to subtract from these sets of points before they are narrowed, or None if no need.

    It is a float32, so that it is stored exactly, and zero in the columns that need none.
    """
    hosts = [x for x in sets if will_narrow(x) and x.size]
    if not hosts or any(x.shape[1:] != hosts[0].shape[1:] for x in sets):
        return None
    table = np.concatenate([_head(x) for x in hosts])
    damaged = _damaged(table, _WORTH_CENTRING)
    if not damaged.any():
        return None
    origin = np.zeros(table.shape[1], np.float32)
    origin[damaged] = np.nanmedian(table[:, damaged], 0)
    return origin.reshape(hosts[0].shape[1:])


def less_origin(x: Any, origin: Any) -> Any:
    """`x − origin`, with the digits that `x` has on the host."""
    if origin is None or x.shape[1:] != origin.shape:  # A wrong shape is reported by the caller.
        return x
    if isinstance(x, jax.Array):
        return x - jnp.asarray(origin)[None]
    if not is_traced(origin):
        return x - np.asarray(origin, np.result_type(x, np.float32))
    # Subtract from the leading digits, which is exact, and then add the rest. The barrier keeps XLA
    # from adding the two constants first.
    leading = x.astype(np.float32)
    return jax.lax.optimization_barrier(leading - origin[None]) + (x - leading).astype(np.float32)
