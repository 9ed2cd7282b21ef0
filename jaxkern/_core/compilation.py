"""How the library's functions are compiled, whatever the user's settings, mesh and platform."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from jaxkern._core.programs import PROGRAMS

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion for our own code, inside a program that forbids them."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def explicit_shardings(tree: Any) -> list[tuple[tuple[int, ...], NamedSharding]]:
    """The shape and sharding of the arrays that are on a mesh with explicit axes."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    return [(t.shape, t.sharding) for t in types if t.sharding.mesh.explicit_axes]


def _on_automatic_axes(fn: Callable[..., T], *args: Any) -> T:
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


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """`jit` with arrays traced and all else static. Arguments go by position."""

    @eqx.filter_jit
    @functools.wraps(fn)
    def jitted(*args: Any) -> T:
        PROGRAMS.new += 1  # This body runs only while it is traced.
        with numpy_rules():
            return _on_automatic_axes(fn, *varying_like(args))

    @functools.wraps(fn)
    def wrapped(*args: Any) -> T:
        PROGRAMS.make_room()
        return jitted(*args)

    return wrapped  # pyright: ignore[reportReturnType]


def staged(fn: Callable[P, T]) -> Callable[P, T]:
    """For a function that only chains `compiled` ones, so that other calls can share its stages.

    On a mesh with explicit axes it is compiled whole, which leaves XLA free between the stages.
    """
    whole = compiled(fn)

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with numpy_rules():
            return (whole if explicit_shardings(args) else fn)(*args, **kwargs)

    return wrapped
