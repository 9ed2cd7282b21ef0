"""A parameter of a loss that has a value for each row."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxkern._inputs.checks import held
from jaxkern._inputs.missing import missing_as_nan
from jaxkern._results.parameters import DATA

T = TypeVar("T")


class ByRow(eqx.Module):
    """In place of any traced parameter of a loss: one value for each row of `y`, by position.

    A plain vector would be a grid of candidates. Solutions are differentiable in the values.

    Examples:
        >>> def censored(y, prediction, is_bound):  # The true value may be above a bound.
        ...     residual = y - prediction
        ...     return jnp.where(is_bound > 0, jnp.maximum(residual, 0), residual) ** 2 / 2
        >>> loss = jk.losses.FromFunction(censored, jk.losses.ByRow([0, 0, 1]))
        >>> print(jk.solve(jnp.ones((3, 3)), [4, 6, 1], loss, 1e-3).fitted.round(1))
        [5. 5. 5.]
    """

    values: Float[Array, " n"] = eqx.field(metadata=DATA)

    def __init__(self, values: ArrayLike) -> None:
        self.values = held(missing_as_nan(values), "values")


def _is_by_row(node: Any) -> bool:
    return isinstance(node, ByRow)


def row_values(tree: Any) -> list[Array]:
    return [node.values for node in jax.tree.leaves(tree, _is_by_row) if _is_by_row(node)]


def _mapped(fn: Callable[[ByRow], Any], tree: T) -> T:
    if not row_values(tree):
        return tree
    return jax.tree.map(lambda x: fn(x) if _is_by_row(x) else x, tree, is_leaf=_is_by_row)


def map_rows(fn: Callable[[Array], Array], tree: T) -> T:
    """`tree` with `fn` of the values of each `ByRow`."""
    return _mapped(lambda node: jax.tree.map(fn, node), tree)


def with_row_values(tree: T, values: Iterable[Array]) -> T:
    each = iter(values)
    return map_rows(lambda _: next(each), tree)


def unwrapped(tree: T) -> T:
    """`tree` with the bare values in place of each `ByRow`."""
    return _mapped(lambda node: node.values, tree)


def of_first_row(tree: T) -> T:
    """For what does not depend on the values."""
    return _mapped(lambda node: node.values.ravel()[0], tree)
