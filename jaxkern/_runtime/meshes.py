"""What a call needs on a mesh of devices, and inside `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def explicit_shardings(tree: Any) -> list[tuple[tuple[int, ...], NamedSharding]]:
    """The shape and sharding of the arrays that are on a mesh with explicit axes."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return [(t.shape, t.sharding) for t in types if t.sharding.mesh.explicit_axes]


def on_automatic_axes(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, with XLA choosing the shardings inside. Rows come out as they went in."""
    found = explicit_shardings(args)
    mesh = found[0][1].mesh if found else jax.sharding.get_abstract_mesh()
    if not mesh.explicit_axes:
        return fn(*args)
    rows = {shape[:1]: s.spec[:1] for shape, s in found if shape and s.spec[0] is not None}
    arrays, rest = eqx.partition(args, eqx.is_array)
    static = []

    def flat(arrays: Any) -> Any:
        values, others = eqx.partition(fn(*eqx.combine(arrays, rest)), eqx.is_array)
        static.append(others)
        return values

    def sharding(shape: tuple[int, ...]) -> NamedSharding:
        return NamedSharding(mesh, PartitionSpec(*rows.get(shape[:1], ())))

    automatic: Any = jax.sharding.auto_axes(jax.jit(flat), axes=mesh.explicit_axes)
    shapes = jax.eval_shape(functools.partial(automatic, out_sharding=sharding(())), arrays)
    values = automatic(arrays, out_sharding=jax.tree.map(lambda x: sharding(x.shape), shapes))
    return eqx.combine(values, static[0])


def varying_like(tree: T, *others: Any) -> T:
    """Inside `shard_map`, `tree` marked as varying over every axis that any of the arrays does.

    JAX wants the two ends of a loop, and the two branches of a `cond`, to agree in that.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(x: Any) -> frozenset[str]:
        return jax.typeof(x).manual_axis_type.varying

    def mark(x: Any) -> Any:
        missing = tuple(union - axes(x)) if eqx.is_array(x) else ()
        return jax.lax.pcast(x, missing, to="varying") if missing else x

    union = frozenset().union(*map(axes, filter(eqx.is_array, jax.tree.leaves((tree, others)))))
    return jax.tree.map(mark, tree)
