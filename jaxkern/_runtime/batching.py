"""What `vmap` does to an iterative solve.

In a vmapped `while_loop` every lane waits for the slowest. That suits an accelerator, and not a
CPU. The functions given here take all their arrays as arguments and are not differentiable: pass
constants, and attach a rule to the result.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array

from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.groups import map_in_groups
from jaxkern._runtime.loops import cond, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import by_platform, in_lockstep, present_settings
from jaxkern._runtime.trees import select

T = TypeVar("T")

_POOL = 16  # Lanes enough to spread the cost of dispatch, and few enough to stay in cache.


def _batched_as(fn: Callable[..., T], on_cpu: Callable[..., T], args: Any) -> T:
    """`fn(*args)`, which `vmap` turns on a CPU into `on_cpu(itself, arrays, axes, size)`."""
    arrays, rest = eqx.partition(varying_like(args), eqx.is_array)
    settings = present_settings()

    @numpy_rules()
    def of_arrays(arrays: Any) -> T:
        return fn(*eqx.combine(arrays, rest))

    once = jax.jit(of_arrays)  # Traced once.
    itself = jax.custom_batching.custom_vmap(once)
    of_one_lane = once.eval_shape(arrays)

    @itself.def_vmap
    @numpy_rules()
    def _(size: int, batched: Any, arrays: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda b: 0 if b else None, batched[0])
        if not size:
            return jax.vmap(once, (axes,), axis_size=0)(arrays), _all_batched(of_one_lane)
        with settings():
            out = by_platform(
                lambda: on_cpu(itself, arrays, axes, size),
                lambda: _in_groups(of_arrays, of_one_lane, arrays, axes, size),
            )
        return out, _all_batched(out)

    return itself(arrays)


def _all_batched(tree: Any) -> Any:
    return jax.tree.map(lambda _: True, tree)


def _stacked(like: Any, size: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), like)


def _or_zeros(found: Any, like: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like) if found is None else found


def _in_groups(fn: Callable[[Any], T], of_one_lane: Any, arrays: Any, axes: Any, size: int) -> T:
    """`vmap(fn)`, in groups that fit. A further `vmap` forms groups of its own lanes likewise."""
    like = _stacked(of_one_lane, size)
    settings = present_settings()

    def of_lanes(arrays: Any) -> T:
        own, shared = _split(arrays, axes)
        found = map_in_groups(lambda lane: fn(eqx.combine(lane, shared)), own)
        return jax.tree.map(_or_zeros, found, like, is_leaf=lambda x: x is None)

    itself = jax.custom_batching.custom_vmap(lambda arrays: deferred(of_lanes, like, arrays))

    @itself.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda b: 0 if b else None, batched[0])
        with settings():
            return _in_groups(of_lanes, like, arrays, axes, size), _all_batched(like)

    return itself(arrays)


def _split(arrays: Any, axes: Any) -> tuple[Any, Any]:
    """The arrays of which each lane has its own, and those that the lanes share."""
    return eqx.partition(arrays, jax.tree.map(lambda _, axis: axis is not None, arrays, axes))


def lane_by_lane(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, whose lanes run one after another on a CPU.

    In lockstep `fn` may give None for a part that is too large to keep for every lane. It is zero.
    """
    return _batched_as(fn, _in_turn, args)


def _in_turn(itself: Any, arrays: Any, axes: Any, size: int) -> Any:
    own, shared = _split(arrays, axes)
    return jax.lax.map(lambda lane: itself(eqx.combine(lane, shared)), own)


def cond_by_lane(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`cond`, for branches that are costly or endless on the other's lanes. It has no derivative.

    In lockstep each branch takes only its own lanes, and forms its own groups of them. So one that
    needs a matrix a lane does not keep the other's lanes from sharing their products.
    """
    if not in_lockstep():
        return cond(condition, yes, no)

    def branch(needed: Array, fn: Callable[[], T]) -> T:
        program, like = jax.make_jaxpr(fn, return_shape=True)()
        of_arrays = functools.partial(eval_jaxpr, program.jaxpr)
        found = _if_needed(of_arrays, jax.tree.leaves(like), needed, program.consts)
        return jax.tree.structure(like).unflatten(found)

    return select(condition, branch(condition, yes), branch(~condition, no))


def _if_needed(fn: Callable[[Any], T], like: Any, needed: Array, arrays: Any) -> T:
    """`fn(arrays)`, or anything if it is not `needed`."""
    settings = present_settings()

    def unless_idle(needed: Array, run: Callable[[], T]) -> T:
        return cond(needed, run, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(run)))

    @jax.custom_batching.custom_vmap
    def itself(needed: Array, arrays: Any) -> T:
        return unless_idle(needed, lambda: deferred(fn, like, arrays))

    @itself.def_vmap
    def _(size: int, batched: Any, needed: Array, arrays: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda b: 0 if b else None, batched[1])

        def of_lanes(given: Any) -> T:
            needed, (own, shared) = given[0], _split(given[1], axes)
            ends = jnp.cumsum(needed, dtype=jnp.int32)

            def at(place: Array) -> T:  # The needed lanes come first, and then the last one again.
                lane = jnp.sum(ends <= jnp.minimum(place, ends[-1] - 1), dtype=jnp.int32)
                arrays = eqx.combine(jax.tree.map(lambda x: x[lane], own), shared)
                return unless_idle(place < ends[-1], lambda: fn(arrays))

            found = map_in_groups(at, jnp.arange(size, dtype=jnp.int32))
            return jax.tree.map(lambda x: x[ends - 1], found)

        with settings():
            needed = jnp.broadcast_to(needed, size)
            found = _if_needed(of_lanes, _stacked(like, size), jnp.any(needed), (needed, arrays))
        return found, _all_batched(found)

    return itself(needed, arrays)


def sharing_first(fn: Callable[[Array, Array], Array], shared: Array, rows: Array) -> Array:
    """`lane_by_lane`, for an `fn` that treats each of the `rows` by itself.

    Lanes that differ only in their rows make one call.
    """

    def in_turn(itself: Any, arrays: Any, axes: Any, size: int) -> Array:
        first, rows = arrays
        if axes[0] is None:
            return sharing_first(fn, first, rows.reshape(-1, rows.shape[-1])).reshape(rows.shape)
        return _in_turn(itself, arrays, axes, size)

    return _batched_as(fn, in_turn, (shared, rows))


class _Pool(NamedTuple):
    states: Any  # Of all lanes.
    lanes: Array  # Those in the pool.
    waiting: Array  # The first lane that has not yet been in it.
    busy: Array


def pooled_while(
    going: Callable[[Any, T], Array], advance: Callable[[Any, T], T], fixed: Any, state: T
) -> T:
    """A `while_loop` that a CPU advances in pools of lanes that are not yet finished.

    It is for steps so small that, lane by lane, the time would go on dispatching them.
    """
    rest = eqx.filter(fixed, eqx.is_array, inverse=True)

    def loop(fixed: Any, state: T) -> T:
        return while_loop(lambda s: going(fixed, s), lambda s: advance(fixed, s), state)

    def step(arrays: Any, state: T) -> tuple[T, Array]:
        fixed = eqx.combine(arrays, rest)
        state = select(going(fixed, state), advance(fixed, state), state)
        return state, ~going(fixed, state)

    def in_pools(_: Any, arrays: Any, axes: Any, size: int) -> T:
        own, shared = _split(arrays[0], axes[0])

        def turn(pool: _Pool) -> _Pool:
            of_pool = eqx.combine(jax.tree.map(lambda x: x[pool.lanes], own), shared)
            old = jax.tree.map(lambda x: x[pool.lanes], pool.states)
            new, free = jax.vmap(step, (axes[0], 0))(of_pool, old)
            states = jax.tree.map(
                lambda x, y: x.at[pool.lanes].set(y, unique_indices=True), pool.states, new
            )
            # A finished lane gives its place to the next that waits, while there is one.
            following = pool.waiting + jnp.cumsum(free, dtype=jnp.int32) - 1
            refill = free & (following < size)
            waiting = pool.waiting + jnp.sum(refill, dtype=jnp.int32)
            lanes = jnp.where(refill, following, pool.lanes)
            return _Pool(states, lanes, waiting, jnp.any(refill | ~free))

        lanes = jnp.arange(size, dtype=jnp.int32)
        states = jax.vmap(lambda state: state, (axes[1],), axis_size=size)(arrays[1])
        first = _Pool(states, lanes[:_POOL], jnp.int32(min(size, _POOL)), jnp.array(True))
        return while_loop(lambda pool: pool.busy, turn, first).states

    return _batched_as(loop, in_pools, (fixed, state))
