"""Maps and sums over blocks of rows, for kernel values that must never be held all at once.

`width` is the number of entries that a row gives rise to. Derivatives recompute each block.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._core.compilation import by_platform, varying_like
from jaxkern._core.loops import scan, zeros_as

_CPU_ENTRIES = 2**20  # A block this large stays in a CPU's cache.
_ACCELERATOR_ENTRIES = 2**26  # An accelerator wants few, large operations.


def _sized(run: Callable[[int], Array], width: int, least: int) -> Array:
    cpu, other = (max(k // max(width, 1), least) for k in (_CPU_ENTRIES, _ACCELERATOR_ENTRIES))
    return by_platform(lambda: run(cpu), lambda: run(other))


def _cut(x: Array, size: int, pad: str) -> Array:
    """`x` in equal blocks of at most `size` rows, padded at the end by `jnp.pad`'s mode."""
    count = -(-len(x) // size)
    size = -(-len(x) // count)
    widths = [(0, count * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, widths, pad).reshape(count, size, *x.shape[1:])


def recomputed(fn: Callable[..., Array]) -> Callable[..., Array]:
    return jax.checkpoint(fn, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def map_blocks(fn: Callable[[Array], Array], x: Array, width: int, least: int = 32) -> Array:
    """`fn(x)` for an `fn` that treats each row by itself. The number of rows may be symbolic."""
    n = x.shape[0]

    def run(size: int) -> Array:
        if isinstance(n, int):
            parts = jax.lax.map(recomputed(fn), _cut(x, size, "edge"))
            return parts.reshape(-1, *parts.shape[2:])[:n]
        # Indices need no proof that the blocks cover the rows, which padding would.
        index = jnp.minimum(jnp.arange((n + size - 1) // size * size), n - 1).reshape(-1, size)
        parts = jax.lax.map(lambda rows: recomputed(fn)(x[rows]), index)
        return parts[jnp.divmod(jnp.arange(n), size)]

    small = isinstance(n, int) and (n <= least or n * width <= _CPU_ENTRIES)
    return fn(x) if small else _sized(run, width, least)


def sum_blocks(
    term: Callable[[Array, Array], Array], x: Array, v: Array, width: int, least: int = 32
) -> Array:
    """Σ term(block of x, block of v), for a `term` that is linear in v."""

    def run(size: int) -> Array:
        pairs = _cut(x, size, "edge"), _cut(v, size, "constant")
        zero = varying_like(zeros_as(lambda: term(pairs[0][0], pairs[1][0])), x, v)
        return scan(lambda total, pair: (total + recomputed(term)(*pair), None), zero, pairs)[0]

    return term(x, v) if len(x) * width <= _CPU_ENTRIES else _sized(run, width, least)
