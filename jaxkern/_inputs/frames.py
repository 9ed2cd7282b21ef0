"""The labels and the dates of data frames, read without importing pandas or polars."""

import itertools
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxkern._inputs.missing import missing_as_nan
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


Levels = tuple[Any, ...]


def frame_column(x: Any, position: int) -> Any:
    return x.iloc[:, position] if hasattr(x, "iloc") else x[:, position]


def labels_of(column: Any) -> list[Any]:
    """With None for a missing one."""
    column = (
        column.astype(object).where(column.notna(), None) if hasattr(column, "notna") else column
    )
    labels = column.to_list() if hasattr(column, "to_list") else np.asarray(column).tolist()
    return [None if label != label else label for label in labels]


def levels_of(column: Any) -> Levels | None:
    """Those of a column of text or of categories, in their own order if they have one."""
    declared: Any = getattr(column.dtype, "categories", None)
    if declared is None and np.asarray(column).dtype.kind not in "OUST":
        return None
    labels = set(labels_of(column)) - {None}
    if all(isinstance(label, Number) for label in labels):
        return None
    is_ordered = getattr(column.dtype, "ordered", hasattr(declared, "dtype"))  # pandas, or polars.
    return tuple(
        declared.to_list() if declared is not None and is_ordered else sorted(labels, key=str)
    )


def with_codes(x: Any, levels: dict[int, Levels]) -> Any:
    """Numbers in place of the labels of those columns: −1 if it is missing, and −2 if it is new."""
    if not levels or isinstance(x, jax.Array):
        return x
    x = np.array(x, object) if isinstance(x, list | tuple) else x
    if isinstance(x, np.ndarray) and x.dtype.kind not in "OUST":
        return x  # These are codes already.
    each = [x] if len(x.shape) == 1 else [frame_column(x, k) for k in range(x.shape[1])]
    for k, column in enumerate(each):
        if k in levels:
            codes = {label: code for code, label in enumerate(levels[k])} | {None: -1}
            each[k] = [codes.get(label, -2) for label in labels_of(column)]
        else:
            refuse_dates(column, "x")
            each[k] = missing_as_nan(column)
    try:
        return np.stack([np.asarray(column, float) for column in each], 1)
    except ValueError as error:
        raise TypeError(f"A column of text needs a `Categorical` kernel: {error}") from error
