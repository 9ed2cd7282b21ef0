"""What kernels and losses share: they print their values, and their parameters have names."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxkern._core.arrays import all_finite, is_traced

T = TypeVar("T")
_NO_FIELDS = "_given", "_double"  # Pickles up to format version 4 hold these beside the fields.
_PRINTED = 8  # Entries up to which an array prints its values.


class Parametrised(eqx.Module):
    """Base of kernels, losses and convex functions."""

    @property
    def grid_parameters(self) -> tuple[str, ...]:
        """The fields in which a selection reads the first axis as a grid of candidates.

        A subclass may simply write `grid_parameters = ("power",)`. Each must hold an array.
        """
        return ()

    def has_valid_parameters(self) -> Bool[Array, ""]:
        """Whether the parameters are in range. If not, a fit has the status `INVALID_PARAMETER`."""
        return all_finite(self)

    def __repr__(self) -> str:
        fields = [field.name for field in dataclasses.fields(self) if field.repr]
        shown = ", ".join(f"{name}={_show(getattr(self, name, None))}" for name in fields)
        return f"{type(self).__name__}({shown})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_later_fields(self, state))

    def __sklearn_clone__(self) -> Self:
        return self


def with_later_fields(module: Any, state: dict[str, Any]) -> dict[str, Any]:
    """The `state` of a pickle, with the defaults of the fields that were added since."""
    fields = [f for f in dataclasses.fields(module) if f.default is not dataclasses.MISSING]
    known = {name: value for name, value in state.items() if name not in _NO_FIELDS}
    return {field.name: field.default for field in fields} | known


# The metadata of a field that describes the data, such as a grid or its measure.
DATA: dict[str, Any] = {"is_data": True}


def tunable(tree: Any) -> Any:
    """`tree` with a flag for each leaf: whether it is floating, and in no field of `DATA`."""

    def flags(node: Any) -> Any:
        if not isinstance(node, eqx.Module):
            return eqx.is_inexact_array(node)
        data = {field.name for field in dataclasses.fields(node) if field.metadata.get("is_data")}

        def of_child(path: Any, child: Any) -> Any:
            is_data = getattr(path[0], "name", None) in data
            return jax.tree.map(lambda _: False, child) if is_data else tunable(child)

        return jax.tree.map_with_path(of_child, node, is_leaf=lambda child: child is not node)

    return jax.tree.map(flags, tree, is_leaf=lambda node: isinstance(node, eqx.Module))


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


def _show(value: Any) -> str:
    if isinstance(value, Parametrised):
        return repr(value)
    if type(value) is tuple:
        return f"({', '.join(map(_show, value))}{',' * (len(value) == 1)})"
    if eqx.is_array(value) and not is_traced(value) and value.size <= _PRINTED:
        text = np.array2string(np.asarray(value), separator=", ", formatter={"all": str})
        return text.replace("\n", "")
    return eqx.tree_pformat(value)


def named_parameters(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """The public fields of a module and of those within it, named as scikit-learn would."""
    for field in dataclasses.fields(node) if isinstance(node, eqx.Module) else ():
        if not field.name.startswith("_"):
            name = f"{prefix}__{field.name}"
            value = getattr(node, field.name)
            yield name, value
            yield from named_parameters(value, name)


def with_parameter(node: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    inner = getattr(node, path[0])
    new = with_parameter(inner, path[1:], value)
    return node if new is inner else dataclasses.replace(node, **{path[0]: new})
