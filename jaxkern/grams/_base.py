"""Gram matrices of the inputs: the interface, the dense matrix and explicit features."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import (
    IN_BOUNDS,
    Columns,
    all_finite,
    mm,
    product,
    pseudorandom,
    symmetric_product,
    take_rows,
    totals,
    transposed_product,
)
from jaxkern._core.checks import Points, as_float, float_points
from jaxkern._core.compensated import compensated_product
from jaxkern._core.compilation import compiled
from jaxkern._core.linalg import has_cholesky
from jaxkern._core.status import Cause, first_failure
from jaxkern.grams._operator import Operator, Quadratic

ROUNDING = 5e-7  # The share of the trace by which float32 may push an eigenvalue below zero.
# Definiteness is tested in full while that costs less than a solve, and beyond on a sample of rows.
_CHECKED_WHOLE = 1024
_CHECKED_PART = 512


class AnyGram(eqx.Module):
    """What `solve` takes: a `Gram`, or a separable or tensor one."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows, n."""

    @abc.abstractmethod
    def _operator(self) -> Operator:
        """The map from coefficients to fitted values."""

    def _cause(self, definite: bool = False) -> Int[Array, ""]:
        """Why this Gram is unusable, or zero. `definite` says that it is so by construction."""
        return first_failure((all_finite(self), Cause.GRAM))

    def _features(self) -> "Features":
        raise ValueError(
            "`regularizer` penalises explicit weights, so `gram` must be `jk.grams.Features(phi)`. "
            "In `fit` use `Linear()`; a tensor kernel implies its own penalty."
        )

    def _expansion(
        self, x: Points, coef: Array, primal: Array | None
    ) -> tuple[Points | None, Array]:
        """What a model keeps: points and their coefficients, or None and the features' weights."""
        return x, coef

    @property
    def _values_of_dtype(self) -> Any:
        """The arrays that have a say in the dtype of a solve."""
        return self


class Gram(AnyGram):
    """A symmetric positive semi-definite n × n matrix, known by its products.

    A subclass writes `size`, `matmul` and `diagonal`, and then serves wherever a Gram does. Its
    arrays are fields, in which solutions are differentiable. Definiteness is not tested.
    """

    @abc.abstractmethod
    def matmul(self, v: Columns) -> Columns:
        """The product with the columns of `v`, of shape (n, m)."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal, or a bound on it."""

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        """Some rows. The default takes products, so write this if you have a cheaper way."""
        units = jnp.arange(self.size)[:, None] == indices[None]
        return self.matmul(units.astype(self.diagonal().dtype)).T

    def stored(self) -> Float[Array, "n n"] | None:
        """The matrix if it is in memory or cheap to make, which lets solvers factorise it."""
        return None

    def dense(self) -> Float[Array, "n n"]:
        """The matrix, whatever it costs."""
        stored = self.stored()
        return self.rows(jnp.arange(self.size)) if stored is None else stored

    def prepare(self) -> "Gram":
        """This Gram after any set-up that its products need. A solve calls it once."""
        return self

    def _block(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        return self.rows(indices)[:, indices]

    @property
    def _entries_are_stored(self) -> bool:
        return False

    @property
    def _can_be_stored(self) -> bool:
        return self._entries_are_stored or jax.eval_shape(lambda: self.stored()) is not None

    @property
    def _has_cheap_rows(self) -> bool:
        return type(self).rows is not Gram.rows

    def _low_rank(self) -> "LowRank | None":
        """This Gram, if it has a factor with no more columns than rows."""
        return None

    def _weights(self, coef: Columns) -> Array | None:
        """The weights of the features, if they are explicit."""
        return None

    @property
    def _has_weights(self) -> bool:
        return type(self)._weights is not Gram._weights

    def _precise(self) -> "Gram":
        """This Gram with slower products that survive cancellation, if it has them."""
        return self

    def _operator(self) -> Operator:
        return Quadratic(self.prepare())


class CompensatedRows(Gram):
    """A Gram whose products add up its rows without rounding the sums."""

    gram: Gram

    @property
    def size(self) -> int:
        return self.gram.size

    def diagonal(self) -> Float[Array, " n"]:
        return self.gram.diagonal()

    def matmul(self, v: Columns) -> Columns:
        root = jnp.sqrt(jnp.abs(self.diagonal()))
        return compensated_product(self.gram.rows, root, root, v)


def is_definite(matrix: Array) -> Array:
    """Whether no eigenvalue is further below zero than float32 rounding explains."""
    shift = ROUNDING * jnp.sum(jnp.abs(Dense(matrix).diagonal())) + 1e-30
    shifted = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    return has_cholesky(shifted)


def checked_part(n: int) -> slice:
    return slice(None, None, 1 if n <= _CHECKED_WHOLE else -(-n // _CHECKED_PART))


class Dense(Gram):
    matrix: Float[Array, "n n"]

    @property
    def size(self) -> int:
        return len(self.matrix)

    def matmul(self, v: Columns) -> Columns:
        return product(self.matrix, v)

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return take_rows(self.matrix, indices)

    def diagonal(self) -> Float[Array, " n"]:
        index = np.arange(self.size, dtype=np.int32)
        return jnp.asarray(self.matrix).at[index, index].get(**IN_BOUNDS)

    def stored(self) -> Float[Array, "n n"]:
        return self.matrix

    def _block(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        return jnp.asarray(self.matrix).at[indices[:, None], indices].get(**IN_BOUNDS)

    @property
    def _entries_are_stored(self) -> bool:
        return True

    def _precise(self) -> Gram:
        return CompensatedRows(self)

    def _cause(self, definite: bool = False) -> Int[Array, ""]:
        diagonal = self.diagonal()
        if definite:  # Then no entry exceeds those of the diagonal.
            return first_failure((all_finite(diagonal), Cause.GRAM))
        # uᵀKv against vᵀKu, since a product with the transpose makes XLA copy the matrix.
        u, v = (pseudorandom(self.size, diagonal.dtype, k * self.size) - 0.5 for k in (1, 0))
        right = mm(self.matrix, v)
        left = mm(self.matrix, u)
        skew, squares, unfinite, largest, negative = totals(
            u * right - v * left, right**2 + left**2, 0 * right, maxima=(diagonal, -diagonal)
        )
        # Loose enough that a finite difference in one entry passes.
        allowance = 1e-3 * (jnp.sqrt(2 * squares) + jnp.abs(largest))
        part = checked_part(self.size)
        return first_failure(
            (unfinite == 0, Cause.GRAM),
            (jnp.abs(skew) <= allowance, Cause.ASYMMETRIC),
            ((negative <= 1e-6 * largest) & is_definite(self.matrix[part, part]), Cause.INDEFINITE),
        )


class LowRank(Gram):
    """ΦΦᵀ, known by products with Φ."""

    @property
    @abc.abstractmethod
    def _width(self) -> int: ...

    @abc.abstractmethod
    def _project(self, v: Columns) -> Float[Array, "r m"]:
        """Φᵀv."""

    @abc.abstractmethod
    def _expand(self, w: Float[Array, "r m"]) -> Columns:
        """Φw."""

    @abc.abstractmethod
    def _moment(
        self, weights: Float[Array, " n"], left: Array | int = 0, right: Array | int = 0
    ) -> Float[Array, "r r"]:
        """Φᵀ diag(weights) Φ. `left` and `right` name output columns, where Φ depends on them."""

    @property
    def _shared(self) -> bool:
        """Whether all output columns have the same Φ."""
        return True

    @property
    def _is_whitened(self) -> bool:
        """Whether a product with Φ includes a triangular solve, which magnifies its rounding."""
        return False

    def matmul(self, v: Columns) -> Columns:
        return self._expand(self._project(v))

    def _low_rank(self) -> "LowRank | None":
        return self

    def _weights(self, coef: Columns) -> Array:
        return self._project(coef)


class Features(LowRank):
    """The Gram `phi @ phi.T` of explicit features, one row a point.

    Examples:
        >>> print(jk.grams.Features([[1.0, 0.0], [1.0, 2.0]]).dense()[1])
        [1. 5.]
    """

    phi: Float[Array, "n d"] = eqx.field(converter=lambda phi: float_points(phi, "phi"))

    def __check_init__(self) -> None:
        if self.phi.ndim != 2:
            raise ValueError(f"`phi` must have shape (n, features); got {self.phi.shape}.")

    @property
    def size(self) -> int:
        return self.phi.shape[0]

    @property
    def _width(self) -> int:
        return self.phi.shape[1]

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return mm(take_rows(self.phi, indices), self.phi.T)

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.sum(self.phi**2, 1)

    def stored(self) -> Float[Array, "n n"] | None:
        return mm(self.phi, self.phi.T) if self._width > self.size else None

    def _block(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        return mm(take_rows(self.phi, indices), take_rows(self.phi, indices).T)

    def _project(self, v: Columns) -> Float[Array, "r m"]:
        return transposed_product(self.phi, v)

    def _expand(self, w: Float[Array, "r m"]) -> Columns:
        return product(self.phi, w)

    def _moment(self, weights: Array, left: Array | int = 0, right: Array | int = 0) -> Array:
        if self.phi.size > 2**22:  # The strips would be copies.
            return mm(self.phi.T * weights, self.phi)
        return symmetric_product(self.phi.T, weights)

    def _low_rank(self) -> LowRank | None:
        return None if self._width > self.size else self

    def _cause(self, definite: bool = False) -> Int[Array, ""]:
        return first_failure(
            (all_finite(self._project(jnp.ones_like(self.phi[:, :1]))), Cause.GRAM)
        )

    def _features(self) -> "Features":
        return self

    def _precise(self) -> "Features":
        return _CompensatedFeatures(self.phi)

    def _expansion(self, x: Points, coef: Array, primal: Array | None) -> tuple[None, Array]:
        return None, _projected(self, coef) if primal is None else primal


class _CompensatedFeatures(Features):
    def _project(self, v: Columns) -> Float[Array, "r m"]:
        bounds = jnp.ones_like(v[:, 0]), jnp.max(jnp.abs(self.phi), 0)
        return compensated_product(lambda rows: take_rows(self.phi, rows), *bounds, v)


@compiled
def _projected(gram: Features, coef: Columns) -> Array:
    return gram._project(coef)


def as_gram(gram: Any, name: str = "gram") -> Gram:
    if isinstance(gram, Gram):
        return gram
    if isinstance(gram, eqx.Module):
        raise TypeError(
            f"`{name}` must be an (n, n) array or a Gram of the inputs; got {type(gram).__name__}. "
            "A kernel goes to `fit`, or pass `kernel(x, x)`."
        )
    matrix = as_float(gram, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"`{name}` must be a square matrix; got shape {matrix.shape}. Pass `kernel(x, x)`, or "
            "`jk.grams.Features(phi)` for explicit features."
        )
    return Dense(matrix)


def as_any_gram(gram: Any) -> AnyGram:
    return gram if isinstance(gram, AnyGram) else as_gram(gram)
