"""Loops and branches for a `vmap` of many small problems that need unequal work."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._arrays import select
from jaxkern._batching import lockstep

T = TypeVar("T")

_POOL = 16


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """`count`, or under `vmap` its maximum, on which `lax.cond` can still skip a branch."""
    return count


@largest_in_batch.def_vmap
def _largest_in_batch_vmap(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(count, initial=0)), False


def pooled_while(
    going: Callable[[Any, T], Array], advance: Callable[[Any, T], T], fixed: Any, carry: T
) -> T:
    """A `while_loop` that `vmap` advances on a CPU in pools of lanes that are not yet finished.

    In lockstep every lane would wait for the slowest, and one by one the time would go on
    dispatching tiny operations. The functions must take all their arrays through `fixed` and
    `carry`. Not differentiable.
    """
    arrays, rest = eqx.partition(fixed, eqx.is_array)

    def test(arrays: Any, carry: T) -> Array:
        return going(eqx.combine(arrays, rest), carry)

    def step(arrays: Any, carry: T) -> T:
        return advance(eqx.combine(arrays, rest), carry)

    def loop(arrays: Any, carry: T) -> T:
        return jax.lax.while_loop(lambda c: test(arrays, c), lambda c: step(arrays, c), carry)

    if lockstep():
        return loop(arrays, carry)
    pooled = jax.custom_batching.custom_vmap(loop)

    @pooled.def_vmap
    def in_pools(size: int, batched: Any, arrays: Any, carry: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda b: 0 if b else None, batched[0])
        carry = jax.tree.map(
            lambda x, b: x if b else jnp.broadcast_to(x, (size, *jnp.shape(x))), carry, batched[1]
        )
        width = min(size, _POOL)

        def turn(state: tuple[Any, Array, Array, Array]) -> tuple[Any, Array, Array, Array]:
            carry, lanes, _, waiting = state
            own = jax.tree.map(lambda x, b: x[lanes] if b else x, arrays, batched[0])
            old = jax.tree.map(lambda x: x[lanes], carry)
            new = jax.vmap(lambda a, c: select(test(a, c), step(a, c), c), (axes, 0))(own, old)
            carry = jax.tree.map(lambda x, y: x.at[lanes].set(y, unique_indices=True), carry, new)
            # A finished lane gives its place to the next that waits, while there is one.
            free = ~jax.vmap(test, (axes, 0), axis_size=width)(own, new)
            following = waiting + jnp.cumsum(free, dtype=jnp.int32) - 1
            refill = free & (following < size)
            waiting += jnp.sum(refill, dtype=jnp.int32)
            return carry, jnp.where(refill, following, lanes), jnp.any(refill | ~free), waiting

        first = carry, jnp.arange(width, dtype=jnp.int32), jnp.array(size > 0), jnp.int32(width)
        carry = jax.lax.while_loop(lambda state: state[2], turn, first)[0]
        return carry, jax.tree.map(lambda _: True, carry)

    return pooled(arrays, carry)
