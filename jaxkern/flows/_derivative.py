"""Derivatives that come from another computation than the value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._attach import attach, tangent_of

T = TypeVar("T")

_LEVELS = (256, 128, 64)
REPLAY_LIMIT = 256 * 128 * 64


def differentiate_as(value: Array, fn: Callable[..., Array], *args: Any) -> Array:
    """`value`, with the derivatives of every order of `fn(*args)`.

    `fn` runs only under differentiation, and must take all its arrays through `args`.
    """
    return attach(value, args, lambda args, _, d: tangent_of(lambda a: fn(*a), args, d))


@jax.custom_batching.custom_vmap
def _longest(steps: Array) -> Array:
    """The maximum over the lanes of every enclosing `vmap`, which keeps a `cond` a branch."""
    return steps


@_longest.def_vmap
def _longest_vmap(size: int, batched: Any, steps: Array) -> tuple[Array, bool]:
    return _longest(jnp.max(steps, initial=0)), False


def repeat(fn: Callable[[T], T], start: T, steps: Array) -> T:
    """`fn` applied `steps` times, at most `REPLAY_LIMIT`, in a loop that reverse mode can pass.

    Nested checkpoints hold a few hundred states, however many steps there are.
    """
    longest = _longest(steps)

    def block(levels: tuple[int, ...], span: int, first: Array, state: T) -> T:
        if not levels:
            return jax.tree.map(lambda a, b: jnp.where(first < steps, a, b), fn(state), state)
        span //= levels[0]

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def part(state: T, begin: Array) -> tuple[T, None]:
            if span == 1:
                return block((), 1, begin, state), None
            inner = lambda state: block(levels[1:], span, begin, state)  # noqa: E731
            return jax.lax.cond(begin < longest, inner, lambda state: state, state), None

        return jax.lax.scan(part, state, first + span * jnp.arange(levels[0], dtype=jnp.int32))[0]

    return block(_LEVELS, REPLAY_LIMIT, jnp.zeros((), jnp.int32), start)
