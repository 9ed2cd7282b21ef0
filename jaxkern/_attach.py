"""A value that was computed without derivatives, with a rule that supplies them to every order.

`jax.custom_jvp` would do, were it not inlined when a `scan` is differentiated: a rule that calls
itself for the value then gives wrong second derivatives, silently. A primitive is never inlined.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Rule = Callable[[Any, Array, Any], Array]

_primitive = Primitive("jaxkern_attach")


def attach(value: Array, args: Any, rule: Rule) -> Array:
    """`value`, whose tangent is `rule(args, value, tangents of args)`.

    A tangent of None is zero. `rule` must be linear in the tangents, and close over no arrays.
    """
    leaves, tree = jax.tree.flatten(args)
    traced = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]

    def rebuild(arrays: Any, rest: list[Any]) -> Any:
        found = dict(zip(traced, arrays, strict=True))
        return tree.unflatten(found.get(i, leaf) for i, leaf in enumerate(rest))

    def flat_rule(value: Array, arrays: Any, tangents: Any) -> Array:
        return rule(rebuild(arrays, static), value, rebuild(tangents, [None] * len(static)))

    arrays = [jnp.asarray(leaves[i]) for i in traced]
    return _primitive.bind(jax.lax.stop_gradient(value), *arrays, rule=flat_rule)


def tangent_of(fn: Callable[[Any], Array], args: Any, tangents: Any) -> Array:
    """The change of `fn(args)`, where a tangent of None is zero."""
    value, change = eqx.filter_jvp(fn, (args,), (tangents,))
    return jnp.zeros_like(value) if change is None else change


def with_zeros(args: Any, tangents: Any) -> Any:
    """`tangents` with arrays of zeros in place of None."""
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, args, tangents)


def _jvp(primals: Any, tangents: Any, *, rule: Callable[..., Array]) -> tuple[Array, Any]:
    value = _primitive.bind(*primals, rule=rule)
    changes = [None if isinstance(t, ad.Zero) else t for t in tangents[1:]]
    return value, rule(value, list(primals[1:]), changes)


def _batch(primals: Any, axes: Any, *, rule: Rule) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(primals, axes, strict=True) if axis is not None)
    value, rest = batching.bdim_at_front(primals[0], axes[0], size), list(axes[1:])
    batched = jax.vmap(rule, (0, rest, rest))
    return _primitive.bind(value, *primals[1:], rule=batched), 0


_primitive.def_impl(lambda value, *_, rule: value)
_primitive.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_primitive, lambda context, value, *_, rule: [value])
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
