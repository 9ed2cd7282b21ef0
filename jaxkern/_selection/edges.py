"""A best cell on the edge of its grid, beyond which there may be a better one.

This reads values, so it finds nothing under a JAX transformation.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._runtime.trees import is_traced, stop_gradient
from jaxkern._runtime.warning import warn
from jaxkern._selection.cross_validation import CrossValidation

_FALLING = 1e-3  # A score that falls by a smaller share on its way to the edge has levelled off.
_MORE = 3  # Values by which a grid grows.


def _edge(validation: CrossValidation, values: Any, axis: int) -> int:
    """−1 or 1 if the score falls towards the least or the largest of `values`, and otherwise 0."""
    score, best, values = stop_gradient((validation.score, validation.best_index, values))
    if (
        values is None
        or is_traced((score, values))
        or len(values) < 3
        or np.size(values) > len(values)
    ):
        return 0
    index: list[Any] = [int(k) for k in best]
    least = np.asarray(score)[tuple(index)]
    index[axis] = np.argsort(np.ravel(values))
    line = np.asarray(score)[tuple(index)]
    for side, end, inner in (-1, line[0], line[1]), (1, line[-1], line[-2]):
        if np.isfinite(least) and end == least and inner - end > _FALLING * abs(end):
            return side
    return 0


def beyond_the_edge(validation: CrossValidation, lams: Array, axis: int) -> Array | None:
    """More of a decreasing geometric grid, in the same order, if its best is at an end."""
    side = _edge(validation, lams, axis)
    if not side:
        return None
    powers = np.arange(1, _MORE + 1) if side < 0 else np.arange(-_MORE, 0)
    return lams[-1 if side < 0 else 0] * (lams[1] / lams[0]) ** jnp.asarray(powers, lams.dtype)


def warn_of_edges(validation: CrossValidation, axes: list[tuple[str, Any]]) -> None:
    """`axes` has each one's name and values. Values of None are not the user's."""
    for axis, (name, values) in enumerate(axes):
        if side := _edge(validation, values, axis):
            end, beyond = ("least", "smaller") if side < 0 else ("largest", "larger")
            warn(
                f"The best `{name}` is the {end} of its grid, and the score is still falling "
                f"there. Add {beyond} values."
            )


def warn_of_failures(validation: CrossValidation) -> None:
    """A cell that failed may have been the better one, unless the score rises on the way to it."""
    score, best = stop_gradient((validation.score, validation.best_index))
    if is_traced(score) or not np.isfinite(np.min(score)):
        return
    near = np.asarray(score)[tuple(slice(max(int(k) - 1, 0), int(k) + 2) for k in best)]
    if not np.isfinite(near).all():
        warn(
            f"{np.sum(~np.isfinite(score))} of {score.size} cells failed, some of them beside the "
            f"best, so a better choice may have been missed. {validation.message}"
        )
