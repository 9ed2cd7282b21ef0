"""The Nyström approximation, streamed in blocks of rows."""

import copy
import math
import typing
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._core.arrays import (
    Columns,
    all_finite,
    by_precision,
    cast,
    columns,
    eps,
    finite_rows,
    half_product,
    mirrored,
    mm,
    product,
    stop_gradient,
    transposed_product,
    triangular_product,
    with_stand_ins,
)
from jaxkern._core.blocks import map_blocks, sum_blocks
from jaxkern._core.checks import Points, as_pair, float_points
from jaxkern._core.compilation import compiled
from jaxkern._core.loops import cond
from jaxkern._core.parameters import DATA
from jaxkern._core.status import Cause, first_failure
from jaxkern.grams._base import LowRank
from jaxkern.grams._centres import EligibleCentres, choose_centres
from jaxkern.grams._dense import LEAST_SHIFT
from jaxkern.grams._features import Features
from jaxkern.grams._kernel_protocols import PairKernel, as_pair_kernel
from jaxkern.grams._matrix_free import kernel_cause
from jaxkern.grams._operator import Operator, Quadratic, WithOperator

# The ridge on the centres' Gram, in float64 and float32. Like `NEGATIVE_SHARE` it is a share of the
# trace, here with 20 entries added so that it also covers the rounding of a very few centres.
_JITTER = 1e-13, 2e-7
_ALWAYS_KEPT = 2**24  # Kernel values so few that storing them takes no time to speak of.
_MOMENT_ERROR = 1e-8  # The relative error that whitening last may leave in a moment.


class Nystrom(LowRank, WithOperator):
    """The Gram of the functions spanned by the kernel at a few centres, for millions of rows.

    The gap of a solution certifies this approximate problem, not the one of the full kernel.

    Args:
        kernel: A kernel of two points.
        x: The inputs, one row each.
        centres: The centres, or how many to choose from `x` by randomly pivoted Cholesky.
        cache: Bytes up to which the n × centres kernel values are kept during a solve. Beyond
            that they are recomputed in every product.

    Examples:
        >>> gram = jk.grams.Nystrom(jk.kernels.Gaussian(), [0.0, 1.0], centres=[0.0])
        >>> print(gram.dense()[1].round(2))
        [0.61 0.37]
    """

    kernel: PairKernel
    x: Points = eqx.field(metadata=DATA)
    centres: Points
    cache: float = eqx.field(static=True)
    _lower: Float[Array, "r r"] | None = None
    _values: Float[Array, "n r"] | None = None

    def __init__(self, kernel: PairKernel, x: ArrayLike, centres: Any, cache: float = 2e9) -> None:
        self.x = float_points(x)
        self.kernel = cast(as_pair_kernel(kernel), self.x.dtype)
        if not isinstance(centres, EligibleCentres) and np.ndim(centres) == 0:
            centres = EligibleCentres(centres, None)
        if isinstance(centres, EligibleCentres):
            count = centres.size
            if count != int(count) or int(count) < 1:
                raise ValueError(f"`centres` must be points or a positive count; got {count}.")
            centres = choose_centres(
                stop_gradient(self.kernel), self.x, centres._replace(size=int(count))
            )
        self.centres = as_pair(self.x, centres)[1].astype(self.x.dtype)
        self.cache = cache

    @property
    def size(self) -> int:
        return len(self.x)

    @property
    def width(self) -> int:
        return len(self.centres)

    @property
    def magnifies_rounding(self) -> bool:
        return True

    def prepare(self) -> "Nystrom":
        return self if self._lower is not None else _prepared(self, self._fits_cache)

    def _operator(self) -> Operator:
        """float32 cannot spare the digits that whitening takes from each product, so do it once."""
        return Quadratic(_whitened(self) if self._keeps_whitened else self.prepare())

    @property
    def _fits_cache(self) -> bool:
        return self.size * self.width * self.x.dtype.itemsize <= self.cache

    @property
    def _keeps_whitened(self) -> bool:
        return self._fits_cache and self.x.dtype == jnp.float32

    def _whiten(self, v: Array, transpose: bool = False) -> Array:
        lower = self.prepare()._lower
        assert lower is not None
        return solve_triangular(lower, v, lower=True, trans=int(transpose))

    def _whitener(self) -> Float[Array, "r r"]:
        """`_whiten` as a matrix, whose product keeps the rows on their devices."""
        return self._whiten(jnp.eye(self.width, dtype=self.x.dtype))

    def _cross(self, x: Points) -> Array:
        return self.kernel.gram_block(x, self.centres)

    def project(self, v: Columns) -> Array:
        if self._values is not None:
            return self._whiten(transposed_product(self._values, v))

        def term(x: Points, v: Columns) -> Array:
            return transposed_product(self._cross(x), v)

        return self._whiten(sum_blocks(term, self.x, v, self.width, by_device=True))

    def _centre_coef(self, w: Array) -> Array:
        """The coefficients of the kernel at the centres, for the weights w."""
        return self._whiten(w, transpose=True)

    def expand(self, w: Array) -> Columns:
        coef = self._centre_coef(w)
        if self._values is not None:
            return product(self._values, coef)
        return map_blocks(lambda x: product(self._cross(x), coef), self.x, self.width)

    def moment(self, weights: Float[Array, " n"]) -> Float[Array, "r r"]:
        return self._moments(weights)[0]

    def _moments(self, weights: Float[Array, " n"]) -> tuple[Array, Array]:
        """From the same whitened rows.

        `project` whitens the sum, which magnifies its rounding. The moment about such a mean would
        be off by more than a small `lam`.
        """
        inverse = self._whitener()

        def sums(transform: Callable[[Array], Array]) -> tuple[Array, Array]:
            def term(x: Points, weights: Array) -> Array:
                rows = transform(self.kernel.gram_block(self.centres, x))
                return jnp.vstack([half_product(rows, weights), mm(rows, weights)])

            found = sum_blocks(term, self.x, weights, self.width // 2, by_device=True)
            return mirrored(found[:-1]), found[-1]

        def whitened_last() -> tuple[Array, Array]:
            moment, first = sums(lambda block: block)
            return mm(mm(inverse, moment), inverse.T), mm(inverse, first)

        # Whitening last saves half of the work, but squares the centres' condition number.
        condition = jnp.sum(inverse**2) * jnp.max(self.kernel.gram_diagonal(self.centres))
        return cond(
            condition * eps(inverse) < _MOMENT_ERROR,
            whitened_last,
            lambda: sums(lambda block: triangular_product(inverse, block)),
        )

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self.expand(self._whiten(self._cross(self.x[indices]).T)).T

    def diagonal(self) -> Float[Array, " n"]:
        """An upper bound: the diagonal of the full kernel."""
        return map_blocks(self.kernel.gram_diagonal, self.x, math.prod(self.x.shape[1:]))

    def _for_solving(self, takes_few_products: bool) -> Self:
        is_large = self.size * self.width > _ALWAYS_KEPT
        if not (self._keeps_whitened or (takes_few_products and is_large)):
            return self
        streamed = copy.copy(self)
        object.__setattr__(streamed, "_values", None)
        return streamed

    def _finite_rows(self) -> Array | None:
        return finite_rows(self.x)

    def _with_stand_ins(self, finite: Array) -> Self:
        gram = eqx.tree_at(lambda gram: gram.x, self, with_stand_ins(self.x, finite))
        if self._lower is None:
            return gram
        return typing.cast(Self, _prepared(gram, self._values is not None))

    def _validate(self, definite: bool = False) -> Int[Array, ""]:
        cause = kernel_cause(self.kernel, self.centres)
        return first_failure((all_finite(self.x), Cause.X), cause)

    def _expansion(self, x: Points, coef: Array, primal: Array | None) -> tuple[Points, Array]:
        return self.centres, _at_centres(self, coef, primal)


class _Whitened(Features):
    @property
    def _is_whitened(self) -> bool:
        return True


@compiled
def _whitened(gram: Nystrom) -> Features:
    """From the inputs, so that the kernel's own values are never all held beside these."""
    inverse = (_prepared(gram, False) if gram._lower is None else gram)._whitener()

    def whiten(x: Points) -> Array:
        return triangular_product(inverse, gram.kernel.gram_block(gram.centres, x)).T

    return _Whitened(map_blocks(whiten, gram.x, gram.width))


@compiled
def _at_centres(gram: Nystrom, coef: Array, primal: Array | None) -> Array:
    return gram._centre_coef(gram.project(coef) if primal is None else columns(primal))


@compiled
def _prepared(gram: Nystrom, keeps_values: bool) -> Nystrom:
    matrix = gram.kernel.gram_block(gram.centres, gram.centres)
    jitter = by_precision(matrix, *_JITTER) * (jnp.trace(matrix) + 20 * jnp.max(matrix))
    lower = jnp.linalg.cholesky(
        matrix + (jitter + LEAST_SHIFT) * jnp.eye(len(matrix), dtype=matrix.dtype)
    )
    prepared = copy.copy(gram)
    object.__setattr__(prepared, "_lower", lower)
    object.__setattr__(prepared, "_values", gram._cross(gram.x) if keeps_values else None)
    return prepared
