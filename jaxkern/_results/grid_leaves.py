"""Which parameters of a kernel or a loss may be grids, and picking one candidate of each."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxkern._results.parameters import Parametrised

T = TypeVar("T")


class GridLeaf(NamedTuple):
    """A parameter that is among the `grid_parameters` of the module that holds it."""

    position: int  # Among the leaves of the whole tree.
    path: tuple[str, ...]  # The fields that lead to it. The last is its own name.
    value: Any


def grid_leaves(tree: Parametrised) -> list[GridLeaf]:
    """The parameters of `tree`, and of the modules within it, that may be grids."""

    def visit(node: Parametrised, prefix: tuple[str, ...]) -> Iterator[tuple[str, ...] | None]:
        """For each leaf in order, its path if it may be a grid."""

        def is_part(child: Any) -> bool:
            return child is not node and isinstance(child, Parametrised)

        for keys, child in jax.tree.leaves_with_path(node, is_leaf=is_part):
            path = (*prefix, *(key.name for key in keys if hasattr(key, "name")))
            if is_part(child):
                yield from visit(child, path)
            else:
                yield path if path[-1] in node.grid_parameters else None

    found = enumerate(zip(visit(tree, ()), jax.tree.leaves(tree), strict=True))
    return [GridLeaf(position, path, leaf) for position, (path, leaf) in found if path]


def at_grid_point(tree: T, axes: list[GridLeaf], index: Any) -> T:
    """`tree` with each of `axes` replaced by its candidate at the next entry of `index`."""
    leaves, structure = jax.tree.flatten(tree)
    for axis, k in zip(axes, index, strict=False):
        leaves[axis.position] = axis.value[k]
    return structure.unflatten(leaves)
