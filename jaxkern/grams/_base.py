"""The interface of a Gram matrix of the inputs."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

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

    def _validate(self, definite: bool = False) -> Int[Array, ""]:
        """Why this Gram is unusable, or zero. `definite` says that it is so by construction."""
        return first_failure((all_finite(self), Cause.GRAM))

    def _finite_rows(self) -> Bool[Array, " n"] | None:
        """Which rows have finite inputs, if `_with_stand_ins` can replace the others."""
        return None

    def _with_stand_ins(self, finite: Bool[Array, " n"]) -> Self:
        return self

    def _for_solving(self, takes_few_products: bool) -> Self:
        """Without anything that it keeps for faster products, if a solve would not gain from it."""
        return self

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

    def submatrix(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        """The Gram of some rows with each other. The default cuts it out of `rows`."""
        return self.rows(indices)[:, indices]

    @property
    def is_in_memory(self) -> bool:
        """Whether `stored` and `rows` only read memory, so that solvers need not ration them."""
        return False

    def as_low_rank(self) -> "LowRank | None":
        """This Gram as a `LowRank`, if it has a factor with no more columns than rows."""
        return None

    def feature_weights(self, coef: Columns) -> Array | None:
        """The weights of the features, if they are explicit. They become `solution.primal`."""
        return None

    def compensated(self) -> "Gram":
        """The same Gram with products whose sums are not rounded, or else this one.

        In float32 the solvers change to it where the coefficients are so large that a plain
        product would cancel most of its digits. It may be slow, and needs no derivative.
        """
        return self

    def _nearest_earlier(self, count: int) -> Int[Array, "n count"] | None:
        """Each row's neighbours, as in `nearest_earlier`, if they cost about one product."""
        return None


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
    """The Gram ΦΦᵀ, known by products with an n × r factor Φ.

    A subclass writes `size`, `width`, `diagonal`, `project` and `expand`. Solvers then factorise
    r × r matrices only, and `solution.primal` holds the r weights.
    """

    @property
    @abc.abstractmethod
    def width(self) -> int:
        """The number of columns of Φ, r."""

    @abc.abstractmethod
    def project(self, v: Columns) -> Float[Array, "r m"]:
        """Φᵀv."""

    @abc.abstractmethod
    def expand(self, w: Float[Array, "r m"]) -> Columns:
        """Φw."""

    def moment(self, weights: Float[Array, " n"]) -> Float[Array, "r r"]:
        """Φᵀ diag(weights) Φ. The default forms Φ, so write this if you have a cheaper way."""
        phi = self.expand(jnp.eye(self.width, dtype=weights.dtype))
        return self.project(weights[:, None] * phi)

    def _moments(self, weights: Float[Array, " n"]) -> tuple[Array, Array]:
        """`moment`, and Φᵀ weights."""
        return self.moment(weights), self.project(weights[:, None])[:, 0]

    @property
    def magnifies_rounding(self) -> bool:
        """Whether a product with Φ loses digits, as one that includes a triangular solve does."""
        return False

    @property
    def _is_whitened(self) -> bool:
        """Whether a direction in which the rows hardly vary is a column of small entries.

        A sum over the rows then has a small error in that direction. Among other dependent columns
        the error is as large as in any, and a solve for the weights divides it by `lam`.
        """
        return False

    def matmul(self, v: Columns) -> Columns:
        return self.expand(self.project(v))

    def as_low_rank(self) -> "LowRank | None":
        return self

    def feature_weights(self, coef: Columns) -> Array:
        return self.project(coef)


def can_be_stored(gram: Gram) -> bool:
    """Whether `stored` gives a matrix. Asking for its shape alone adds nothing to the program."""
    return gram.is_in_memory or jax.eval_shape(lambda: gram.stored()) is not None


def has_cheap_rows(gram: Gram) -> bool:
    """Whether `rows` is the Gram's own, and not the default that takes whole products."""
    return type(gram).rows is not Gram.rows


def has_feature_weights(gram: Gram) -> bool:
    return type(gram).feature_weights is not Gram.feature_weights
