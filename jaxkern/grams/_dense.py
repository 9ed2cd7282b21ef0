"""A Gram whose entries are in memory, and the tests that it is a Gram at all."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import held
from jaxkern._numerics.arrays import Columns, pseudorandom
from jaxkern._numerics.lapack import has_cholesky
from jaxkern._numerics.products import mm, product
from jaxkern._numerics.reductions import all_finite, totals
from jaxkern._numerics.rows import IN_BOUNDS, take_rows
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.precision import coarsest
from jaxkern.grams._base import AnyGram, Gram

LEAST_SHIFT = 1e-30  # Added to a diagonal, so that a Gram of zeros has a Cholesky factor.
_NEGATIVE_DIAGONAL = 1e-6  # The share of the largest by which an entry there may be negative.
_ASYMMETRY = 1e-3  # Loose enough that a finite difference in one entry passes.
# Definiteness is tested in full while that costs less than a solve, and beyond on a sample of rows.
_CHECKED_WHOLE = 1024
_CHECKED_PART = 512


def negative_share(dtype: np.dtype) -> float:
    """The share of the trace by which rounding to `dtype` may push an eigenvalue below zero.

    Each entry is off by a few roundings of √(Kᵢᵢ Kⱼⱼ), so the error's Frobenius norm is at most
    that many times the trace. A float64 Gram may once have been float32, and is given as much.
    """
    return 4 * float(jnp.finfo(coarsest(dtype, np.dtype(np.float32))).eps)


def is_definite(matrix: Array, dtype: np.dtype) -> Array:
    """Whether no eigenvalue is further below zero than rounding to `dtype` explains."""
    shift = negative_share(dtype) * jnp.sum(jnp.abs(Dense(matrix).diagonal())) + LEAST_SHIFT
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

    def submatrix(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        return jnp.asarray(self.matrix).at[indices[:, None], indices].get(**IN_BOUNDS)

    @property
    def is_in_memory(self) -> bool:
        return True

    def _finite_rows(self) -> Array | None:
        return jnp.isfinite(self.diagonal())

    def _with_stand_ins(self, finite: Array) -> Self:
        return eqx.tree_at(
            lambda gram: gram.matrix, self, jnp.where(finite[:, None] & finite, self.matrix, 0)
        )

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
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
        allowance = max(_ASYMMETRY, negative_share(dtype)) * (
            jnp.sqrt(2 * squares) + jnp.abs(largest)
        )
        part = checked_part(self.size)
        if part.step > 1:  # The sample may miss a wrong entry. No entry exceeds √(Kᵢᵢ Kⱼⱼ).
            root = jnp.sqrt(jnp.abs(diagonal) + negative_share(dtype) * jnp.sum(jnp.abs(diagonal)))
            is_bounded = jnp.max(jnp.abs(self.matrix) - root[:, None] * root) <= 0
            negative = jnp.where(is_bounded, negative, jnp.inf)
        return first_failure(
            (unfinite == 0, Cause.GRAM),
            (jnp.abs(skew) <= allowance, Cause.ASYMMETRIC),
            (
                (negative <= _NEGATIVE_DIAGONAL * largest)
                & is_definite(self.matrix[part, part], dtype),
                Cause.INDEFINITE,
            ),
        )


class Definite(Dense):
    """That of a kernel which is `known_definite`, and so needs no test if it `is_valid`."""

    is_valid: Bool[Array, ""]

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        return first_failure((self.is_valid, Cause.KERNEL), super()._validate(dtype, True))


def as_gram(gram: Any, name: str = "gram") -> Gram:
    if isinstance(gram, Gram):
        return gram
    if isinstance(gram, eqx.Module):
        raise TypeError(
            f"`{name}` must be an (n, n) array or a Gram of the inputs; got {type(gram).__name__}. "
            "A kernel goes to `fit`, or pass `kernel(x, x)`."
        )
    matrix = held(gram, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"`{name}` must be a square matrix; got shape {matrix.shape}. Pass `kernel(x, x)`, or "
            "`jk.grams.Features(phi)` for explicit features."
        )
    return Dense(matrix)


def as_any_gram(gram: Any) -> AnyGram:
    return gram if isinstance(gram, AnyGram) else as_gram(gram)
