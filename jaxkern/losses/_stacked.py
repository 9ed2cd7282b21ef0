"""The form in which solvers see a loss that has a `ByRow` parameter: a loss for each term."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxkern._inputs.by_row import map_rows, of_first_row, row_values, unwrapped, with_row_values
from jaxkern._numerics.arrays import Columns
from jaxkern.convex._base import ConvexFunction
from jaxkern.losses._base import Loss, Row


class Stacked(Loss):
    """The arrays of `losses` run over the terms, as `index` does, until one is picked."""

    losses: Loss
    index: Int[Array, "*terms"]

    @staticmethod
    def of(loss: Loss, y: Columns, is_canonical: bool) -> "Stacked":
        loss = by_term(loss, y)

        def one(values: list[Array]) -> Loss:
            own = unwrapped(with_row_values(loss, values))
            return own.canonical_form(y) if is_canonical else own

        values = row_values(loss)
        return Stacked(eqx.filter_vmap(one)(values), jnp.arange(len(values[0])))

    @property
    def _one(self) -> Loss:
        """The picked one, or else the first, for what they all have in common."""
        return jax.tree.map(lambda x: x[0], self.losses) if self.index.ndim else self.losses

    @property
    def _table(self) -> Any:
        return self.losses, self.index

    def _with_table(self, row: Any) -> Loss:
        return Stacked(*row)

    def term(self, y: Row) -> ConvexFunction:
        return self._one.term(y)

    def target(self, y: Columns) -> Columns:
        return self._one.target(y)

    @property
    def has_cheap_prox(self) -> bool:
        return self._one.has_cheap_prox


def by_term(loss: Loss, y: Columns) -> Loss:
    """With a value for each entry, if the terms of `loss` are entries."""
    if not row_values(loss) or not of_first_row(loss).term(y[0]).elementwise:
        return loss
    return map_rows(lambda values: jnp.repeat(values, y.shape[1]), loss)
