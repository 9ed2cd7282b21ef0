"""Covariates of text or categories, as a column of ones and zeros for each level but the first."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxkern._inputs.frames import Levels, column_names, frame_column, labels_of, with_codes
from jaxkern._inputs.missing import as_labels
from jaxkern._runtime.trees import is_traced

Factors = tuple[tuple[int, Levels], ...]  # The position and the levels of each.


def _as_table(x: Any) -> Any:
    return np.array(x, object) if isinstance(x, list | tuple) and not is_traced(x) else x


def factors_of(x: Any) -> Factors:
    """Their levels are those that occur, in the order of their categories or else sorted."""
    x = _as_table(x)
    if not (hasattr(x, "to_numpy") or isinstance(x, np.ndarray)) or len(x.shape) not in (1, 2):
        return ()
    each = [x] if len(x.shape) == 1 else [frame_column(x, k) for k in range(x.shape[1])]
    found = []
    for k, column in enumerate(each):
        declared = getattr(column.dtype, "categories", None)
        if declared is None and np.asarray(column).dtype.kind not in "OUST":
            continue
        labels = set(labels_of(column)) - {None}
        if hasattr(declared, "to_list"):
            found.append((k, tuple(x for x in declared.to_list() if x in labels)))  # pyright: ignore
        elif any(isinstance(label, str) for label in labels):
            found.append((k, tuple(sorted(labels, key=str))))
    return tuple(found)


def dummies(codes: np.ndarray, factors: Factors) -> np.ndarray:
    """From the columns of `with_codes`. A missing level gives NaN."""
    each = list(codes.T[..., None])
    for k, levels in factors:
        if (each[k] == -2).any():
            raise ValueError(f"A covariate has a level that its fit had not. Those were {levels}.")
        each[k] = np.where(each[k] < 0, np.nan, each[k] == np.arange(1, len(levels)))
    return np.hstack(each)


def with_dummies(x: Any, factors: Factors) -> Any:
    """Where the levels are text, an array of numbers holds those columns already."""
    if not factors or x is None or is_traced(x):
        return x
    if not hasattr(x, "to_numpy"):
        x = np.array(x, object)
        is_text = any(isinstance(label, str) for _, levels in factors for label in levels)
        if is_text and not factors_of(x):
            return x.astype(float)
    return dummies(with_codes(x, dict(factors)), factors)


def dummy_names(names: Any, factors: Factors) -> tuple[str, ...]:
    known = dict(factors)
    each = ([f"{x}[{a}]" for a in known[k][1:]] if k in known else [x] for k, x in enumerate(names))
    return tuple(name for group in each for name in group)


def covariate_names(x: Any) -> tuple[str, ...]:
    """Of the columns of `with_dummies`."""
    count = (*np.shape(x), 1)[1]
    name = getattr(x, "name", None) if np.ndim(x) == 1 else None
    names = column_names(x) or ([str(name)] if name else [f"z{k}" for k in range(count)])
    return dummy_names(names, factors_of(x))


def numbered(labels: Any, name: str) -> Int[Array, " n"]:
    """From zero up, in their sorted order."""
    if is_traced(labels):
        found = jnp.unique(jnp.asarray(labels), size=len(labels), return_inverse=True)
    else:
        found = np.unique(as_labels(labels, name), return_inverse=True)
    return jnp.asarray(found[1], jnp.int32)
