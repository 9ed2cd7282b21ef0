"""Maps and sums over blocks of rows, for kernel values that must never be held all at once.

`width` is the number of entries that a row gives rise to. Derivatives recompute each block.

If the rows are sharded over devices, a block takes as many rows from each device, so none moves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.loops import scan, zeros_as
from jaxkern._runtime.memory import device_count
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import by_platform
from jaxkern._runtime.trees import stop_gradient

_CPU_ENTRIES = 2**20  # A block this large stays in a CPU's cache.
_ACCELERATOR_ENTRIES = 2**26  # An accelerator wants few, large operations.


def _sized(run: Callable[[int], Array], width: int, least: int) -> Array:
    cpu, other = (max(k // max(width, 1), least) for k in (_CPU_ENTRIES, _ACCELERATOR_ENTRIES))
    return by_platform(lambda: run(cpu), lambda: run(other))


class _Blocks(NamedTuple):
    """Each of the `shards` has `rows` rows, in `length` blocks of `size`.

    The last block ends on the last row, so it may overlap the one before. Padding would copy them.
    """

    shards: int
    rows: int
    length: int
    size: int

    @staticmethod
    def of(n: int, size: int, shards: int) -> "_Blocks":
        shards = 1 if n % shards else shards
        length = -(-n // (shards * size))
        return _Blocks(shards, n // shards, length, -(-n // (shards * length)))

    @property
    def overlap(self) -> int:
        return self.length * self.size - self.rows

    def cut(self, x: Array, repeats: bool = True) -> Array:
        """All the blocks. Unless it `repeats` them, rows of the overlap are zero in the last."""
        x = x.reshape(self.shards, self.rows, *x.shape[1:])
        if self.overlap:
            end = self.rows + self.overlap - self.size
            again = x[:, end - self.overlap : end]
            x = jnp.concatenate([x[:, :end], again if repeats else 0 * again, x[:, end:]], 1)
        x = x.reshape(self.shards, self.length, self.size, *x.shape[2:]).swapaxes(0, 1)
        return x.reshape(self.length, self.shards * self.size, *x.shape[3:])

    def join(self, parts: Array) -> Array:
        """The inverse of `cut`."""
        shape = parts.shape[2:]
        parts = parts.reshape(self.length, self.shards, self.size, *shape).swapaxes(0, 1)
        x = parts.reshape(self.shards, self.length * self.size, *shape)
        if self.overlap:
            end = self.rows + self.overlap - self.size
            x = jnp.concatenate([x[:, :end], x[:, end + self.overlap :]], 1)
        return x.reshape(self.shards * self.rows, *shape)

    def read(self, x: Array, k: Array, block: Array) -> Array:
        """Block `k` of `x`, which is `block`, read in place.

        Only a derivative in `x` then needs the copy that `cut` makes. It cannot pass through the
        slice, whose transpose would write a whole array of zeros for each block.
        """
        x = stop_gradient(x).reshape(self.shards, self.rows, *x.shape[1:])
        start = jnp.minimum(k * self.size, self.rows - self.size)
        value = jax.lax.dynamic_slice_in_dim(x, start, self.size, 1).reshape(block.shape)
        return differentiate_as(value, lambda block: block, block)


def recomputed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, whose intermediate values reverse mode does not keep."""
    return jax.checkpoint(fn, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def counted_scan(
    advance: Callable[..., tuple[Any, Any]], state: Any, items: Any, length: int
) -> tuple[Any, Any]:
    """A scan of `advance(state, k, item)`."""
    counts = jnp.arange(length, dtype=jnp.int32)
    return scan(lambda state, pair: advance(state, *pair), state, (counts, items))


def map_blocks(fn: Callable[[Array], Array], x: Array, width: int, least: int = 32) -> Array:
    """`fn(x)` for an `fn` that treats each row by itself. The number of rows may be symbolic."""
    n = x.shape[0]

    def run(size: int) -> Array:
        if isinstance(n, int):
            blocks = _Blocks.of(n, size, device_count(x))

            @recomputed
            def advance(_: None, k: Array, block: Array) -> tuple[None, Array]:
                return None, fn(blocks.read(x, k, block))

            found = counted_scan(advance, None, blocks.cut(x), blocks.length)
            return blocks.join(found[1])
        # Indices need no proof that the blocks cover the rows, which padding would.
        index = jnp.minimum(jnp.arange((n + size - 1) // size * size), n - 1).reshape(-1, size)
        parts = jax.lax.map(lambda rows: recomputed(fn)(x[rows]), index)
        return parts[jnp.divmod(jnp.arange(n), size)]

    small = isinstance(n, int) and (n <= least or n * width <= _CPU_ENTRIES)
    return fn(x) if small else _sized(run, width, least)


def sum_blocks(
    term: Callable[[Array, Array], Array],
    x: Array,
    v: Array,
    width: int,
    least: int = 32,
    by_device: bool = False,
) -> Array:
    """Σ term(block of x, block of v), for a `term` that is linear in v.

    With `by_device` each device takes its own rows, which suits a result that they all hold.
    """

    def run(size: int) -> Array:
        blocks = _Blocks.of(len(x), size, device_count(x) if by_device else 1)
        pairs = blocks.cut(x), blocks.cut(v, repeats=False)

        @recomputed
        def of_block(k: Array, block: Array, part: Array) -> Array:
            return term(blocks.read(x, k, block), part)

        def advance(total: Array, k: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + of_block(k, *pair), None

        zero = varying_like(zeros_as(lambda: term(pairs[0][0], pairs[1][0])), x, v)
        return counted_scan(advance, zero, pairs, blocks.length)[0]

    return term(x, v) if len(x) * width <= _CPU_ENTRIES else _sized(run, width, least)
