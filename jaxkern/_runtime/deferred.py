"""A call that is traced only if the finished program uses its result.

JAX removes unused work from a program, but only after tracing it, and `vmap` then goes through it
once more. Tracing is a third of the wait for a first answer. A solve has much that few programs
use: its status, the transposed system in forward mode, the branch for another platform. Such a
part enters the trace as one primitive of known shape, and is traced when that is lowered.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.platforms import present_settings
from jaxkern._runtime.trees import is_traced, stop_gradient

T = TypeVar("T")


def deferred(fn: Callable[..., T], like: T, *args: Any) -> T:
    """`fn(*args)`, with no derivative. It has the structure, shapes and dtypes of `like`.

    `fn` must close over no traced array, and should raise no error that is meant for the user.
    """
    # On a mesh the result's type also says how it is sharded, which only tracing can tell.
    if not is_traced(args) or not jax.sharding.get_abstract_mesh().empty:
        return fn(*stop_gradient(args))
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    results, result_tree = jax.tree.flatten(like)
    types = tuple(ShapedArray(x.shape, x.dtype) for x in results)
    settings = present_settings()

    def flat(*leaves: Array) -> list[Array]:
        with numpy_rules(), settings():
            found = result_tree.flatten_up_to(fn(*eqx.combine(tree.unflatten(leaves), rest)))
            return [jnp.asarray(x, kind.dtype) for x, kind in zip(found, types, strict=True)]

    return result_tree.unflatten(_deferred.bind(*leaves, fn=flat, types=types))


def _call(*arrays: Array, fn: Any, types: Any) -> list[Array]:
    return fn(*arrays)


def _jvp(primals: Any, tangents: Any, *, fn: Any, types: Any) -> tuple[Any, Any]:
    zeros = [ad.Zero(kind.to_tangent_aval()) for kind in types]
    return _deferred.bind(*primals, fn=fn, types=types), zeros


def _batch(lanes: Any, arrays: Any, axes: Any, *, fn: Any, types: Any) -> tuple[Any, list[Any]]:
    if all(axis is None for axis in axes):
        return _deferred.bind(*arrays, fn=fn, types=types), [None] * len(types)
    types = tuple(ShapedArray((lanes.size, *kind.shape), kind.dtype) for kind in types)
    return _deferred.bind(*arrays, fn=jax.vmap(fn, tuple(axes)), types=types), [0] * len(types)


_deferred = Primitive("jaxkern_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *arrays, fn, types: types)
mlir.register_lowering(_deferred, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_deferred] = _jvp
batching.fancy_primitive_batchers[_deferred] = _batch
