"""A Gram whose entries are recomputed, a block at a time, in every product."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._arrays import all_finite, as_float, cast
from jaxkern._status import Cause, first_failure
from jaxkern.grams._base import Columns, Gram, checked_part, is_definite, transposed_product
from jaxkern.kernels._base import Kernel, Points, as_points

BLOCK_ENTRIES = 2**20  # A block of this many entries stays in a CPU's cache.


def block_size(other: int, least: int = 32) -> int:
    entries = BLOCK_ENTRIES if jax.default_backend() == "cpu" else 64 * BLOCK_ENTRIES
    return max(entries // max(other, 1), least)


def blocks(x: Array, size: int, pad: str) -> Array:
    """`x` cut into equal blocks of at most `size` rows, padded at the end by `jnp.pad`'s mode."""
    count = -(-len(x) // size)
    size = -(-len(x) // count)
    widths = [(0, count * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, widths, pad).reshape(count, size, *x.shape[1:])


def sum_over_blocks(term: Callable[[Array, Array], Array], x: Array, v: Array, size: int) -> Array:
    """Σ term(block of x, block of v) for a `term` linear in v. Derivatives recompute each block."""
    pairs = blocks(x, size, "edge"), blocks(v, size, "constant")
    term = jax.checkpoint(term, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    shape = jax.eval_shape(term, pairs[0][0], pairs[1][0])
    zero = jnp.zeros(shape.shape, shape.dtype)
    return jax.lax.scan(lambda total, pair: (total + term(*pair), None), zero, pairs)[0]


def kernel_product(kernel: Kernel, x: Points, z: Points, v: Columns) -> Columns:
    """`kernel(x, z) @ v` by blocks of columns, so that rows of `x` sharded over devices stay so."""
    kernel = cast(kernel, x.dtype)
    size = block_size(len(x), max(32, min(v.shape[1], 256)))

    def term(block: Points, part: Columns) -> Columns:
        # With the long axis last, a CPU evaluates the kernel three times faster.
        return transposed_product(kernel._matrix(block, x), part)

    return sum_over_blocks(term, z, v, size)


def kernel_failure(kernel: Kernel, x: Points) -> Int[Array, ""]:
    sample = x[checked_part(len(x))]
    matrix = kernel._matrix(sample, sample)
    return first_failure(
        (kernel._valid(), Cause.KERNEL),
        (all_finite(x), Cause.X),
        (all_finite((matrix, kernel._diagonal(x))), Cause.GRAM),
        (is_definite(matrix), Cause.INDEFINITE),
    )


def input_kernel(kernel: Kernel) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"`kernel` must be a kernel of two points, such as `jk.kernels.Gaussian(1.0)`; got "
            f"{type(kernel).__name__}. Wrap a function in `jk.kernels.FromFunction`."
        )
    return kernel


def input_points(x: ArrayLike) -> Points:
    return as_float(as_points(x), "x")


class MatrixFree(Gram):
    """The exact Gram `kernel(x, x)`, in memory linear in n: each product recomputes it."""

    kernel: Kernel = eqx.field(converter=input_kernel)
    x: Points = eqx.field(converter=input_points)

    def __post_init__(self) -> None:
        self.kernel = cast(self.kernel, input_points(self.x).dtype)

    @property
    def size(self) -> int:
        return len(self.x)

    def matmul(self, v: Columns) -> Columns:
        return kernel_product(self.kernel, self.x, self.x, v)

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self.kernel._matrix(self.x[indices], self.x)

    def diagonal(self) -> Float[Array, " n"]:
        return self.kernel._diagonal(self.x)

    def _failure(self) -> Int[Array, ""]:
        return kernel_failure(self.kernel, self.x)
