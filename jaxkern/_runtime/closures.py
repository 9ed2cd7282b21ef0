"""What the user's functions read from outside themselves, as part of a compiled program's key.

`jit` knows a function by its identity, and keeps the values that it read when it was first traced.
A user who has written no `jit` expects the function as it is at the call. So the globals and the
closure that it names are looked up anew each time, through helpers, containers and attributes.
"""

import contextlib
import dis
import functools
import hashlib
import sys
import types
import uuid
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

_LIBRARIES = {"chex", "equinox", "jax", "jaxkern", "jaxlib", "numpy", "optax", "scipy"}
_DEPTH = 8  # References that are followed from a function.
_PROCESS = uuid.uuid4().hex  # A hash of code means nothing in another process.


def _is_users(definition: Any) -> bool:
    """Of a module, a class or a function."""
    is_module = isinstance(definition, types.ModuleType)
    package = str(getattr(definition, "__name__" if is_module else "__module__", "")).split(".")[0]
    return package not in _LIBRARIES and package not in sys.stdlib_module_names - {"__main__"}


def _methods(cls: type) -> Iterator[Any]:
    for owner in filter(_is_users, cls.__mro__):
        for member in vars(owner).values():
            member = getattr(member, "fget", None) or getattr(member, "method", member)
            if isinstance(member, types.FunctionType) and not member.__name__.endswith("init__"):
                yield member


def _functions_in(node: Any) -> Iterator[Any]:
    if isinstance(node, eqx.Module):
        yield from _methods(type(node))
        node = vars(node)
    if isinstance(node, dict | list | tuple):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _functions_in(child)
    elif callable(node) and not isinstance(node, type):
        yield node


@functools.lru_cache(1024)
def _functions_of(structure: Any) -> tuple[Any, ...]:
    """Those in the static fields and the classes of a pytree."""
    return tuple(_functions_in(structure.unflatten([None] * structure.num_leaves)))


class _Same:
    """Equal only for one and the same array, which it does not keep alive."""

    def __init__(self, array: Any) -> None:
        self.array = weakref.ref(array)
        self.address = id(array)

    def __hash__(self) -> int:
        return self.address

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Same) and self.array() is other.array() is not None


def _names(code: types.CodeType) -> tuple[str, ...]:
    """The globals and the attributes that it may read."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return sum(inner, code.co_names)


@functools.lru_cache(1024)
def _globals(code: types.CodeType) -> tuple[str, ...]:
    inner = (_globals(each) for each in code.co_consts if isinstance(each, types.CodeType))
    own = (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    return sum(inner, tuple(own))


def _read_by(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """The names and the values."""
    code, found = function.__code__, function.__globals__
    yield from ((name, found[name]) for name in _globals(code) if name in found)
    if function.__defaults__ or function.__kwdefaults__:
        yield "defaults", (function.__defaults__, function.__kwdefaults__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # A variable that has no value yet.
            yield name, cell.cell_contents


def _values(node: Any, names: tuple[str, ...], path: tuple[int, ...]) -> Iterator[Hashable]:
    """Of `node`, as read by a function that has those `names`. `path` leads here."""
    children: Any = ()
    if id(node) in path or len(path) > _DEPTH:
        return
    if isinstance(node, bool | int | float | complex | str | np.generic | None):
        yield type(node).__name__, str(node)
    elif isinstance(node, jax.Array):
        yield _Same(node)
    elif isinstance(node, np.ndarray) or hasattr(type(node), "to_numpy"):
        array = np.asarray(node)
        content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        yield array.shape, array.dtype.name, hashlib.blake2b(content).digest()
    elif isinstance(node, dict | list | tuple):
        children = node.values() if isinstance(node, dict) else node
    elif isinstance(node, functools.partial):
        children = node.func, node.args, node.keywords
    elif isinstance(node, types.MethodType):
        names, children = _names(node.__code__), (node.__func__, node.__self__)
    elif isinstance(node, types.FunctionType):
        yield node.__code__
        if _is_users(node):
            names = _names(node.__code__)
            children = (value for _, value in _read_by(node))
    elif isinstance(node, types.ModuleType | type):
        children = [vars(node)[k] for k in names if k in vars(node)] if _is_users(node) else ()
    elif isinstance(node, eqx.Module) or _is_users(type(node)) or hasattr(node, "__dict__"):
        methods = list(_methods(type(node)))
        names = sum((_names(method.__code__) for method in methods), names)
        is_whole = isinstance(node, eqx.Module)
        fields = getattr(node, "__dict__", {}).items()
        children = methods + [x for name, x in fields if is_whole or name in names]
    for child in children:
        yield from _values(child, names, (*path, id(node)))


def _functions(tree: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(tree)
    return *_functions_of(structure), *filter(callable, leaves)


def outside_values(tree: Any) -> tuple[Hashable, ...]:
    """A key that changes with anything that the functions in `tree` read."""
    return tuple(value for function in _functions(tree) for value in _values(function, (), ()))


def _digest(values: list[Hashable]) -> str | None:
    """The same in any process, so code has no part in it. None without data, or for traced data."""
    data = []
    for value in values:
        if isinstance(value, _Same):
            array: Any = value.array()
            if isinstance(array, Tracer):
                return None
            is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
            data += fingerprint(np.asarray(jax.random.key_data(array) if is_key else array))
        elif not isinstance(value, types.CodeType):
            data.append(value)
    return hashlib.blake2b(repr(data).encode(), digest_size=8).hexdigest() if data else None


def outside_digests(tree: Any) -> dict[str, str]:
    """For each variable that a function in `tree` reads, a digest under "position:name".

    The code of a helper has one too, under a key that only this process gives.
    """
    found = {}
    for k, function in enumerate(_functions(tree)):
        if isinstance(function, types.FunctionType):
            names = _names(function.__code__)
            variables = _read_by(function) if _is_users(function) else ()
        else:  # Such as a `partial`, or an object that can be called.
            names, variables = (), [(type(function).__name__, function)]
        for name, value in variables:
            values = list(_values(value, names, (id(function),) * (value is not function)))
            if digest := _digest(values):
                found[f"{k}:{name}"] = digest
            if codes := tuple(each for each in values if isinstance(each, types.CodeType)):
                found[f"{k}:{name}:{_PROCESS}"] = str(hash(codes))
    return found


def fingerprint(data: Any) -> tuple[Hashable, ...]:
    """A key that changes with the contents of these arrays, frames and lists."""
    return tuple(_values(data, (), ()))
