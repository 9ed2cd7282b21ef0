"""The Gram of curves: a Gram of the inputs times a Gram of the output grid."""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import Points, as_float, held
from jaxkern._inputs.entry import answered, dtype_of_data
from jaxkern._numerics.arrays import Columns, columns, eps, ratio
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import einsum, mm
from jaxkern._results.parameters import DATA
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.attach import attach
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import coarsest
from jaxkern._runtime.trees import stop_gradient
from jaxkern.grams._base import Gram
from jaxkern.grams._dense import Dense, as_gram
from jaxkern.grams._operator import Quadratic, WithOperator, spectral_factor

Square = Float[Array, "m m"]


class Separable(WithOperator):
    """The Gram `inputs ⊗ outputs` for targets that are curves on a grid of m points.

    `y` has shape (n, m), or (n, m, channels) for several curves a row. The loss is then a mean over
    the channels, each of which has a function of its own under the same kernel.

    Args:
        inputs: An (n, n) array, or `Features`, `MatrixFree` or `Nystrom`.
        outputs: The (m, m) Gram of the grid, as an array or from `make_gram`.
        measure: Positive quadrature weights, which are normalised to sum to one. The default
            is 1/m each. `trapezoid` gives them for an uneven grid.
        rank: Keep only this many eigenfunctions of the output kernel. The default keeps all,
            which is the representation by linear splines.

    Examples:
        >>> gram = jk.grams.Separable(jnp.eye(4), jnp.eye(2))
        >>> print(jk.solve(gram, jnp.ones((4, 2)), jk.losses.Square(), 0.125).fitted[0].round(2))
        [0.5 0.5]
    """

    inputs: Gram
    outputs: Square
    measure: Float[Array, " m"] | None = eqx.field(metadata=DATA)
    rank: int | None = eqx.field(static=True)

    def __init__(
        self,
        inputs: Any,
        outputs: Any,
        measure: ArrayLike | None = None,
        rank: int | None = None,
    ) -> None:
        self.inputs = as_gram(inputs, "inputs")
        self.outputs = outputs.matrix if isinstance(outputs, Dense) else held(outputs, "outputs")
        self.measure = None if measure is None else held(measure, "measure")
        self.rank = None if rank is None else int(rank)
        m = as_gram(self.outputs, "outputs").size
        if self.measure is not None and self.measure.shape != (m,):
            raise ValueError(f"`measure` must have shape ({m},); got {self.measure.shape}.")
        if rank is not None and not 1 <= int(rank) == rank <= m:
            raise ValueError(f"`rank` must be a count from 1 to the grid's size, {m}; got {rank}.")

    @property
    def size(self) -> int:
        """The number of rows, n."""
        return self.inputs.size

    @property
    def _values_of_dtype(self) -> Any:
        return self.inputs._values_of_dtype, self.outputs

    @property
    def _dtype_of_entries(self) -> np.dtype:
        return coarsest(self.inputs._dtype_of_entries, self.outputs.dtype)

    def _operator(self) -> Quadratic:
        outputs, measure, factor = _output_side(self.outputs, self.measure, self.rank)
        return Quadratic(self.inputs.prepare(), outputs, measure, output_factor=factor)

    def _finite_rows(self) -> Array | None:
        return self.inputs._finite_rows()

    def _with_stand_ins(self, finite: Array) -> Self:
        return eqx.tree_at(lambda gram: gram.inputs, self, self.inputs._with_stand_ins(finite))

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        measure = self.measure
        positive = True if measure is None else jnp.all((measure > 0) & jnp.isfinite(measure))
        outputs = Dense(self.outputs)._validate(dtype, definite)
        return first_failure(
            self.inputs._validate(dtype, definite), outputs, (positive, Cause.MEASURE)
        )

    def _expansion(self, x: Points, coef: Array, primal: Array | None) -> tuple[Any, Array]:
        if self.rank is not None:
            coef = _truncated(coef, self.outputs, self.measure, self.rank)
        return self.inputs._expansion(x, columns(coef), None)


def _probability(outputs: Square, measure: Array | None) -> Float[Array, " m"]:
    m = len(outputs)
    return jnp.full(m, 1 / m, outputs.dtype) if measure is None else measure / jnp.sum(measure)


def _truncation(outputs: Square, measure: Array | None, rank: int) -> Square:
    """T such that `T @ outputs` is the output Gram on its leading eigenfunctions."""
    if rank == len(outputs):
        return jnp.eye(rank, dtype=outputs.dtype)
    root = jnp.sqrt(_probability(outputs, measure))
    return _leading_projector(root[:, None] * outputs * root, rank) / root[:, None] * root


@compiled
def _truncated(coef: Columns, outputs: Square, measure: Array | None, rank: int) -> Columns:
    return einsum("nj...,jk->nk...", coef, _truncation(outputs, measure, rank))


@compiled
def _output_side(
    outputs: Square, measure: Array | None, rank: int | None
) -> tuple[Square, Array, Array | None]:
    """The Gram on its leading eigenfunctions, the measure, and a factor if that is thin."""
    probability = _probability(outputs, measure)
    if rank is None:
        return outputs, probability, None
    kept = mm(_truncation(outputs, measure, rank), outputs)
    if 2 * rank > len(outputs):
        return kept, probability, None
    return kept, probability, spectral_factor(*stop_gradient((outputs, probability)))[0][:, -rank:]


def _leading_projector(matrix: Square, rank: int) -> Square:
    vectors = eigh(stop_gradient(matrix))[1][:, -rank:]
    return attach(mm(vectors, vectors.T), matrix, functools.partial(_projector_tangent, rank))


def _projector_tangent(rank: int, matrix: Square, projector: Square, tangent: Square) -> Square:
    """Differentiate "P commutes with the matrix", which needs only the gap at `rank`."""
    sign = 2 * projector - jnp.eye(len(matrix), dtype=matrix.dtype)
    values, vectors = eigh(stop_gradient(matrix))
    kept = jnp.arange(len(matrix)) >= len(matrix) - rank
    gaps = jnp.abs(values[:, None] - values)
    gaps = jnp.where(gaps > 8 * eps(values) * values[-1], gaps, 0)
    inverse = jnp.where(kept[:, None] == kept, 1, ratio(1, gaps))

    def across(x: Square) -> Square:
        return (x - mm(mm(sign, x), sign)) / 2

    def operator(x: Square) -> Square:
        part = across(x)
        return mm(sign, mm(matrix, part) - mm(part, matrix)) + x - part

    def solve(_: Any, x: Square) -> Square:
        return mm(mm(vectors, inverse * mm(mm(vectors.T, x), vectors)), vectors.T)

    change = across((tangent + tangent.T) / 2)
    return jax.lax.custom_linear_solve(operator, change, solve, solve)


def trapezoid(*axes: ArrayLike) -> Float[Array, " m"]:
    """Quadrature weights of the trapezoid rule, summing to one, for a grid of distinct points.

    Several axes give the weights of their product grid, in `meshgrid(indexing="ij")` order.

    Examples:
        >>> print(jk.grams.trapezoid([0.0, 0.5, 2.0]))
        [0.125 0.5   0.375]
    """

    def along(axis: ArrayLike) -> Array:
        points = as_float(axis, "axes")
        if points.ndim != 1:
            raise ValueError(f"Each axis must be 1-D; got shape {points.shape}.")
        order = jnp.argsort(points)
        padded = jnp.pad(points[order], 1, "edge")
        widths = jnp.ones_like(points) if len(points) == 1 else padded[2:] - padded[:-2]
        return jnp.zeros_like(points).at[order].set(widths / jnp.sum(widths))

    def weights() -> Array:
        return functools.reduce(jnp.kron, map(along, axes))

    return answered(weights, "float64", dtype_of_data(*axes))
