"""Finding the copies of a row, which must not validate each other.

A row whose copy is trained on is predicted best by a fit that merely memorises. Folds set shapes,
so this runs on the host, and finds nothing in data that a JAX transformation is tracing.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from jaxkern._inputs.missing import split_missing
from jaxkern._inputs.pytrees import is_tree, packed, without_rows
from jaxkern._numerics.arrays import columns, eps, pseudorandom
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast, stop_gradient
from jaxkern.grams._base import AnyGram
from jaxkern.grams._dense import as_any_gram
from jaxkern.grams._operator import Quadratic, as_operator
from jaxkern.grams._tensor import Tensor

# Rows of a Gram are copies if their products with this many random vectors agree to this many
# roundings of the largest. XLA need not round the products of two equal rows alike.
_PROBES = 3
_ROUNDINGS = 8


def _on_host(x: Any) -> np.ndarray | None:
    """`x` with one row a point and zeros where it is missing, or None if it cannot be read."""
    x = stop_gradient(x)
    arrays = [leaf for leaf in jax.tree.leaves(x) if isinstance(leaf, jax.Array)]
    if any(isinstance(a, Tracer) or not a.is_fully_addressable for a in arrays):
        return None
    values = np.asarray(split_missing(x)[0], float)
    return values.reshape(len(values), -1)


def _first_of_equal(table: np.ndarray) -> np.ndarray:
    """For each row, the position of the first that equals it."""
    _, first, inverse = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return first[inverse.ravel()]


def _equal_targets(y: Any, weights: Any, mask: Any) -> np.ndarray | None:
    """`_first_of_equal` for the targets, or None if all differ. Rows left out all differ."""
    values = _on_host(y)
    if values is None:
        return None
    counted = np.ones(values.shape, bool)
    for given in (each for each in (weights, mask) if each is not None):
        flags = _on_host(given)
        if flags is None:
            return None
        counted &= np.repeat(flags != 0, values.shape[1] // flags.shape[1], 1)
    own = np.where(counted.any(1), -1, np.arange(len(values)))
    first = _first_of_equal(np.column_stack([np.where(counted, values, 0), own]))
    return None if np.array_equal(first, np.arange(len(first))) else first


def copies_in_points(x: Any, y: Any, weights: Any, mask: Any) -> np.ndarray | None:
    """For each row, the position of the first with the same inputs and targets; or None."""
    targets = _equal_targets(y, weights, mask)
    points = None if targets is None else _on_host(packed(x, without_rows(x)) if is_tree(x) else x)
    if targets is None or points is None:
        return None
    return _first_of_equal(np.column_stack([targets, points]))


def copies_in_gram(
    make_gram: Callable[[], Any], y: Any, weights: Any, mask: Any
) -> np.ndarray | None:
    """`copies_in_points` from the Gram alone, which is made only if some targets are equal."""
    first = _equal_targets(y, weights, mask)
    if first is None:
        return None
    products = _products(cast(stop_gradient(as_any_gram(make_gram())), float_dtype()))
    table = _on_host(products)
    if table is None:
        return None
    for column in table.T:  # Split each group wherever its sorted products part.
        order = np.lexsort((column, first))
        is_close = np.diff(column[order]) <= _ROUNDINGS * eps(products) * np.abs(column).max()
        groups = np.cumsum(np.r_[0, (np.diff(first[order]) != 0) | ~is_close])
        first = _first_of_equal(groups[np.argsort(order), None])
    return first


@compiled
def _products(gram: AnyGram) -> Array:
    """For each row, numbers that are equal only for copies."""
    operator = as_operator(gram)
    if not isinstance(operator, Quadratic):  # A tensor kernel's has no rows, but keeps its points.
        assert isinstance(gram, Tensor)
        return columns(gram.x)
    inputs = operator.inputs
    vectors = pseudorandom(_PROBES * gram.size, inputs.diagonal().dtype).reshape(-1, _PROBES)
    return inputs.matmul(vectors - 0.5)
