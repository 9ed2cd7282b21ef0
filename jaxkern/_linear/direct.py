"""The system for one diagonal H that all columns share, solved by Cholesky's method.

With c = 0 the system is (I + HG)δ + H1b = g, and with an intercept 1ᵀδ = total. Put A = (I + HG)⁻¹
and v = AH1, the *response* of the coefficients to the intercept. Then

    δ = Ag − vb,    b = (1ᵀAg − total) / 1ᵀv.

Reverse mode solves the transpose, (I + GH)u + 1β = c with 1ᵀHu = total:

    u = Aᵀ(c − 1β),    β = (vᵀc − total) / 1ᵀv.

One factorisation serves both, so the derivative takes over the solver's last. With covariates, Z
stands for the 1, and the *stiffness* Zᵀv is a small matrix.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._linear.cholesky import Cholesky
from jaxkern._linear.span import Intercept, Span, pseudo_inverses
from jaxkern._numerics.arrays import Columns, by_precision, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import every, totals
from jaxkern._runtime.loops import cond, largest_in_batch

Column = Float[Array, "n 1"]

# The relative error that a derivative accepts for the sake of an earlier factor, in float64 and
# float32. Either is below the error of the solution at which the derivative is taken.
_STALE = 1e-9, 1e-4
_KEPT_ENTRIES = 2**24  # Of all the lanes' factors together: see `kept`.


def _times_basis(entries: Column, span: Span) -> Float[Array, "n q"]:
    return entries if span.basis is None else entries * span.basis


class DirectSystem(NamedTuple):
    cholesky: Cholesky
    entries: Column  # The diagonal of H.
    response: Float[Array, "n q"] | None  # None without an intercept.
    span: Span | None
    exists: Bool[Array, ""]  # False if the arrays are only placeholders.

    @staticmethod
    def of(matrix: Float[Array, "n n"], entries: Column, span: Span | None) -> "DirectSystem":
        cholesky = Cholesky.of(matrix, entries[:, 0])
        response = None if span is None else cholesky.transposed(_times_basis(entries, span))
        return DirectSystem(cholesky, entries, response, span, jnp.array(True))

    @staticmethod
    def blank(like: Column, span: Span | None) -> "DirectSystem":
        zero = jnp.zeros_like(like)
        cholesky = Cholesky(jnp.zeros(len(like) ** 2, like.dtype), zero, jnp.array(False))
        response = None if span is None else _times_basis(zero, span)
        return DirectSystem(cholesky, zero, response, span, jnp.array(False))

    def _over_stiffness(self, force: Intercept) -> Intercept:
        assert self.span is not None and self.response is not None
        return mm(pseudo_inverses(self.span.sums(self.response)[None])[0], force)

    def solve(self, g: Columns, total: Any) -> tuple[Columns, Any]:
        """δ, and b or None. An intercept that no curvature determines stays where it is."""
        coef = self.cholesky.transposed(g)
        if self.response is None or self.span is None:
            return coef, None
        if self.span.basis is not None:
            intercept = self._over_stiffness(self.span.sums(coef) - total)
            return coef - mm(self.response, intercept), intercept
        found, stiffness = totals(coef, self.response, axis=0)
        intercept = ratio(found - total, stiffness)
        return coef - self.response * intercept, intercept

    def solve_transposed(self, c: Columns, total: Any) -> tuple[Columns, Any]:
        """u, and β or None."""
        if self.response is None or self.span is None:
            return self.cholesky(c), None
        if self.span.basis is not None:
            shift = self._over_stiffness(mm(self.response.T, c) - total)
            return self.cholesky(c - self.span.at_rows(shift)), shift
        found, stiffness = totals(self.response * c, self.response, axis=0)
        shift = ratio(found - total, stiffness)
        return self.cholesky(c - shift), shift

    def fits(self, entries: Column, diagonal: Column) -> Bool[Array, ""]:
        """Whether it may stand in for the system of these `entries`, on a Gram of that `diagonal`.

        A change Δ of H moves δ by AΔGδ. Since AHG is at most one, that is a small share of δ if Δ
        is a small share of H. It is also so if the trace of ΔG is small, whatever H is.
        """
        change = jnp.abs(entries - self.entries) / by_precision(entries, *_STALE)
        return self.exists & every([(change <= entries) | (len(entries) * change * diagonal <= 1)])

    def renewed_unless(self, fits: Array, matrix: Array, entries: Column) -> "DirectSystem":
        any_is_stale = largest_in_batch((~fits).astype(jnp.int32)) > 0
        return cond(
            ~any_is_stale, lambda: self, lambda: DirectSystem.of(matrix, entries, self.span)
        )


@jax.custom_batching.custom_vmap
def kept(system: DirectSystem, gram: Any) -> DirectSystem:
    """`system`, for the derivative, unless a `vmap` would hold too many.

    Lanes that have a `gram` each can afford a factor each. Lanes that share one cannot: a thousand
    values of `lam` would take a thousand times its memory. Their derivatives factorise anew.
    """
    return system


@kept.def_vmap
def _kept_vmap(size: int, batched: Any, system: DirectSystem, gram: Any) -> tuple[Any, Any]:
    if any(jax.tree.leaves(batched[1])) or system.cholesky.columns.size <= _KEPT_ENTRIES:
        return system, batched[0]
    shapes = jax.tree.map(lambda x, b: jnp.zeros(x.shape[b:], x.dtype), system, batched[0])
    return shapes, jax.tree.map(lambda _: False, shapes)
