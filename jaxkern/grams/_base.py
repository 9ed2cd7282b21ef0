"""Gram matrices of the inputs: the interface, the dense matrix and explicit features."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._arrays import all_finite, as_float, dot, mm, probe
from jaxkern._status import Cause, first_failure
from jaxkern.kernels._base import as_points

Columns = Float[Array, "n m"]

ROUNDING = 5e-7  # The share of the trace by which float32 may push an eigenvalue below zero.
_CHECKED_WHOLE = 1024  # Beyond this size a principal submatrix is tested for definiteness.
_CHECKED_PART = 512


def product(matrix: Array, v: Array) -> Array:
    """`matrix @ v`. A single column goes through XLA's faster matrix-vector product."""
    return mm(matrix, v[:, 0])[:, None] if v.shape[1] == 1 else mm(matrix, v)


def transposed_product(matrix: Array, v: Array) -> Array:
    return mm(v[:, 0], matrix)[:, None] if v.shape[1] == 1 else mm(v.T, matrix).T


def symmetric_product(a: Float[Array, "r n"], weights: Float[Array, " n"]) -> Float[Array, "r r"]:
    """a diag(weights) aᵀ, from the strips of its lower triangle."""
    r = len(a)
    strip = max(-(-r // 4), 100)
    strips = [mm(a[i : i + strip] * weights, a[: i + strip].T) for i in range(0, r, strip)]
    lower = jnp.concatenate([jnp.pad(s, ((0, 0), (0, r - s.shape[1]))) for s in strips])
    return jnp.where(jnp.tri(r, dtype=bool), lower, lower.T)


class Gram(eqx.Module):
    """A symmetric positive semi-definite n × n matrix, known by its products."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows, n."""

    @abc.abstractmethod
    def matmul(self, v: Columns) -> Columns:
        """The product with the columns of `v`."""

    @abc.abstractmethod
    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]: ...

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, " n"]: ...

    def _stored(self) -> Float[Array, "n n"] | None:
        """The matrix, if it is in memory or cheap to make."""
        return None

    def _low_rank(self) -> "LowRank | None":
        return None

    def _prepare(self) -> "Gram":
        """This Gram after the set-up that its products need."""
        return self

    def _failure(self) -> Int[Array, ""]:
        """The cause that makes this Gram unusable, or zero."""
        return first_failure((all_finite(self), Cause.GRAM))


def is_definite(matrix: Array) -> Array:
    """Whether no eigenvalue is further below zero than float32 rounding explains."""
    shift = ROUNDING * jnp.sum(jnp.abs(jnp.diagonal(matrix))) + 1e-30
    shifted = matrix + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    # LAPACK's layout is the transpose. Without it XLA lays out the whole Gram so, and copies it.
    return jnp.isfinite(jnp.linalg.cholesky(shifted.T, symmetrize_input=False)[-1, -1])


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
        return self.matrix[indices]

    def diagonal(self) -> Float[Array, " n"]:
        index = jnp.arange(self.size)
        return self.matrix[index, index]

    def _stored(self) -> Float[Array, "n n"]:
        return self.matrix

    def _failure(self) -> Int[Array, ""]:
        v, diagonal = probe(self.size, self.matrix.dtype), self.diagonal()
        # uᵀKv against vᵀKu, since a product with the transpose makes XLA copy the matrix.
        u = probe(2 * self.size, self.matrix.dtype)[self.size :] - 0.5
        right, left = mm(self.matrix, v - 0.5), mm(self.matrix, u)
        # Loose enough that a finite difference in one entry passes.
        slack = 1e-3 * (jnp.linalg.norm(right) + jnp.linalg.norm(left) + jnp.max(diagonal))
        part = checked_part(self.size)
        non_negative = jnp.min(diagonal) >= -1e-6 * jnp.max(diagonal)
        return first_failure(
            (all_finite(right), Cause.GRAM),
            (jnp.abs(dot(u, right) - dot(v - 0.5, left)) <= jnp.abs(slack), Cause.ASYMMETRIC),
            (non_negative & is_definite(self.matrix[part, part]), Cause.INDEFINITE),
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

    def matmul(self, v: Columns) -> Columns:
        return self._expand(self._project(v))

    def _low_rank(self) -> "LowRank | None":
        return self

    @property
    def _shared(self) -> bool:
        """Whether all output columns have the same Φ."""
        return True


class Features(LowRank):
    """The Gram `phi @ phi.T` of explicit features, one row a point."""

    phi: Float[Array, "n d"] = eqx.field(converter=lambda phi: as_float(as_points(phi, "phi")))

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
        return mm(self.phi[indices], self.phi.T)

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.sum(self.phi**2, 1)

    def _project(self, v: Columns) -> Float[Array, "r m"]:
        return transposed_product(self.phi, v)

    def _expand(self, w: Float[Array, "r m"]) -> Columns:
        return product(self.phi, w)

    def _moment(self, weights: Array, left: Array | int = 0, right: Array | int = 0) -> Array:
        if self.phi.size > 2**22:  # The strips would be copies.
            return mm(self.phi.T * weights, self.phi)
        return symmetric_product(self.phi.T, weights)

    def _stored(self) -> Float[Array, "n n"] | None:
        return mm(self.phi, self.phi.T) if self._width > self.size else None

    def _low_rank(self) -> LowRank | None:
        return None if self._width > self.size else self

    def _failure(self) -> Int[Array, ""]:
        return first_failure(
            (all_finite(self._project(jnp.ones_like(self.phi[:, :1]))), Cause.GRAM)
        )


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
