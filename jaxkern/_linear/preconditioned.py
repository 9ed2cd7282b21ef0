"""The form `Preconditioned`: conjugate gradients, preconditioned by an approximate Gram.

The unknown is u = c − f, which solves (I + GH)u = c − Gg − Zb. Since δ = g + Hu, entries with no
curvature keep their values exactly, and H may range over many orders of magnitude.

The matrix I + GH is symmetric in the inner product ⟨u, Hv⟩, and so is I + ĜH for any
approximation Ĝ of the Gram. Its inverse is the preconditioner: see `woodbury.py`.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.border import Border, Response, bordered, make_border
from jaxkern._linear.conjugate_gradients import Iteration, Scaled, conjugate_gradients
from jaxkern._linear.curvature import Curvature, Diagonal, Products, couples_columns
from jaxkern._linear.single import SingleGram
from jaxkern._linear.span import Span
from jaxkern._linear.system import Form, LinearSolution, LinearTolerance, RightHandSide, System
from jaxkern._linear.woodbury import Inverse, Woodbury
from jaxkern._numerics.arrays import Columns, ratio, safe_sqrt, tiny
from jaxkern._numerics.reductions import totals
from jaxkern.grams._operator import Quadratic
from jaxkern.grams._regularized import PerColumn


class PreconditionedSystem(System):
    inverse: Inverse  # Of I + ĜH.
    border: Border | None  # Likewise of Ĝ.
    is_truncated: bool = eqx.field(static=True)
    single: SingleGram | None

    def _respond(self, c: Columns) -> Response:
        misfit = self.inverse(c)
        return Response(misfit, self.curvature(misfit))

    def _precondition(self, residual: Columns) -> Scaled:
        """Its steps keep the sums Zᵀδ as they are."""
        found, b = bordered(self.border, self.span, self._respond, self._respond(residual))
        level = 0 if self.span is None else self.span.at_rows(b)
        return Scaled(found.misfit, self.curvature(found.misfit), residual - level, b)

    def _start(self, right: RightHandSide, tolerance: LinearTolerance) -> tuple[Response, Array]:
        """A first u and δ that meet the constraint, and their b."""
        g, c, total, _ = right
        zero = right.zeros()
        found = Response(zero, zero)
        if g is not None:
            # Start with most of g cancelled: Gg is large where the Gram is ill-conditioned.
            # The trace bounds G, so cancelling down to it saves the iterations that would undo
            # Gg. It also makes u large on flat rows, which costs an exact solve its digits.
            size = self.gram.sizes()[0 if self.is_truncated and tolerance.is_refined else 1]
            u = -self.curvature.preimage(g, jnp.maximum(size, tiny(size) ** 0.25))
            found = Response(u, g + self.curvature(u))
        elif c is not None and self.span is not None and total is not None:
            # The product that the constraint costs can serve a whole step too. That also takes out
            # a c in the range of G, whose energy would be mostly rounding.
            found = self._respond(c)
        return bordered(self.border, self.span, self._respond, found, total)

    def solve(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        gram, curvature = self.gram, self.curvature
        (u, coef), b = self._start(right, tolerance)
        c = jnp.zeros_like(u) if right.c is None else right.c
        residual = c - u - (0 if self.span is None else self.span.at_rows(b))
        if right.g is not None or (self.span is not None and right.total is not None):
            residual -= gram.apply(coef)

        def sizes(s: Iteration) -> tuple[Array, Array, Array]:
            """The squared error, that size of the solution, and twice its penalty."""
            fitted = c - s.x - s.residual
            bent, work, error = totals(
                fitted * curvature(fitted), s.image * fitted, s.residual * curvature(s.residual)
            )
            return error, bent + jnp.abs(work), jnp.abs(work)

        def is_unfinished(s: Iteration) -> Array:
            error, size, work = sizes(s)
            # Where the loss is quadratic, a residual e leaves the gap lam · ⟨e, He⟩ / 2. The
            # objective after a step from zero is at least the penalty of that step.
            objective = jnp.where(tolerance.objective > 0, tolerance.objective, work / 2)
            is_large = error > tolerance.absolute + tolerance.relative**2 * size
            return is_large & (error / 2 > tolerance.tol * objective)

        def apply(p: Columns, force: Columns) -> tuple[Columns, Columns]:
            if self.single is None or not tolerance.is_refined:
                return p + gram.apply(force), force
            return p + self.single.apply(gram, jnp.max(curvature(jnp.ones_like(p))), force), force

        given = apply, self._precondition, (u, coef, b), residual, is_unfinished
        by_column = not couples_columns(gram, curvature)
        s = conjugate_gradients(*given, tolerance.max_steps, by_column, gram, residual)
        # Reverse mode filters the leftover by H's `resolvent`. An H that is known only by its
        # products has none, so the preconditioner filters it here instead.
        needs_filter = isinstance(curvature, Products) and not tolerance.is_refined
        leftover = self.inverse(s.residual) if needs_filter else s.residual
        error = safe_sqrt(ratio(*sizes(s)[:2]))
        return LinearSolution(s.image, c - s.x - s.residual, s.x, leftover, s.intercept, error)


class Preconditioned(Form):
    """For each H, n · r² operations at the rank r. Then a product with the Gram an iteration."""

    approximation: Woodbury
    single: SingleGram | None = None

    @property
    def takes_any_curvature(self) -> bool:
        return self.approximation.is_truncated

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> System:
        features = gram.inputs.as_low_rank()
        if isinstance(curvature, Diagonal) and isinstance(features, PerColumn):
            curvature = Diagonal(
                curvature.entries * jnp.ones(len(features.phi), features.phi.dtype)
            )
        inverse = self.approximation.inverse(gram, curvature)
        is_truncated = self.approximation.is_truncated
        system = PreconditionedSystem(
            gram, curvature, span, inverse, None, is_truncated, self.single
        )
        border = make_border(system._respond, curvature, span, couples_columns(gram, curvature))
        return dataclasses.replace(system, border=border)
