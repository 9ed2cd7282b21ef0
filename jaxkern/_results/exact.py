"""Results that show their arrays in the user's dtype, and predict from float64.

At a small `lam` a prediction is what is left when huge coefficients cancel, so it needs all their
digits. But without float64 enabled, JAX warns at any arithmetic on a float64 array. So a result's
public fields are narrowed, its private ones are not, and `_exact` holds the originals of the public
fields from which it predicts.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._results.parameters import tunable, with_later_fields
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.precision import has_float64
from jaxkern._runtime.trees import cast, fresh, is_traced
from jaxkern._runtime.warning import warn

T = TypeVar("T")


class Exact(eqx.Module):
    """Base of results and Grams. A subclass that names `_predicts_from` has the field `_exact`."""

    _predicts_from: ClassVar[tuple[str, ...]] = ()

    def _is_shown(self, field: str) -> bool:
        """Whether users compute with this field themselves."""
        return not field.startswith("_")

    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        """JAX would narrow its own 64-bit arrays when it unpickles them, so NumPy's stand in."""
        leaves, structure = jax.tree.flatten(vars(self), _is_exact)
        moved = [k for k, x in enumerate(leaves) if _is_wide(x, jax.Array) and not is_traced(x)]
        for k in moved:
            leaves[k] = np.asarray(leaves[k])
        is_shown = any(_is_wide(x, jax.Array) for x in jax.tree.leaves(_shown(self), _is_exact))
        return structure.unflatten(leaves), is_shown

    def __setstate__(self, state: tuple[dict[str, Any], bool] | dict[str, Any]) -> None:
        """Up to format version 4 the state was the fields alone, with JAX's arrays."""
        fields, was_on_device = (state, False) if isinstance(state, dict) else state
        if "_double" in fields and not jax.enable_x64.value:
            warn(
                "Unpickling has narrowed this float64 result of an earlier jaxkern. To keep it "
                "whole, call `jax.config.update('jax_enable_x64', True)` first."
            )
        if was_on_device and jax.enable_x64.value:
            fields = jax.tree.map(_on_device, fields, is_leaf=_is_exact)
        vars(self).update(with_later_fields(self, fields))
        self._upgrade()
        vars(self).update(vars(safe_from_narrowing(self)))

    def _upgrade(self, /) -> None:
        """Turn what an earlier release has saved into today's fields, in place."""


def _is_exact(node: Any) -> bool:
    return isinstance(node, Exact)


def _is_wide(leaf: Any, kind: Any) -> bool:
    return isinstance(leaf, kind) and leaf.dtype in (np.float64, np.int64)


@jax.enable_x64(True)
def _on_device(leaf: Any) -> Any:
    return jnp.asarray(fresh(leaf)) if _is_wide(leaf, np.ndarray | np.generic) else leaf


def _map_nodes(fn: Callable[[Any], dict[str, Any]], tree: T) -> T:
    """`tree`, with the fields that `fn` gives for each `Exact` in it, the innermost first."""

    def of_node(node: Any) -> Any:
        if not _is_exact(node):
            return node
        new = object.__new__(type(node))
        vars(new).update(_map_nodes(fn, vars(node)))
        vars(new).update(fn(new))
        return new

    return jax.tree.map(of_node, tree, is_leaf=_is_exact)


def _shown(node: Exact) -> dict[str, Any]:
    return {name: x for name, x in vars(node).items() if node._is_shown(name)}


def _originals(node: Any) -> dict[str, Any]:
    return {name: getattr(node, name) for name in node._predicts_from}


def exact(tree: T) -> T:
    """`tree`, with the originals in place of the narrowed fields."""

    def restored(node: Any) -> dict[str, Any]:
        return (node._exact or {}) | {"_exact": None} if node._predicts_from else {}

    return _map_nodes(restored, tree)


def safe_from_narrowing(tree: T) -> T:
    """`tree`, whose predictions no longer depend on NumPy arrays. `jax.jit` would narrow those."""

    def on_device(node: Any) -> dict[str, Any]:
        hidden = {name: x for name, x in vars(node).items() if not node._is_shown(name)}
        on_host = any(
            _is_wide(x, np.ndarray | np.generic) for x in jax.tree.leaves(_originals(node))
        )
        if on_host and node._exact is None:
            hidden["_exact"] = _originals(node)
        return jax.tree.map(_on_device, hidden)

    return _map_nodes(on_device, tree)


def narrowed(tree: T, integer: Any = np.int64) -> T:
    """`tree` as its user is to see it: in float32, and with no integer wider than `integer`."""

    def with_originals(node: Any) -> dict[str, Any]:
        is_due = node._predicts_from and node._exact is None
        originals = _originals(node)
        return {"_exact": cast(originals, float)} if is_due and has_float64(originals) else {}

    tree = _map_nodes(with_originals, tree)
    paths_and_leaves, structure = jax.tree.flatten_with_path(tree)
    leaves = [leaf for _, leaf in paths_and_leaves]
    narrow = {np.dtype(np.float64): np.dtype(np.float32), np.dtype(np.int64): np.dtype(integer)}
    is_parameter = jax.tree.leaves(tunable(tree))
    wanted = {}
    for k, (path, leaf) in enumerate(paths_and_leaves):
        is_private = any(getattr(key, "name", "").startswith("_") for key in path)
        if is_private or not eqx.is_array(leaf) or narrow.get(leaf.dtype, leaf.dtype) == leaf.dtype:
            continue
        if not isinstance(leaf, jax.Array):
            leaves[k] = leaf.astype(narrow[leaf.dtype])
        elif leaf.dtype == np.float64 and not (is_parameter[k] or is_traced(leaf)):
            # A kernel's grid may be fitted on again, and may be dates.
            leaves[k] = np.asarray(leaf)
        else:
            wanted[k] = narrow[leaf.dtype]
    found = _converted([leaves[k] for k in wanted], tuple(wanted.values())) if wanted else []
    for k, leaf in zip(wanted, found, strict=True):
        leaves[k] = leaf
    return structure.unflatten(leaves)


def _converted(arrays: list[Array], dtypes: tuple[np.dtype, ...]) -> list[Array]:
    """On a CPU NumPy does it, which saves each first call a tenth of a second of compiling."""
    if is_traced(arrays) or any(x.committed for x in arrays) or on_accelerator():
        return _on_their_devices(arrays, dtypes)
    with np.errstate(over="ignore"):
        return jax.device_put(
            [np.asarray(x).astype(t) for x, t in zip(arrays, dtypes, strict=True)]
        )


@functools.partial(jax.jit, static_argnums=1)  # One program, and not one for each shape.
def _on_their_devices(arrays: list[Array], dtypes: tuple[np.dtype, ...]) -> list[Array]:
    return [x.astype(dtype) for x, dtype in zip(arrays, dtypes, strict=True)]
