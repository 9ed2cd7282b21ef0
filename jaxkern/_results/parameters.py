"""What kernels and losses share: they print their values, and their parameters have names."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxkern._numerics.reductions import all_finite
from jaxkern._runtime.trees import is_traced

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


def _show(value: Any) -> str:
    if isinstance(value, Parametrised):
        return repr(value)
    if type(value) is tuple:
        return f"({', '.join(map(_show, value))}{',' * (len(value) == 1)})"
    if eqx.is_array(value) and not is_traced(value) and value.size <= _PRINTED:
        text = np.array2string(np.asarray(value), separator=", ", formatter={"all": str})
        return text.replace("\n", "")
    return eqx.tree_pformat(value)
