"""The training set and the result, as all the methods here have them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import as_cross
from jaxkern._inputs.entry import prediction
from jaxkern._inputs.given import Given
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Columns, Scalar, columns
from jaxkern._numerics.averages import mean, median
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import without_nan_rows
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Outcome
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast, is_traced, replace_unless, stop_gradient_if_failed
from jaxkern._solve.solution import checked_cross
from jaxkern._solve.validate import read_gram, validate_gram
from jaxkern.grams._base import Gram
from jaxkern.grams._dense import as_gram


class Expansion(Outcome):
    """Base of the results that predict by a product with `coef`."""

    if TYPE_CHECKING:  # Fields of each subclass, in an order that its saved form fixes.

        @property
        def coef(self) -> Array: ...
        @property
        def intercept(self) -> Scalar: ...
        @property
        def _y_ndim(self) -> int: ...

        @property
        def _rounding(self) -> Rounding | None: ...

    _predicts_from = "coef", "intercept"

    @property
    def _values_of_dtype(self) -> Any:
        return self.coef

    @prediction("cross_gram")
    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions at new points, from `kernel(x_new, x)` of shape (n_new, n)."""
        return self._product(cross_gram, self.intercept)

    def _product(self, cross_gram: ArrayLike, intercept: Scalar) -> Array:
        matrix = cross_matrix(cross_gram, self.coef.shape[-self._y_ndim])
        given = self.coef, intercept, self._y_ndim, jnp.ndim(self._cause)
        return checked_cross(self._rounding, _product(matrix, *given, is_traced(self)), matrix)


@compiled
def _product(
    matrix: Array, coef: Array, intercept: Scalar, y_ndim: int, batch: int, guarded: bool
) -> Array:
    matrix, coef, intercept = cast((matrix, coef, intercept), float_dtype(matrix, coef))
    matrix, bad = without_nan_rows(matrix) if guarded else (matrix, None)  # That copies it.
    values = mm(coef, matrix.T) if y_ndim == 1 else mm(matrix, coef)
    if bad is not None:
        values = jnp.where(bad if y_ndim == 1 else bad[:, None], jnp.nan, values)
    between = range(batch, batch + values.ndim - jnp.ndim(intercept))
    return values + (
        jnp.expand_dims(intercept, tuple(between)) if jnp.ndim(intercept) else intercept
    )


def cross_matrix(matrix: Any, n: int, name: str = "cross_gram") -> Float[Array, "n_new n"]:
    matrix = as_cross(matrix, n, name)
    if matrix.ndim != 2:
        raise ValueError(f"`{name}` must have shape (n_new, {n}); got {matrix.shape}.")
    return matrix


def training_set(gram: Any, y: Any, weights: Any, mask: Any, intercept: Any) -> tuple[Gram, Sample]:
    gram, sample = read_gram(as_gram(gram), Given(y, weights, mask, intercept), channels=False)
    return as_gram(gram), sample


class Centred(NamedTuple):
    y: Columns  # Less the intercept, and zero where unobserved.
    counts: Columns | None
    intercept: Float[Array, " m"]
    cause: Int[Array, ""]


def level(y: Columns, counts: Columns | None, robust: bool) -> Float[Array, " m"]:
    """Each column's median if `robust`, and otherwise its mean."""
    found = jax.vmap(median if robust else mean, 1)(y, counts)
    return found if counts is None else jnp.where(jnp.any(counts > 0, 0), found, 0)


def centred(sample: Sample, robust: bool) -> Centred:
    cause = sample.cause()
    y, counts = replace_unless(cause == 0, (sample.observed, sample.counts), 1.0)
    centre = level(y, counts, robust) if sample.intercept else jnp.zeros_like(y[0])
    y = y - centre
    return Centred(y if sample.mask is None else y * columns(sample.mask), counts, centre, cause)


def rounding_of(diagonal: Array, sample: Sample, coef: Columns, fitted: Columns) -> Rounding:
    y = sample.observed
    mass = jnp.ones_like(y) if sample.counts is None else sample.counts
    return Rounding.of_coef(diagonal[:, None], coef, y, fitted, mass, sample.gram_dtype)


def validated_matrix(gram: Gram, sample: Sample) -> tuple[Float[Array, "n n"], Int[Array, ""]]:
    """The symmetric matrix, or zeros and the cause if it is unusable."""
    require_room(2 * gram.size**2, sample.y.dtype, "Factorising `gram`", "Use `jk.flows.descend`.")
    cause = validate_gram(gram, sample.gram_dtype)
    matrix = stop_gradient_if_failed(cause, gram).prepare().dense()
    return replace_unless(cause == 0, (matrix + matrix.T) / 2, 0), cause
