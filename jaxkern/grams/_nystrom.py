"""The Nyström approximation, streamed in blocks of rows."""

import copy
import math
import typing
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import Points, require_alike
from jaxkern._inputs.entry import computed
from jaxkern._numerics.arrays import Columns, by_precision, columns, eps
from jaxkern._numerics.blocks import map_blocks, sum_blocks
from jaxkern._numerics.lapack import lower_factor, triangular_solve
from jaxkern._numerics.products import (
    half_product,
    mirrored,
    mm,
    product,
    transposed_product,
    triangular_product,
)
from jaxkern._numerics.reductions import all_finite
from jaxkern._numerics.rows import finite_rows, with_stand_ins
from jaxkern._results.parameters import DATA
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import cond
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.precision import coarsest, dtypes_in, float_dtype
from jaxkern._runtime.trees import cast, is_traced, stop_gradient
from jaxkern.grams._base import LowRank
from jaxkern.grams._centres import EligibleCentres, choose_centres
from jaxkern.grams._dense import LEAST_SHIFT
from jaxkern.grams._kernel_protocols import PairKernel, as_pair_kernel
from jaxkern.grams._matrix_free import kernel_cause

# The ridge on the centres' Gram, in float64 and float32. Like `negative_share` it is a share of the
# trace, here with 20 entries added so that it also covers the rounding of a very few centres.
_JITTER = 1e-13, 2e-7
_ALWAYS_KEPT = 2**24  # Kernel values so few that storing them takes no time to speak of.
# The relative error that whitening last may leave in a moment. At 5e-8 the moment no longer
# preconditions a tiny `lam`, and a fit takes 100 times as long.
_MOMENT_ERROR = 2e-9


def _require_room(count: int) -> None:
    require_room(2 * count**2, float, f"Factorising {count:,} centres", "Take fewer `centres`.")


class Nystrom(LowRank):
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
        self.kernel = as_pair_kernel(kernel)
        self.x = kernel._held(x)
        if not isinstance(centres, EligibleCentres) and np.ndim(centres) == 0:
            centres = EligibleCentres(centres, None)
        if isinstance(centres, EligibleCentres):
            count = centres.size
            if count != int(count) or int(count) < 1:
                raise ValueError(f"`centres` must be points or a positive count; got {count}.")
            _require_room(min(int(count), len(self.x)))
            given = stop_gradient(kernel), self.x, centres._replace(size=int(count))
            centres = _in_working_dtype(choose_centres, *given)
            centres = (
                centres
                if isinstance(self.x, jax.Array) or is_traced(centres)
                else np.asarray(centres)
            )
            centres = centres.astype(self.x.dtype)
        self.centres = kernel._held(centres, "centres")
        _require_room(len(self.centres))
        require_alike(self.x, self.centres)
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
        if self._lower is not None:
            return self
        return _in_working_dtype(lambda gram: _prepared(gram, gram._fits_cache), self)

    @property
    def _fits_cache(self) -> bool:
        return self.size * self.width * float_dtype(self).itemsize <= self.cache

    def _whiten(self, v: Array, transpose: bool = False) -> Array:
        lower = self.prepare()._lower
        assert lower is not None
        return triangular_solve(lower, v, transpose)

    def _whitener(self) -> Float[Array, "r r"]:
        """`_whiten` as a matrix, whose product keeps the rows on their devices."""
        return self._whiten(jnp.eye(self.width, dtype=float_dtype(self)))

    def _cross(self, x: Points) -> Array:
        return self.kernel._block(x, self.centres)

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
        return self._moments(weights, weights[:, None][:, :0])[0]

    def _moments(self, weights: Float[Array, " n"], v: Columns) -> tuple[Array, Array]:
        """From the same whitened rows.

        `project` whitens the sum, which magnifies its rounding. The moment about such a mean would
        be off by more than a small `lam`.
        """
        inverse = self._whitener()

        def sums(transform: Callable[[Array], Array]) -> tuple[Array, Array]:
            def term(x: Points, both: Array) -> Array:
                rows = transform(self.kernel._block(self.centres, x))
                return jnp.vstack([half_product(rows, both[:, 0]), mm(rows, both[:, 1:]).T])

            both = jnp.column_stack([weights, v])
            found = sum_blocks(term, self.x, both, self.width // 2, by_device=True)
            return mirrored(found[: self.width]), found[self.width :].T

        def whitened_last() -> tuple[Array, Array]:
            moment, first = sums(lambda block: block)
            return mm(mm(inverse, moment), inverse.T), mm(inverse, first)

        # Whitening last saves half of the work, but squares the centres' condition number.
        condition = jnp.sum(inverse**2) * jnp.max(self.kernel._diagonal(self.centres))
        return cond(
            condition * eps(inverse) < _MOMENT_ERROR,
            whitened_last,
            lambda: sums(lambda block: triangular_product(inverse, block)),
        )

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self.expand(self._whiten(self._cross(self.x[indices]).T)).T

    def diagonal(self) -> Float[Array, " n"]:
        """An upper bound: the diagonal of the full kernel."""
        return map_blocks(self.kernel._diagonal, self.x, math.prod(self.x.shape[1:]))

    def _for_solving(self, takes_few_products: bool) -> Self:
        if not (takes_few_products and self.size * self.width > _ALWAYS_KEPT):
            return self
        streamed = copy.copy(self)
        object.__setattr__(streamed, "_values", None)
        return streamed

    @property
    def _values_of_dtype(self) -> Any:
        return self.x

    @property
    def _dtype_of_entries(self) -> np.dtype:
        prepared = dtypes_in((self._lower, self._values))
        return coarsest(self.kernel._dtype_of_values(self.x), *prepared)

    def _bias(self, weights: Array) -> Array:
        """By how much float32's ridge on the centres' Gram may have moved a prediction.

        To first order it takes the ridge times their coefficient from the values at the centres,
        and the other rows follow by interpolation.
        """
        if weights.dtype == np.float64:  # That ridge is part of the problem as we state it.
            return jnp.zeros_like(weights[0])
        lost = _jitter(self.kernel._diagonal(self.centres)) * self._centre_coef(weights)
        return jnp.max(jnp.abs(jnp.vstack([lost, self.expand(self._whiten(lost))])), 0)

    def _finite_rows(self) -> Array | None:
        return finite_rows(self.x)

    def _with_stand_ins(self, finite: Array) -> Self:
        gram = eqx.tree_at(lambda gram: gram.x, self, with_stand_ins(self.x, finite))
        if self._lower is None:
            return gram
        return typing.cast(Self, _prepared(gram, self._values is not None))

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        cause = kernel_cause(self.kernel, self.centres)
        return first_failure((all_finite(self.x), Cause.X), cause)

    def _expansion(self, x: Points, coef: Array, primal: Array | None) -> tuple[Points, Array]:
        return self.centres, _at_centres(self, coef, primal)


def _in_working_dtype(fn: Callable[..., Any], *args: Any) -> Any:
    return computed(lambda: fn(*cast(args, float_dtype())), "float64", np.dtype(float))


def _jitter(diagonal: Float[Array, " r"]) -> Float[Array, ""]:
    return by_precision(diagonal, *_JITTER) * (jnp.sum(diagonal) + 20 * jnp.max(diagonal))


@compiled
def _at_centres(gram: Nystrom, coef: Array, primal: Array | None) -> Array:
    return gram._centre_coef(gram.project(coef) if primal is None else columns(primal))


@compiled
def _prepared(gram: Nystrom, keeps_values: bool) -> Nystrom:
    matrix = gram.kernel._block(gram.centres, gram.centres)
    jitter = _jitter(jnp.diagonal(matrix))
    lower = lower_factor(matrix + (jitter + LEAST_SHIFT) * jnp.eye(len(matrix), dtype=matrix.dtype))
    prepared = copy.copy(gram)
    object.__setattr__(prepared, "_lower", lower)
    object.__setattr__(prepared, "_values", gram._cross(gram.x) if keeps_values else None)
    return prepared
