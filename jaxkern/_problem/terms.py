"""The loss of a whole problem, as a weighted sum of terms.

A term is one entry of `y` if the loss is a sum over entries, and otherwise one row. Each has its
own convex function, because that may depend on the label. `Terms` maps over them, so that solvers
need not care which kind they have.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.reductions import totals
from jaxkern.convex._base import ConvexFunction, integral
from jaxkern.convex._piecewise import PiecewiseLinear, conjugate_inside
from jaxkern.losses._base import Loss

PerTerm = Float[Array, " terms"]


class Pieces(NamedTuple):
    """Terms that are each the largest over k of ⟨slopes[k], residual⟩ + offsets[k].

    Either the residual is one number, or it is a row of scores and `slopes` is the label less the
    identity.
    """

    slopes: Float[Array, "terms k m"]
    offsets: Float[Array, "terms k"]


@dataclasses.dataclass(frozen=True)
class Terms:
    """A view of a `Problem`, whose docstring explains the fields."""

    loss: Loss
    labels: Columns
    row_weights: Float[Array, " n"]
    mass: Columns
    mask: Bool[Array, "n m"] | None
    measure: Float[Array, " m"] | None
    elementwise: bool

    @property
    def weights(self) -> PerTerm:
        """The weight of each term in the risk."""
        if self.elementwise:
            return self.mass.ravel()
        if self.mask is None:
            return self.row_weights
        return self.row_weights * jnp.any(self.mask, 1)

    def split(self, x: Columns) -> Float[Array, "terms k"]:
        """`x` with one term a row."""
        return x.reshape(-1, 1) if self.elementwise else x

    def join(self, x: Float[Array, "terms ..."]) -> Columns:
        """The inverse of `split`."""
        return x.reshape(self.labels.shape)

    def of_row(self, i: Array) -> "Terms":
        """Those of row i alone, for `map`."""
        n = len(self.labels)
        table = jax.tree.map(lambda x: x.reshape(n, -1, *x.shape[1:])[i], self.loss._table)
        return dataclasses.replace(
            self, loss=self.loss._with_table(table), labels=self.labels[i][None]
        )

    def _function(self, row: Any, label: Array) -> ConvexFunction:
        """The term that has this label and row of the table, as a function of its residual."""
        function = self.loss._with_table(row).term(label)
        if self.elementwise or self.measure is None:  # An entry's measure is in its weight.
            return function
        return function.under(self.measure)

    def map(self, fn: Callable[..., Any], *arrays: Columns) -> Any:
        """`fn(function, *parts)` for every term, stacked."""
        shape = self.labels.shape
        parts = [self.split(jnp.broadcast_to(x, shape)) for x in (self.labels, *arrays)]

        def of_term(row: Any, label: Array, *rest: Array) -> Any:
            return fn(self._function(row, label), *rest)

        return jax.vmap(of_term)(self.loss._table, *parts)

    def losses(self, residual: Columns) -> PerTerm:
        return self.map(lambda f, r: f(r), residual)

    def integrals(self, x: Columns) -> PerTerm:
        """The sum of `x` over each term, under the measure."""
        if self.elementwise:
            return x.ravel()
        return jnp.sum(x if self.measure is None else x * self.measure, 1)

    def integral(self, x: Array) -> Float[Array, ""]:
        """The same for the entries of one term, inside `map`."""
        return integral(x, None if self.elementwise else self.measure)

    @property
    def coupled_shapes(self) -> tuple[tuple[int, int], ...] | None:
        """If a loss couples some entries of one column: how many terms follow, and of what size."""
        return None

    def levelled(self, step: Array) -> Array:
        """A step for each row, made constant along each term."""
        return step

    def column_totals(self, *values: Columns) -> list[Array]:
        """With no derivative. Each block of observations counts as a column."""
        return totals(*values, axis=0)

    def violations(self, residual: Columns) -> Columns | None:
        """By how much each entry breaks its constraint, or None if there is none."""
        return None

    def weighted(self, values: PerTerm) -> PerTerm:
        """`values` times `weights`. A term of weight zero may be infinite, and then counts as 0."""
        weights = self.weights
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)

    def total(self, values: PerTerm) -> Float[Array, ""]:
        return jnp.sum(self.weighted(values))

    def totals(self, *values: PerTerm) -> list[Array]:
        """Several of `total` in one pass, with no derivative."""
        return totals(*map(self.weighted, values))

    @property
    def present_classes(self) -> Bool[Array, " m"]:
        """Which classes have a row. Columns that are not classes all count."""
        if not self.loss.has_classes:
            return jnp.ones(self.labels.shape[1], bool)
        return totals(self.mass * self.labels, axis=0)[0] > 0

    @property
    def piecewise_linear(self) -> PiecewiseLinear:
        """For a piecewise-linear loss of entries: one function whose arrays run over the terms."""
        return self.map(lambda f: f.as_piecewise_linear())

    @property
    def pieces(self) -> Pieces:
        """Of any piecewise-linear loss."""
        return _pieces(self.loss, self.split(self.labels), self.elementwise)


def is_piecewise_linear(loss: Loss, label: Array, elementwise: bool) -> bool:
    if elementwise:
        return loss.term(label).as_piecewise_linear() is not None
    return loss.class_margins(label) is not None


@eqx.filter_jit  # An interior point asks for them many times in a step: trace them once.
def _pieces(loss: Loss, labels: Float[Array, "terms k"], elementwise: bool) -> Pieces:
    def of_entry(row: Any, label: Array) -> Pieces:
        # A convex function is the largest of its tangents, and the tangent of slope s has the
        # offset −f*(s).
        function = loss._with_table(row).term(label).as_piecewise_linear()
        slopes = jnp.stack(function.slopes).astype(labels.dtype)
        # Saved states of `InteriorPoint` list the hinge's flat piece first, whatever the label.
        slopes = jnp.where(slopes[-1] == 0, slopes[::-1], slopes)
        return Pieces(slopes[:, None], -conjugate_inside(function, slopes).astype(labels.dtype))

    def of_row(row: Any, label: Array) -> Pieces:
        margins = loss.class_margins(label)
        assert margins is not None
        return Pieces(label - jnp.eye(label.size, dtype=label.dtype), margins)

    return jax.vmap(of_entry if elementwise else of_row)(loss._table, labels)
