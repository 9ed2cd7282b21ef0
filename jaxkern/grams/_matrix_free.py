"""A Gram whose entries are recomputed, a block at a time, in every product."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import Points
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.blocks import sum_blocks
from jaxkern._numerics.products import transposed_product
from jaxkern._numerics.reductions import all_finite
from jaxkern._numerics.rows import finite_rows, take_rows, with_stand_ins
from jaxkern._numerics.tiles import tiled_product
from jaxkern._results.parameters import DATA
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.memory import device_count
from jaxkern.grams._base import Gram
from jaxkern.grams._dense import checked_part, is_definite
from jaxkern.grams._kernel_protocols import PairKernel, as_pair_kernel
from jaxkern.grams._nearest import nearest_earlier


def kernel_cause(kernel: PairKernel, x: Points) -> Int[Array, ""]:
    definite = True
    if not kernel.known_definite:
        sample = x[checked_part(len(x))]
        definite = is_definite(kernel._block(sample, sample), kernel._dtype_of_values(x))
    return first_failure(
        (kernel.has_valid_parameters(), Cause.KERNEL),
        (all_finite(x), Cause.X),
        (all_finite(kernel._diagonal(x)), Cause.GRAM),
        (definite, Cause.INDEFINITE),
    )


class MatrixFree(Gram):
    """The exact Gram `kernel(x, x)`, in memory linear in n: each product recomputes it.

    Examples:
        >>> gram = jk.grams.MatrixFree(jk.kernels.Gaussian(), [0.0, 1.0])
        >>> print(gram.matmul(jnp.ones((2, 1))).ravel().round(2))
        [1.61 1.61]
    """

    kernel: PairKernel
    x: Points = eqx.field(metadata=DATA)

    def __init__(self, kernel: PairKernel, x: ArrayLike) -> None:
        self.kernel = as_pair_kernel(kernel)
        self.x = kernel._held(x)

    @property
    def size(self) -> int:
        return len(self.x)

    def matmul(self, v: Columns) -> Columns:
        if device_count(self.x) == device_count(v) == 1:
            return tiled_product(self.kernel._block, self.x, v)

        # By blocks of whole columns, of which each device computes its own rows.
        def term(block: Points, part: Columns) -> Columns:
            return transposed_product(self.kernel._block(block, self.x), part)

        return sum_blocks(term, self.x, v, self.size, max(32, min(v.shape[1], 256)))

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self.kernel._block(take_rows(self.x, indices), self.x)

    def submatrix(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        return self.kernel._block(take_rows(self.x, indices), take_rows(self.x, indices))

    def diagonal(self) -> Float[Array, " n"]:
        return self.kernel._diagonal(self.x)

    def _nearest_earlier(self, count: int) -> Int[Array, "n count"] | None:
        # Neighbours lie on any device, so sharded rows would have to be gathered.
        return nearest_earlier(self.kernel, self.x, count) if device_count(self.x) == 1 else None

    @property
    def _values_of_dtype(self) -> Any:
        return self.x

    @property
    def _dtype_of_entries(self) -> np.dtype:
        return self.kernel._dtype_of_values(self.x)

    def _finite_rows(self) -> Array | None:
        return finite_rows(self.x)

    def _with_stand_ins(self, finite: Array) -> Self:
        return eqx.tree_at(lambda gram: gram.x, self, with_stand_ins(self.x, finite))

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        return kernel_cause(self.kernel, self.x)
