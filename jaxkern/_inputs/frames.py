"""The labels and the dates of data frames, read without importing pandas or polars."""

import itertools
from typing import Any

import numpy as np

from jaxkern._runtime.warning import warn

Names = tuple[str, ...]


def column_names(x: Any) -> Names | None:
    """None for anything but a frame whose columns have distinct names. Numbers are no names."""
    names = tuple(x.columns) if hasattr(x, "columns") and np.ndim(x) == 2 else ()
    is_named = names and all(isinstance(name, str) for name in names)
    return tuple(map(str, names)) if is_named and len(set(names)) == len(names) else None


def with_columns(x: Any, names: Names | None, name: str = "x", extra: int = 0) -> Any:
    """The columns `names` of the frame `x`, in that order. Anything unnamed counts by position.

    If `x` has exactly `extra` other columns, they follow.
    """
    given = column_names(x)
    if names is None or given is None:
        return x
    if missing := [each for each in names if each not in given]:
        raise ValueError(
            f"`{name}` lacks the columns {missing}: it has {list(given)}, and must have "
            f"{list(names)}. To match them by position instead, pass `{name}.to_numpy()`."
        )
    others = [each for each in given if each not in names]
    return x[[*names, *(others if len(others) == extra else ())]]


def row_labels(x: Any) -> Any:
    """The index of a pandas object, or None."""
    index = getattr(x, "index", None)
    return index if hasattr(index, "get_indexer") else None


def require_same_order(**arguments: Any) -> None:
    """Rows count by position, so labels that say otherwise must not pass unseen.

    Only the same labels in another order say so. If one side has the labels 0, 1, 2, …, it may have
    been made from a bare array and be in the right order after all, so that is only a warning.
    """
    labelled = [(name, i) for name, x in arguments.items() if (i := row_labels(x)) is not None]
    for (first, a), (second, b) in itertools.combinations(labelled, 2):
        if len(a) != len(b) or a.equals(b) or not (a.is_unique and b.is_unique and a.isin(b).all()):
            continue
        message = (
            f"`{first}` and `{second}` have the same index in different orders, and rows count by "
            f"position. Pass `{second}.loc[{first}.index]` to align them, or `{second}.to_numpy()`."
        )
        if not any(index.tolist() == list(range(len(index))) for index in (a, b)):
            raise ValueError(message)
        return warn(message)


def date_columns(x: Any) -> dict[Any, np.ndarray]:
    """The columns of dates or of time spans, as NumPy's. One array or series has the key None."""

    def is_temporal(dtype: Any) -> bool:
        if hasattr(dtype, "is_temporal"):
            return dtype.is_temporal()
        return getattr(dtype, "kind", "f") in "mM"

    def as_numpy(column: Any) -> np.ndarray:
        is_zoned = getattr(column.dtype, "tz", None) is not None
        return np.asarray(column, column.dtype.base if is_zoned else None)  # Then it is in UTC.

    if hasattr(x, "columns") and hasattr(x, "dtypes"):
        pairs = zip(x.columns, x.dtypes, strict=True)
        return {name: as_numpy(x[name]) for name, dtype in pairs if is_temporal(dtype)}
    return {None: as_numpy(x)} if is_temporal(getattr(x, "dtype", None)) else {}


def refuse_dates(x: Any, name: str) -> None:
    """As numbers they would be ticks of whichever unit they happen to be stored in."""
    for column in date_columns(x):
        where = f"`{name}`" if column is None else f"The column {column!r} of `{name}`"
        raise TypeError(
            f"{where} holds dates or time spans. Give it a unit first, for example "
            "`(t - t0) / np.timedelta64(1, 'D')` for days since t0."
        )
