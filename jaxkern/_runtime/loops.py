"""JAX's control flow, in forms that compile quickly and work inside `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import in_lockstep
from jaxkern._runtime.trees import select

T = TypeVar("T")
Count = Any  # A Python integer before a loop, and an array inside it.


def as_carry(state: T, like: Any = None) -> T:
    """`state` in arrays of definite dtypes, those of `like` if given."""

    def of_leaf(x: Any, other: Any) -> Array:
        return jnp.asarray(x, np.int32 if type(other) is int else jnp.result_type(other))

    like = state if like is None else like
    return varying_like(jax.tree.map(of_leaf, state, like), like)


def while_loop(going: Callable[[T], Any], advance: Callable[[T], T], state: T | Any) -> T:
    """`lax.while_loop`, where a Python integer in `state` is a counter of 32 bits."""
    state = as_carry(state)
    return jax.lax.while_loop(going, lambda last: as_carry(advance(last), state), state)


def scan(
    advance: Callable[[T, Any], tuple[T, Any]],
    state: T,
    items: Any,
    length: int | None = None,
    unroll: bool = False,
) -> tuple[T, Any]:
    state = varying_like(state, items)

    def body(carry: T, item: Any) -> tuple[T, Any]:
        carry, output = advance(carry, item)
        return varying_like(carry, state), output

    return jax.lax.scan(body, state, items, length, unroll=unroll)


def fori_loop(steps: Any, advance: Callable[[Array, T], T], state: T) -> T:
    """`advance(k, state)` for each k below `steps`, which may be traced. Not for reverse mode."""
    return while_loop(lambda s: s[0] < steps, lambda s: (s[0] + 1, advance(*s)), (0, state))[1]


def cond(condition: Any, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """`lax.cond`, which in lockstep takes each branch that any lane needs, and then selects.

    JAX's own rule for a condition that differs by lane first gives every lane a copy of all that
    the branches read, the Gram included. Inside `shard_map` it fails if they hold constants.
    """
    if not (in_lockstep() or jax.sharding.get_abstract_mesh().manual_axes):
        return jax.lax.cond(condition, yes, no)

    def branch(taken: Array, fn: Callable[[], T]) -> T:
        anywhere = largest_in_batch(taken.astype(jnp.int32)) > 0
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn))
        return jax.lax.cond(anywhere, fn, lambda: zeros)

    condition = jnp.asarray(condition)
    return select(condition, branch(condition, yes), branch(~condition, no))


def zeros_as(fn: Callable[[], T]) -> T:
    """Zeros in the shapes of what `fn` returns, without running it."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn))


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """`count`, or under `vmap` its maximum, on which a `cond` can still skip a branch."""
    return count


@largest_in_batch.def_vmap
def _largest_in_batch_vmap(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(count, initial=0)), False


_LEVELS = (256, 128, 64)  # Their sum is the number of states held, and their product the limit.
REPEAT_LIMIT = int(np.prod(_LEVELS))


def repeat(fn: Callable[[T], T], start: T, steps: Array) -> T:
    """`fn` applied `steps` times, at most `REPEAT_LIMIT`, in a loop that reverse mode can pass."""
    longest = largest_in_batch(steps)

    def block(levels: tuple[int, ...], span: int, first: Array, state: T) -> T:
        if not levels:
            return jax.tree.map(lambda a, b: jnp.where(first < steps, a, b), fn(state), state)
        span //= levels[0]

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def part(state: T, begin: Array) -> tuple[T, None]:
            def inner() -> T:
                return block(levels[1:], span, begin, state)

            return inner() if span == 1 else cond(begin < longest, inner, lambda: state), None

        return scan(part, state, first + span * jnp.arange(levels[0], dtype=jnp.int32))[0]

    return block(_LEVELS, REPEAT_LIMIT, jnp.zeros((), jnp.int32), start)
