"""The Gram of explicit features."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._inputs.checks import Points, held, read_points
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.blocks import sum_blocks
from jaxkern._numerics.products import half_product, mirrored, mm, product, transposed_product
from jaxkern._numerics.reductions import all_finite, totals
from jaxkern._numerics.rows import finite_rows, take_rows, with_stand_ins
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern.grams._base import AnyGram, LowRank


class Features(LowRank):
    """The Gram `phi @ phi.T` of explicit features, one row a point.

    Examples:
        >>> print(jk.grams.Features([[1.0, 0.0], [1.0, 2.0]]).dense()[1])
        [1. 5.]
    """

    phi: Float[Array, "n d"] = eqx.field(converter=lambda phi: held(read_points(phi, "phi"), "phi"))

    def __check_init__(self) -> None:
        if self.phi.ndim != 2:
            raise ValueError(f"`phi` must have shape (n, features); got {self.phi.shape}.")

    @property
    def size(self) -> int:
        return self.phi.shape[0]

    @property
    def width(self) -> int:
        return self.phi.shape[1]

    def rows(self, indices: Int[Array, " k"]) -> Float[Array, "k n"]:
        return mm(take_rows(self.phi, indices), self.phi.T)

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.sum(self.phi**2, 1)

    def stored(self) -> Float[Array, "n n"] | None:
        return mm(self.phi, self.phi.T) if self.width > self.size else None

    def submatrix(self, indices: Int[Array, " k"]) -> Float[Array, "k k"]:
        return mm(take_rows(self.phi, indices), take_rows(self.phi, indices).T)

    def project(self, v: Columns) -> Float[Array, "r m"]:
        return transposed_product(self.phi, v)

    def expand(self, w: Float[Array, "r m"]) -> Columns:
        return product(self.phi, w)

    def moment(self, weights: Float[Array, " n"]) -> Float[Array, "r r"]:
        def term(rows: Array, weights: Array) -> Array:
            return half_product(rows.T, weights)

        # The strips are copies, which blocks keep small.
        return mirrored(sum_blocks(term, self.phi, weights, self.width, by_device=True))

    def as_low_rank(self) -> LowRank | None:
        return None if self.width > self.size else self

    def _finite_rows(self) -> Array | None:
        return finite_rows(self.phi)

    def _with_stand_ins(self, finite: Array) -> Self:
        return eqx.tree_at(lambda gram: gram.phi, self, with_stand_ins(self.phi, finite))

    def _validate(self, dtype: np.dtype, definite: bool = False) -> Int[Array, ""]:
        return first_failure((all_finite(self.project(jnp.ones_like(self.phi[:, :1]))), Cause.GRAM))

    def _expansion(self, x: Points, coef: Array, primal: Array | None) -> tuple[None, Array]:
        return None, _projected(self, coef) if primal is None else primal


@compiled
def _projected(gram: Features, coef: Columns) -> Array:
    return gram.project(coef)


def as_features(gram: AnyGram) -> Features:
    if not isinstance(gram, Features):
        raise ValueError(
            "`regularizer` penalises explicit weights, so `gram` must be `jk.grams.Features(phi)`. "
            "In `fit` use `Linear()`; a tensor kernel implies its own penalty."
        )
    return gram


@compiled
def centred_features(gram: Features) -> tuple[Features, Float[Array, " d"]]:
    """Features whose ranges reach zero, and what was taken out. An intercept makes up for a shift.

    A year near 2000 that varies by 5 is nearly the intercept's own column, and every product would
    lose to that the digits that tell the two apart. The centre is the point of each feature's range
    that is nearest to zero. Unlike a mean it makes no entry larger, whatever the rows that do not
    count may hold. So it need not know the weights, and folds and lanes still share one Gram.
    """
    high, low = totals(maxima=(gram.phi, -gram.phi), axis=0)
    centre = jnp.clip(0, -low, high)
    return eqx.tree_at(lambda gram: gram.phi, gram, gram.phi - centre), centre
