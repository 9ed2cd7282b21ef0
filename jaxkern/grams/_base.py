"""Gram matrices of the inputs: the interface, the dense matrix and explicit features."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import (
    Columns,
    all_finite,
)
from jaxkern._core.checks import Points
from jaxkern._core.compensated import compensated_product
from jaxkern._core.status import Cause, first_failure


class AnyGram(eqx.Module):
    """What `solve` takes: a `Gram`, or a separable or tensor one."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows, n."""

    def _cause(self, definite: bool = False) -> Int[Array, ""]:
        """Why this Gram is unusable, or zero. `definite` says that it is so by construction."""
        return first_failure((all_finite(self), Cause.GRAM))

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
