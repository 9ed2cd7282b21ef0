"""A value that was computed without derivatives, with a rule that supplies them to every order.

`jax.custom_jvp` would do, were it not inlined when a `scan` is differentiated: a rule that calls
itself for the value then gives wrong second derivatives, silently. A primitive is never inlined.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient

T = TypeVar("T")


def attach(value: T, args: Any, rule: Callable[[Any, T, Any], Any]) -> T:
    """The pytree `value`, whose tangent is `rule(args, value, tangents of args)`.

    A tangent of None is zero. `rule` must be linear in the tangents, and close over no arrays.
    It runs only under differentiation. It sees None for the leaves of `value` that are not floats.
    """
    floats, rest = eqx.partition(value, eqx.is_inexact_array)
    values, value_tree = jax.tree.flatten(stop_gradient(floats))
    leaves, tree = jax.tree.flatten(args)
    traced = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]

    def rebuild(arrays: Any, rest: list[Any]) -> Any:
        found = dict(zip(traced, arrays, strict=True))
        return tree.unflatten(found.get(i, leaf) for i, leaf in enumerate(rest))

    @numpy_rules()
    def flat_rule(values: list[Array], arrays: Any, tangents: Any) -> list[Array]:
        given = rebuild(arrays, static), value_tree.unflatten(values)
        changes = value_tree.flatten_up_to(rule(*given, rebuild(tangents, [None] * len(static))))
        return varying_like(with_zeros(values, changes), values)

    arrays = varying_like([*values, *(jnp.asarray(leaves[i]) for i in traced)])
    attached = _attach.bind(*arrays, rule=flat_rule, count=len(values))
    return eqx.combine(value_tree.unflatten(attached), rest)


def differentiate_as(value: T, fn: Callable[..., T], *args: Any) -> T:
    """`value`, with the derivatives of `fn(*args)`, which is another way to compute it."""

    def floats(args: Any) -> T:
        return eqx.filter(fn(*args), eqx.is_inexact_array)

    return attach(value, args, lambda args, _, changes: tangent_of(floats, args, changes))


def tangent_of(fn: Callable[[Any], T], args: Any, tangents: Any) -> T:
    """The change of `fn(args)`, where a tangent of None is zero."""
    return with_zeros(*eqx.filter_jvp(fn, (args,), (tangents,)))


def with_zeros(args: T, tangents: Any) -> T:
    """`tangents` with arrays of zeros in place of None."""
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, args, tangents)


def forward_only(value: Array, message: str) -> Array:
    """`value`, through which reverse mode raises `message`."""
    return _forward_only.bind(value, message=message)


def _jvp(primals: Any, tangents: Any, *, rule: Any, count: int) -> tuple[Any, Any]:
    values = _attach.bind(*primals, rule=rule, count=count)
    changes = [None if isinstance(t, ad.Zero) else t for t in tangents[count:]]
    return values, rule(list(values), list(primals[count:]), changes)


def _batch(lanes: Any, primals: Any, axes: Any, *, rule: Any, count: int) -> tuple[Any, list[Any]]:
    if all(axis is None for axis in axes):
        return _attach.bind(*primals, rule=rule, count=count), [None] * count
    values = [batching.bdim_at_front(primals[k], axes[k], lanes.size) for k in range(count)]
    batched = jax.vmap(rule, (0, list(axes[count:]), list(axes[count:])))
    return _attach.bind(*values, *primals[count:], rule=batched, count=count), [0] * count


def _refuse(*_: Any, message: str) -> NoReturn:
    raise ValueError(message)


_attach = Primitive("jaxkern_attach")
_attach.multiple_results = True
_attach.def_impl(lambda *arrays, rule, count: arrays[:count])
_attach.def_abstract_eval(lambda *arrays, rule, count: arrays[:count])
mlir.register_lowering(_attach, lambda context, *arrays, rule, count: arrays[:count])
ad.primitive_jvps[_attach] = _jvp
batching.fancy_primitive_batchers[_attach] = _batch

_forward_only = Primitive("jaxkern_forward_only")
_forward_only.def_impl(lambda value, message: value)
_forward_only.def_abstract_eval(lambda value, message: value)
mlir.register_lowering(_forward_only, lambda context, value, message: [value])
ad.deflinear2(_forward_only, _refuse)
batching.defvectorized(_forward_only)
