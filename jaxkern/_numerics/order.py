"""An order statistic of several sorted lists."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._runtime.loops import while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.trees import stop_gradient


def kth_largest_sum(
    lists: Float[Array, "count length"], k: Int[Array, ""], shifts: Float[Array, " count"]
) -> Float[Array, ""]:
    """Of `lists[i, j] + shifts[i]`, counting from one. Each list falls, and ends on minus infinity.

    Look s = k // count entries down each list. Where the entry there is largest, fewer than k
    entries can exceed it, so those s are dropped from that list and from k. That takes about
    count² · log k steps, whatever the length.
    """
    count, length = lists.shape
    if count > 2 * length:  # Then sorting is faster.
        return jnp.sort((lists + shifts[:, None]).ravel())[lists.size - k]
    index = jnp.arange(count, dtype=jnp.int32)

    def at(lists: Array, shifts: Array, places: Array) -> Array:
        return lists[index, jnp.minimum(places, length - 1)] + shifts

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        above, dropped = state
        step = jnp.maximum(above // count, 1)
        largest = jnp.argmax(at(*stop_gradient((lists, shifts)), dropped + step - 1))
        return above - step, dropped + step * (index == largest)

    first = (k - 1).astype(jnp.int32), varying_like(0 * index, lists, shifts)
    return jnp.max(at(lists, shifts, while_loop(lambda state: state[0] > 0, drop, first)[1]))
