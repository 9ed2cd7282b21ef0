"""The form `Direct`: Cholesky's method on the stored Gram."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._linear.border import Border, Response, bordered, make_border
from jaxkern._linear.cholesky import Cholesky, each_column, factors_by_column
from jaxkern._linear.curvature import (
    Blocks,
    Curvature,
    Diagonal,
    Rotated,
    couples_columns,
    with_entries,
)
from jaxkern._linear.joint import Joint
from jaxkern._linear.span import Span
from jaxkern._linear.system import (
    Form,
    Leverage,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
    System,
)
from jaxkern._numerics.arrays import Columns, by_precision
from jaxkern._numerics.reductions import every, totals
from jaxkern._numerics.rows import take_rows
from jaxkern._runtime.groups import map_in_groups
from jaxkern.grams._operator import Quadratic

T = TypeVar("T")

# The relative error that a derivative accepts for the sake of an earlier factor, in float64 and
# float32. Either is below the error of the solution at which the derivative is taken.
_STALE = 1e-9, 1e-4
_SLACK = 1e-4  # For the rounding of a pivot near one.
_KEPT_ENTRIES = 2**24  # Of all the lanes' factors together: see `unless_too_many`.


class ByColumn(NamedTuple):
    """A factor of I + GH for each column that has a diagonal H of its own."""

    cholesky: Cholesky

    def respond(self, gram: Quadratic, curvature: Curvature, c: Columns) -> Response:
        misfit = each_column(Cholesky.__call__, self.cholesky, c)
        return Response(misfit, curvature(misfit))

    def coef(self, gram: Quadratic, curvature: Curvature, g: Columns) -> Columns:
        """(I + HG)⁻¹g."""
        return each_column(Cholesky.transposed, self.cholesky, g)


class OnRows(NamedTuple):
    """The same for one H that is zero outside these `rows`, from a factor of their Gram alone."""

    cholesky: Cholesky
    rows: Int[Array, " size"]

    def respond(self, gram: Quadratic, curvature: Curvature, c: Columns) -> Response:
        inside = self.cholesky(take_rows(c, self.rows))
        coef = curvature(jnp.zeros_like(c).at[self.rows].set(inside))
        return Response((c - gram.apply(coef)).at[self.rows].set(inside), coef)

    def coef(self, gram: Quadratic, curvature: Curvature, g: Columns) -> Columns:
        outside = g.at[self.rows].set(0)
        force = take_rows(g - curvature(gram.apply(outside)), self.rows)
        return g.at[self.rows].set(self.cholesky.transposed(force))


class InBases(NamedTuple):
    """The same for a `Rotated` H, in whose bases it is diagonal."""

    cholesky: Cholesky

    def respond(self, gram: Quadratic, curvature: Any, c: Columns) -> Response:
        misfit = self.cholesky(curvature.rotated(c))
        return Response(*(curvature.rotated(x, True) for x in (misfit, curvature.entries * misfit)))

    def coef(self, gram: Quadratic, curvature: Any, g: Columns) -> Columns:
        return curvature.rotated(self.cholesky.transposed(curvature.rotated(g)), True)


Factor = ByColumn | OnRows | InBases | Joint


class DirectSystem(System):
    factor: Factor
    border: Border | None

    def _respond(self, c: Columns) -> Response:
        return self.factor.respond(self.gram, self.curvature, c)

    def solve(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        g, c, total, _ = right
        zero = right.zeros()
        found = Response(zero, zero) if c is None else self._respond(c)
        if g is not None:
            moved = self.factor.coef(self.gram, self.curvature, g)
            found = found._replace(coef=moved if c is None else found.coef + moved)
        (misfit, coef), b = bordered(self.border, self.span, self._respond, found, total)
        fitted = self.gram.apply(coef) + (0 if self.span is None else self.span.at_rows(b))
        if g is not None:
            misfit = -fitted if c is None else c - fitted
        error = jnp.where(jnp.all(self.factor.cholesky.is_exact), 0, jnp.inf).astype(zero.dtype)
        return LinearSolution(coef, fitted, misfit, zero, b, error)

    def solve_any_size(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        return self.solve(right, tolerance)

    def solve_transposed(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        return self.solve(right, tolerance)

    def leverage(self) -> Leverage:
        cholesky = self.factor.cholesky
        if isinstance(self.factor, ByColumn):
            inverse, error = each_column(_inverse_diagonal, cholesky)
            values = 1 - inverse + (0 if self.border is None else self.border.leverage())
            return Leverage(values, jnp.max(error))
        like = self.curvature.zeros()

        def of_entry(k: Array) -> Array:
            unit = (jnp.arange(like.size) == k).astype(like.dtype).reshape(like.shape)
            return 1 - self.solve(RightHandSide(c=unit), LinearTolerance()).misfit.ravel()[k]

        values = map_in_groups(of_entry, jnp.arange(like.size)).reshape(like.shape)
        return Leverage(values, cholesky.inverse_diagonal()[1])

    def log_determinant(self) -> Float[Array, " #m"]:
        if isinstance(self.factor, Joint):
            return super().log_determinant()
        found = each_column(lambda factor: factor.log_determinant()[None], self.factor.cholesky)
        return found + (0 if self.border is None else self.border.log_determinant())

    def shows_definite(self, allowed: Array) -> Bool[Array, ""]:
        """With G above −allowed · I, no pivot of I + √H · G · √H is below 1 − allowed · max H."""
        cholesky = self.factor.cholesky
        (largest,) = totals(maxima=[cholesky.root**2])
        return (largest == 0) | every([cholesky.pivots >= 1 - _SLACK - allowed * largest])

    def serves(self, curvature: Curvature) -> Bool[Array, ""]:
        """A change Δ of H moves δ by AΔGδ, where A = (I + HG)⁻¹.

        Since AHG is at most one, that is a small share of δ if Δ is a small share of H. It is also
        so if the trace of ΔG is small, whatever H is.
        """
        assert isinstance(curvature, Diagonal) and isinstance(self.curvature, Diagonal)
        entries = curvature.entries
        change = jnp.abs(entries - self.curvature.entries) / by_precision(entries, *_STALE)
        is_small = (change <= entries) | (len(entries) * change * self.gram.diagonal() <= 1)
        return every([is_small, self.factor.cholesky.is_exact])


def _inverse_diagonal(factor: Cholesky) -> tuple[Array, Array]:
    values, error = factor.inverse_diagonal()
    return values[:, None], error[None]


class Direct(Form):
    """One factorisation for each H, of n³ / 3 operations, whatever `lam` and the spectrum are.

    Attributes:
        matrix: The Gram of the inputs, or None if it is in memory already.
        rows: If given, at most so many rows have curvature, and only those are factorised.
        retries: As in `Cholesky.of`.
    """

    matrix: Float[Array, "n n"] | None = None
    rows: int | None = eqx.field(static=True, default=None)
    retries: bool = eqx.field(static=True, default=True)
    is_factorised: ClassVar[bool] = True

    @property
    def is_exact(self) -> bool:
        return True

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> DirectSystem:
        curvature = with_entries(curvature)
        system = DirectSystem(gram, curvature, span, self._factor(gram, curvature), None)
        border = make_border(system._respond, curvature, span, couples_columns(gram, curvature))
        return dataclasses.replace(system, border=border)

    def _factor(self, gram: Quadratic, curvature: Diagonal | Blocks | Rotated) -> Factor:
        if self.rows is not None:
            assert isinstance(curvature, Diagonal)
            entries = curvature.entries[:, 0]
            rows = jax.lax.top_k((entries > 0).astype(jnp.float32), self.rows)[1]
            return OnRows(Cholesky.of(gram.inputs.submatrix(rows), take_rows(entries, rows)), rows)
        matrix = gram.inputs.dense() if self.matrix is None else self.matrix
        if isinstance(curvature, Rotated):
            matrix = curvature.rotated(curvature.rotated(matrix).T)
            return InBases(Cholesky.of(matrix, curvature.entries[:, 0], self.retries))
        if couples_columns(gram, curvature):
            return Joint.of(matrix, gram, curvature)
        assert isinstance(curvature, Diagonal)
        entries = curvature.entries
        m = entries.shape[1]
        return ByColumn(
            factors_by_column(lambda j: Cholesky.of(matrix, entries[:, j], self.retries), m)
        )


@jax.custom_batching.custom_vmap
def unless_too_many(system: T, gram: Any) -> T:
    """A `detached` system for the derivative, or zeros if a `vmap` would hold too many.

    Lanes that have a `gram` each can afford a factor each. Lanes that share one cannot: a thousand
    values of `lam` would take a thousand times its memory. Their derivatives factorise anew.
    """
    return system


@unless_too_many.def_vmap
def _unless_too_many(size: int, batched: Any, system: Any, gram: Any) -> tuple[Any, Any]:
    entries = max(
        np.size(x) * b for x, b in zip(*map(jax.tree.leaves, (system, batched[0])), strict=True)
    )
    if any(jax.tree.leaves(batched[1])) or entries <= _KEPT_ENTRIES:
        return system, batched[0]
    shapes = jax.tree.map(
        lambda x, b: jnp.zeros(np.shape(x)[b:], jnp.result_type(x)), system, batched[0]
    )
    return shapes, jax.tree.map(lambda _: False, shapes)
