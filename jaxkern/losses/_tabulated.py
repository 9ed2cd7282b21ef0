"""The forms in which solvers see a formula: with a table of what `_probing.py` found for each term.

| The formula is                    | Its form    | Its solvers                                    |
|-----------------------------------|-------------|------------------------------------------------|
| Of one entry and piecewise linear | `Piecewise` | Those of support vector machines               |
| Of one entry, and anything else   | `Continued` | `Newton`, then a first-order one for its kinks |
| Of a row                          | `Rows`      | `Newton`                                       |
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxkern._inputs.by_row import of_first_row, row_values, with_row_values
from jaxkern._numerics.arrays import Columns, Scalar, eps, pseudorandom, ratio
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.formulas import most_kinks
from jaxkern._runtime.trees import replace_unless, select, stop_gradient, stop_gradient_if_failed
from jaxkern.convex import ConvexFunction, Elementwise, PiecewiseLinear
from jaxkern.convex._base import Value, Vector, _Isometric
from jaxkern.convex._elementwise import clip
from jaxkern.convex._formula import SmoothFormula
from jaxkern.convex._graph import GraphPoint, Scales, graph_point
from jaxkern.losses import _probing as probing
from jaxkern.losses._base import Loss, Row
from jaxkern.losses._probing import Continuation, Entries

_MOST_KINKS = 15  # Each takes a search, and a piece in every step of a solver.
_REACHED = 0.99  # A dual with this share of a continuation's slope has left the domain.


class _SumOverEntries(Elementwise):
    @property
    def elementwise(self) -> bool:
        return True  # Its arrays are not parameters of the entries, but each entry's own.


class EntryTerm(_SumOverEntries):
    """A formula as it stands, as a function of minus the prediction."""

    loss: Any
    y: Array

    def entries(self, x: Vector) -> Vector:
        values = Entries(self.loss, self.y).values(-x)
        return jnp.where(jnp.isnan(values) & ~jnp.isnan(x), jnp.inf, values)


class RowTerm(SmoothFormula):
    loss: Any
    y: Row
    anchor: Row

    def __call__(self, x: Vector) -> Value:
        return self.loss._of_row(self.y, self.anchor - x)

    def under(self, measure: Array) -> ConvexFunction:
        root = jnp.sqrt(measure)
        return _Isometric(RowTerm(self.loss, root * self.y, root * self.anchor), measure)


class _Known(NamedTuple):
    anchor: Array
    size: Array  # Of the numbers that are added to a residual.
    beyond: Continuation


class _ContinuedTerm(_SumOverEntries):
    loss: Any
    y: Array
    known: _Known

    def entries(self, x: Vector) -> Vector:
        edges, rises, _ = self.known.beyond
        prediction = self.known.anchor - x
        inside = clip(prediction, *edges)
        # Zero inside, or reverse mode would add and subtract a huge slope beside the true one.
        rise = jnp.where(
            prediction < edges[0], -rises[0], jnp.where(prediction > edges[1], rises[1], 0)
        )
        return Entries(self.loss, self.y).values(inside) + rise * (prediction - inside)

    def gradient(self, x: Vector) -> Vector:
        edges, rises, _ = self.known.beyond
        prediction = self.known.anchor - x
        slope = Entries(self.loss, self.y).tangents(clip(prediction, *edges))[1]
        slope = jnp.where(jnp.isnan(slope) & ~jnp.isnan(x), 0, -slope)  # As at the kink of √r².
        slope = jnp.where(prediction > edges[1], -rises[1], slope)
        return jnp.where(prediction < edges[0], rises[0], slope)

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        scales = Scales(self.known.size, self.known.beyond.typical_slope)
        return graph_point(self, x, step, guess, scales)

    @property
    def _is_smooth(self) -> bool:
        return self.loss._is_vetted


class _Raised(_SumOverEntries):
    """A function plus a constant for each entry."""

    function: Elementwise
    level: Array

    def entries(self, x: Vector) -> Vector:
        return self.function.entries(x) + self.level

    def gradient(self, x: Vector) -> Vector:
        return self.function.gradient(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(x, step)

    def conjugate(self) -> ConvexFunction:
        conjugate: Any = self.function.conjugate()
        return _Raised(conjugate, -self.level)

    def as_piecewise_linear(self) -> Any:
        return self.function.as_piecewise_linear()


class _Tabulated(Loss):
    """The table's arrays run over the terms, and its first entry holds their anchors."""

    table: Any

    @property
    def _table(self) -> Any:
        return self.table

    def _with_table(self, row: Any) -> Loss:
        return dataclasses.replace(self, table=row)

    def target(self, y: Columns) -> Columns:
        return self.table[0].reshape(y.shape)


class Piecewise(_Tabulated):
    def term(self, y: Row) -> ConvexFunction:
        return _Raised(*self.table[1:])


class _Searched(_Tabulated):
    loss: Any

    @property
    def has_cheap_prox(self) -> bool:
        return False

    @property
    def _is_a_formula(self) -> bool:
        return True

    @property
    def _is_of_counts(self) -> bool:
        return self.loss._is_of_counts

    @property
    def _table(self) -> Any:
        return self.table, row_values(self.loss)

    def _with_table(self, row: Any) -> Loss:
        return type(self)(row[0], with_row_values(self.loss, row[1]))


class Rows(_Searched):
    def term(self, y: Row) -> ConvexFunction:
        return RowTerm(self.loss, y, self.table[0])


class Continued(_Searched):
    def term(self, y: Row) -> ConvexFunction:
        return _ContinuedTerm(self.loss, y, self.table)

    def _uncontinued(self) -> Loss:
        beyond = self.table.beyond
        edges = jnp.zeros_like(beyond.edges) + np.array([-np.inf, np.inf], beyond.edges.dtype)
        return Continued(self.table._replace(beyond=beyond._replace(edges=edges)), self.loss)

    def _cause_at(self, dual: Columns, curvature: Columns, counted: Array) -> Int[Array, ""]:
        rises = _REACHED * self.table.beyond.rises
        is_inside = (dual.ravel() < rises[:, 0]) & (-dual.ravel() < rises[:, 1])
        typical = self.table.beyond.typical_slope / self.table.size
        is_concave = curvature.ravel() < -(eps(dual) ** 0.5) * (typical + jnp.mean(typical))
        return first_failure(
            (~jnp.any(is_concave & counted.ravel()), Cause.NOT_CONVEX),
            (jnp.all(is_inside | ~counted.ravel()), Cause.DOMAIN),
        )


def tabulated(loss: Any, y: Columns, counts: Array | None) -> tuple[Loss, Int[Array, ""]]:
    """The form of a `Formula` on `y`, and why it is invalid on the entries that count, or zero."""
    counted = jnp.broadcast_to(True if counts is None else counts > 0, y.shape)
    if y.shape[1] > 1 and not loss._is_by_entry:
        return _of_rows(loss, y, jnp.any(counted, 1))
    moving = Entries(loss, y.ravel())
    entries = stop_gradient(moving)
    counted = counted.ravel()
    anchor = entries.loss._anchors(entries.y)
    cause: Any = 0
    if anchor is None:
        anchor, is_found = probing.anchors(entries, counted)
        cause = first_failure((jnp.all(is_found | ~counted), Cause.FORMULA))
        anchor = jnp.where(is_found, anchor, 0)
    unit = probing.unit_of(jnp.where(counted, anchor, 0))
    count = (
        None if loss._is_vetted else most_kinks(of_first_row(entries.loss)._of_entry, entries.y[0])
    )
    if count is not None and 0 < count <= _MOST_KINKS:
        return _piecewise(moving, anchor, unit, count, counted, cause)
    others = y.size
    if counts is not None:
        counts = jnp.broadcast_to(stop_gradient(counts), y.shape).ravel().astype(y.dtype)
        others = jnp.maximum(ratio(jnp.sum(counts), counts), others)
    return _continued(moving, anchor, unit, others, counted, cause)


def _continued(
    moving: Entries, anchor: Array, unit: Array, others: Any, counted: Array, cause: Any
) -> tuple[Loss, Array]:
    entries = stop_gradient(moving)
    size = jnp.abs(anchor) + unit
    beyond = probing.continuation(entries, anchor, unit, others)
    if moving.loss._is_vetted:
        return Continued(_Known(anchor, size, beyond), moving.loss), first_failure(cause)
    points = probing.probes(anchor, unit)
    values, slopes = entries.tangents(points)
    has_slopes = 2 * jnp.sum(jnp.isnan(slopes) & jnp.isfinite(values), 0) < len(points)
    cause = first_failure(
        cause,
        (jnp.all(has_slopes | ~counted), Cause.FORMULA),
        (jnp.all(probing.looks_convex(points, values, slopes) | ~counted), Cause.NOT_CONVEX),
    )
    moving = stop_gradient_if_failed(cause, moving)
    beyond = beyond._replace(edges=probing.moving_edges(beyond.edges, moving, size))
    # In a lane that has failed, or a term that has no domain, the formula is out of reach.
    is_usable = (cause == 0) & jnp.isfinite(entries.values(anchor))
    beyond = jax.vmap(lambda ok, row: replace_unless(ok, row, 1.0))(is_usable, beyond)
    return Continued(_Known(anchor, size, beyond), moving.loss), cause


def _piecewise(
    moving: Entries, anchor: Array, unit: Array, count: int, counted: Array, cause: Array
) -> tuple[Loss, Array]:
    entries = stop_gradient(moving)
    corners = probing.corners(entries, anchor, unit, count)
    function, level = probing.pieces(entries, anchor, corners)
    points = probing.probes(anchor, unit)
    values, slopes = entries.tangents(points)
    is_valid = jax.vmap(PiecewiseLinear.has_valid_parameters)(function)
    is_faithful = probing.matches(points, values, function.entries(anchor - points) + level)
    cause = first_failure(
        cause,
        (jnp.all(probing.looks_convex(points, values, slopes) | ~counted), Cause.NOT_CONVEX),
        (jnp.all(is_valid | ~counted), Cause.PIECES),
        (jnp.all(is_faithful | ~counted), Cause.NOT_CONVEX),
    )
    found = probing.pieces(stop_gradient_if_failed(cause, moving), anchor, corners)
    found = select((cause == 0) & is_valid, found, jax.tree.map(jnp.zeros_like, found))
    return Piecewise((anchor, *found)), cause


def _of_rows(moving: Any, y: Columns, counted: Array) -> tuple[Loss, Array]:
    """Convexity is tested along one line through each anchor."""
    loss, y = stop_gradient((moving, y))
    own = row_values(loss)

    def of_row(y: Row, prediction: Row, *own: Array) -> Array:
        return with_row_values(loss, own)._of_row(y, prediction)

    def values(y: Columns, points: Array) -> Array:
        return jnp.vectorize(of_row, signature=f"(m),(m){',()' * len(own)}->()")(y, points, *own)

    anchor, is_found = probing.least_of(lambda p: values(y, p), probing.usual_anchors(y))
    anchor = jnp.where(is_found[:, None], anchor, 0)
    direction = 2 * pseudorandom(y.size, y.dtype).reshape(y.shape) - 1
    steps = probing.probes(jnp.zeros_like(y[:, 0]), probing.unit_of(anchor))

    def along(steps: Array) -> Array:
        return values(y, anchor + steps[..., None] * direction)

    tangents = jax.jvp(along, (steps,), (jnp.ones_like(steps),))
    cause = first_failure(
        (jnp.all(is_found | ~counted), Cause.FORMULA),
        (jnp.all(probing.looks_convex(steps, *tangents) | ~counted), Cause.NOT_CONVEX),
    )
    return Rows((anchor,), moving), cause
