"""Folds of the rows, from every way of naming them."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxkern._inputs.checks import one_of
from jaxkern._inputs.missing import as_labels, split_missing
from jaxkern._inputs.sample import Sample
from jaxkern._runtime.trees import is_traced
from jaxkern._solve.validate import Inputs

_DEFAULT_FOLDS = 5


class Folds(eqx.Module):
    """The rows that each fold does not train on, padded with n.

    The first `sizes` are scored. Any that a splitter leaves out altogether follow, less n.
    If the folds are `by_row`, each is one row, and is scored from the fit on them all.
    """

    members: Int[Array, "folds longest"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    by_row: bool = eqx.field(static=True, default=False)


def make_folds(
    folds: Any, y: Array, dealt: bool = False, copies: np.ndarray | None = None
) -> Folds:
    """A count makes blocks of consecutive rows, or if `dealt` puts row i in fold i mod count.

    `copies` gives each row's first copy. It applies to a count or a name, and keeps those together.
    """
    n = len(y)
    folds = _DEFAULT_FOLDS if folds is None else folds
    if copies is not None:
        folds = _labels_with_copies_together(folds, y, dealt, copies)
    folds = list(folds) if isinstance(folds, Iterator) else folds
    if is_traced(folds):
        raise TypeError("`folds` sets shapes, so it cannot be traced. Close over it instead.")
    if isinstance(folds, str):
        folds = _by_name(folds, y)
    elif hasattr(folds, "split") and hasattr(folds, "get_n_splits"):
        splitter: Any = folds
        folds = list(splitter.split(np.zeros((n, 1)), None if is_traced(y) else _classes(y)))
    if isinstance(folds, list | tuple) and folds and isinstance(folds[0], list | tuple):
        groups = [_from_split(pair, n) for pair in folds]
    elif np.ndim(folds) == 0:
        if not isinstance(np.asarray(folds).item(), int | float) or folds not in range(2, n + 1):
            raise ValueError(f"`folds` must be a count between 2 and the {n} rows; got {folds}.")
        rows = np.arange(n)
        folds = int(np.asarray(folds))
        groups = [rows[k::folds] for k in range(folds)] if dealt else np.array_split(rows, folds)
    else:
        if np.shape(folds) != (n,):
            raise ValueError(f"`folds` must be a count or {n} labels; got shape {np.shape(folds)}.")
        labels = as_labels(folds, "folds")
        groups = [np.flatnonzero(labels == name) for name in np.unique(labels) if name != -1]
    sizes = tuple(int(np.sum(group >= 0)) for group in groups)
    if not groups or min(sizes) == 0 or max(map(len, groups)) >= n:
        raise ValueError("`folds` must leave rows both to validate on and to train on.")
    longest = max(map(len, groups))
    members = [np.pad(group, (0, longest - len(group)), constant_values=n) for group in groups]
    return Folds(jax.device_put(np.stack(members).astype(np.int32)), sizes)


def folds_or_rows(folds: Any, y: Array, copies: Callable[[], np.ndarray | None]) -> Folds:
    """`make_folds` for a selection that also takes "leave_one_out"."""
    if isinstance(folds, str) and folds == "leave_one_out":
        return Folds(jax.device_put(np.arange(len(y), dtype=np.int32)[:, None]), (1,), True)
    return make_folds(folds, y, copies=copies() if keeps_copies(folds) else None)


def keeps_copies(folds: Any) -> bool:
    """Whether the folds are ours to choose. A count or labels of the user's are taken as given."""
    return folds is None or isinstance(folds, str)


def _labels_with_copies_together(folds: Any, y: Array, dealt: bool, copies: np.ndarray) -> Any:
    """The folds of the distinct rows, which their copies follow; or `folds` if they are few."""
    distinct, position = np.unique(copies, return_inverse=True)
    if len(distinct) == len(y) or len(distinct) < (
        _DEFAULT_FOLDS if isinstance(folds, str) else folds
    ):
        return folds
    labels = np.empty(len(distinct) + 1, int)  # The last is for the padding.
    with jax.ensure_compile_time_eval():
        members = np.asarray(make_folds(folds, y[distinct], dealt).members)
    for fold, rows in enumerate(members):
        labels[rows] = fold
    return labels[position]


def _classes(y: Array) -> np.ndarray:
    """One number a row: its class if `y` is one-hot, and otherwise its mean."""
    rows = np.nan_to_num(np.asarray(y)).reshape(len(y), -1)
    one_hot = rows.shape[1] > 1 and np.isin(rows, (0, 1)).all()
    return rows.argmax(1) if one_hot else rows.mean(1)


def _by_name(name: str, y: Array) -> np.ndarray:
    one_of(name, "folds", ("shuffled", "stratified"))
    order = np.random.default_rng(0).permutation(len(y))
    if name == "stratified":
        if is_traced(y):
            raise TypeError("`folds='stratified'` reads `y`, which then cannot be traced.")
        order = order[np.argsort(_classes(y)[order], kind="stable")]
    return np.argsort(order) % _DEFAULT_FOLDS


def _from_split(pair: Any, n: int) -> np.ndarray:
    parts = [np.asarray(part) for part in pair]
    if len(parts) == 2 and all(part.dtype.kind in "iu" and part.ndim == 1 for part in parts):
        used = np.concatenate(parts)
        if len(np.unique(used)) == len(used) and np.isin(used, np.arange(n)).all():
            return np.concatenate([parts[1], np.setdiff1d(np.arange(n), used) - n])
    raise ValueError(f"Each split in `folds` must be a pair of distinct row indices below {n}.")


def without(inputs: Inputs, members: Int[Array, " longest"]) -> Inputs:
    """The training problem of a fold: weight zero drops a row, and keeps the factorisation."""
    weights = inputs.row_weights
    invalid = jnp.where((weights >= 0) & (weights < jnp.inf), 0, weights)  # These must be reported.
    left = weights.at[members].set(invalid[members], mode="drop")
    return dataclasses.replace(inputs, weights=left, all_weights=weights)


def as_given(y: Any, sample: Sample) -> Any:
    """The targets for `make_folds`. Under `jit`, converting a constant would hide its values."""
    return sample.y if is_traced(y) else np.asarray(split_missing(y)[0], float)
