"""Missing values, however NumPy, pandas or polars marks them."""

from typing import Any

import jax
import numpy as np


def split_missing(x: Any) -> tuple[Any, np.ndarray | None]:
    """The values, and where a masked array or a nullable column marks any as missing."""
    if type(x) in (list, tuple) and any(map(np.ma.isMaskedArray, x)):
        return split_missing(np.ma.stack(x))
    if np.ma.isMaskedArray(x):
        return (x.filled(0), np.ma.getmaskarray(x)) if np.ma.is_masked(x) else (x.data, None)
    if hasattr(x, "isna") and hasattr(x, "to_numpy"):
        dtypes = list(x.dtypes) if x.ndim == 2 else [x.dtype]
        nullable = [not isinstance(dtype, np.dtype) or dtype.kind == "O" for dtype in dtypes]
        missing = np.asarray(x.isna()) & nullable
        if missing.any():
            single = all(str(dtype).lower() == "float32" for dtype in dtypes)
            values = np.where(missing, 0, np.asarray(x.astype(object)))
            return values.astype(np.float32) if single else values, missing
    if hasattr(x, "null_count") and hasattr(x, "to_numpy") and hasattr(x, "fill_nan"):  # polars
        is_frame = hasattr(x, "columns")
        nulls = [np.asarray(each.is_null()) for each in (x.get_columns() if is_frame else [x])]
        missing = np.stack(nulls, 1) if is_frame else nulls[0]
        if missing.any():
            return np.where(missing, 0, np.asarray(x)), missing
    return x, None


def missing_as_nan(x: Any) -> Any:
    values, missing = split_missing(x)
    if missing is None:
        return x
    return np.where(missing, np.nan, values if values.dtype.kind == "f" else values.astype(float))


def _refuse(missing: Any, name: str) -> None:
    if missing is not None and np.any(missing):
        raise ValueError(f"`{name}` has {np.sum(missing)} missing values. Drop or impute them.")


def complete(x: Any, name: str) -> Any:
    """The values of `split_missing`, where there is no mask to take the missing ones."""
    x, missing = split_missing(x)
    _refuse(missing, name)
    return x


def as_labels(x: Any, name: str) -> np.ndarray:
    """Labels of any kind, of which none is missing, None or NaN."""
    x = complete(x, name)
    if np.asarray(x).dtype.kind in "fOU":
        each = np.asarray(x, object)  # A list of strings would turn NaN into one.
        _refuse((each != each) | np.equal(each, np.array(None)), name)
    return np.asarray(x)


def as_flags(x: Any, name: str) -> Any:
    """A mask, in which None and NaN are missing too: as numbers, both would count as true."""
    x = complete(x, name)
    on_device = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(x))
    return x if on_device else as_labels(x, name)
