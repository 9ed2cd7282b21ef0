"""Conjugate gradients in the curvature's inner product, preconditioned by an approximate Gram.

The unknown is u = c − f, which solves (I + GH)u = c − Gg − b. Since δ = g + Hu, entries with no
curvature keep their values exactly, and H may range over many orders of magnitude.

The matrix I + GH is symmetric in the inner product ⟨u, Hv⟩, and so is I + ĜH for any
approximation Ĝ of the Gram. Its inverse is the preconditioner.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.curvature import Curvature, Diagonal, Products
from jaxkern._linear.span import Span, by_column, pseudo_inverses
from jaxkern._linear.system import (
    Factorization,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
    Solve,
)
from jaxkern._numerics.arrays import Columns, ratio, safe_sqrt, tiny
from jaxkern._numerics.products import einsum, mm
from jaxkern._numerics.reductions import constant_dot, totals
from jaxkern._runtime.loops import Count, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.watch import goes_on, is_watched
from jaxkern.grams._operator import Quadratic

Inverse = Callable[[Columns], Columns]
Preconditioner = Callable[[Columns, Array | int], tuple[Columns, Array | int]]


def _constrained(
    inverse: Inverse, curvature: Curvature, span: Span, like: Columns, coupled: bool
) -> Preconditioner:
    """Add the intercept: (residual, e) to (z, b) with z + ĜHz + b = residual and 1ᵀHz = e.

    With M = (I + ĜH)⁻¹, z = M(residual − b). The constraint then gives b from the Schur complement
    1ᵀHM1, which is one number for each column, or a matrix if H or the Gram couples the columns.
    Each covariate takes one more product with M, and none with the Gram itself.
    """
    if coupled:
        schur = curvature.invert_total(span.coupled_moments(lambda u: curvature(inverse(u)), like))

        def apply_coupled(residual: Columns, e: Array | int) -> tuple[Columns, Array]:
            force = span.sums(curvature(inverse(residual))) - e
            b = mm(schur, force.ravel()).reshape(force.shape)
            return inverse(residual - span.at_rows(b)), b

        return apply_coupled

    if span.basis is not None:
        responses = jax.vmap(lambda z: inverse(jnp.broadcast_to(z[:, None], like.shape)))(
            span.basis.T
        )
        compliance = pseudo_inverses(jax.vmap(lambda r: span.sums(curvature(r)))(responses).T)

        def apply_with_covariates(residual: Columns, e: Array | int) -> tuple[Columns, Array]:
            z = inverse(residual)
            b = by_column(compliance, span.sums(curvature(z)) - e)
            return z - einsum("aij,aj->ij", responses, b), b

        return apply_with_covariates

    response = inverse(jnp.ones_like(like))
    reciprocal = ratio(1, jnp.sum(curvature(response), 0))

    def apply(residual: Columns, e: Array | int) -> tuple[Columns, Array]:
        z = inverse(residual)
        b = reciprocal * (jnp.sum(curvature(z), 0) - e)
        return z - response * b, b

    return apply


class _Loop(NamedTuple):
    count: Count
    coef: Columns
    u: Columns
    intercept: Array
    residual: Columns
    direction: Columns
    energy: Array
    error: Array
    size: Array
    work: Array  # ⟨δ, f⟩, which is twice the penalty of δ.


class Approximate(Factorization):
    """A Gram Ĝ close to G for which I + ĜH is cheap to invert."""

    @abc.abstractmethod
    def inverse(self, gram: Quadratic, curvature: Curvature) -> Inverse: ...

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> Solve:
        intercept = span is not None
        span = span or Span()
        inverse = self.inverse(gram, curvature)
        trace, scale = (jnp.maximum(x, tiny(x) ** 0.25) for x in gram.sizes())
        coupled = gram.outputs is not None or not isinstance(curvature, Diagonal)

        def solve(right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
            g, c, total = right
            like = c if g is None else g
            assert like is not None
            zero = jnp.zeros_like(like)
            c = zero if c is None else c
            total = span.zeros(zero) if total is None else total
            precondition: Preconditioner = (
                _constrained(inverse, curvature, span, like, coupled)
                if intercept
                else lambda residual, e: (inverse(residual), 0)
            )
            u = zero
            coef = zero
            residual = c
            if g is not None:
                # Start with most of g cancelled: Gg is large where the Gram is ill-conditioned.
                # The trace bounds G, so cancelling down to it saves the iterations that would undo
                # Gg. It also makes u large on flat rows, which costs an exact solve its digits.
                u = -curvature.preimage(g, trace if tolerance.is_truncated else scale)
                coef = g + curvature(u)
                residual = c - u - gram.apply(coef)

            def advance(s: _Loop) -> _Loop:
                # With an intercept, a first full step gives δ its sum, and later ones keep it.
                full = (s.count == 0) & intercept
                z, b = precondition(s.residual, jnp.where(full, total - span.sums(s.coef), 0))
                residual = s.residual - span.at_rows(b)
                energy = jnp.where(full, 0, constant_dot(residual, curvature(z)))
                p = z + ratio(energy, s.energy) * s.direction
                hp = curvature(p)
                image = p + gram.apply(hp)
                step = jnp.where(full, 1, ratio(energy, constant_dot(image, hp)))
                step = jnp.where(step > 0, step, 0)
                coef = s.coef + step * hp
                u = s.u + step * p
                residual = residual - step * image
                fitted = c - u - residual
                bent, work, error = totals(
                    fitted * curvature(fitted), coef * fitted, residual * curvature(residual)
                )
                sizes = error, bent + jnp.abs(work), jnp.abs(work)
                return _Loop(s.count + 1, coef, u, s.intercept + b, residual, p, energy, *sizes)

            def unfinished(s: _Loop) -> Array:
                large = s.error > tolerance.absolute + tolerance.relative**2 * s.size
                # Where the loss is quadratic, a residual e leaves the gap lam · ⟨e, He⟩ / 2. The
                # objective after a step from zero is at least the penalty of that step.
                is_known = tolerance.objective > 0
                objective = jnp.where(is_known, tolerance.objective, s.work / 2)
                large &= s.error / 2 > tolerance.tol * objective
                if is_watched():  # A first step of ridge regression is nearly the whole solve.
                    is_first = (tolerance.tol > 0) & ~jnp.asarray(is_known)
                    large &= goes_on(s.count, gap=jnp.where(is_first, s.error / s.work, jnp.nan))
                moving = (s.energy > 0) | (s.count == 1)
                return (s.count == 0) | ((s.count < tolerance.max_steps) & large & moving)

            nothing = jnp.zeros((), like.dtype)
            start = _Loop(0, coef, u, span.zeros(zero), residual, zero, *[nothing] * 4)
            s = while_loop(unfinished, advance, varying_like(start, scale))
            error = safe_sqrt(ratio(s.error, s.size))
            # Reverse mode filters the leftover by H's `resolvent`. An H that is known only by its
            # products has none, so the preconditioner filters it here instead.
            unknown = isinstance(curvature, Products) and not tolerance.repeated
            leftover = inverse(s.residual) if unknown else s.residual
            return LinearSolution(s.coef, c - s.u - s.residual, s.u, leftover, s.intercept, error)

        return solve
