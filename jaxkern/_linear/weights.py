"""The form `Weights`: the system for G = ΦΦᵀ and a diagonal H, solved for the weights w = Φᵀδ + r.

The coefficients δ are residuals over n · lam. With a small `lam` or one large feature, Φᵀδ cancels
to nothing: on Longley's data, at a `lam` of 1e-14, terms of 1e20 must add up to a weight of 0.04.
The weights themselves are well determined, by the normal equations

    (I + ΦᵀH̃Φ)w = Φᵀδ₀ + r.

Here the unpenalised columns are eliminated first, from the system without G. That leaves H̃ for H,
and the coefficients δ₀. Eliminating them last would cancel, as they may nearly lie in the span of
Φ.

A Cholesky factor of that matrix is blind to the scale of each feature. It is exact up to rounding
while the columns, scaled alike, have a condition number below 1 / √eps. Beyond that it is still a
good preconditioner, where plain refinement would diverge.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._linear.border import Border, Response, bordered, make_border
from jaxkern._linear.cholesky import Cholesky, each_column, factors_by_column
from jaxkern._linear.conjugate_gradients import Iteration, Scaled, conjugate_gradients
from jaxkern._linear.curvature import Curvature, Diagonal
from jaxkern._linear.span import Intercept, Span, pseudo_inverses
from jaxkern._linear.system import (
    Form,
    Leverage,
    LinearSolution,
    LinearTolerance,
    RightHandSide,
    System,
)
from jaxkern._numerics.arrays import Columns, ratio, safe_sqrt
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._runtime.compilation import compiled
from jaxkern.grams._base import LowRank
from jaxkern.grams._operator import Quadratic


def features_of(gram: Quadratic) -> LowRank:
    features = gram.inputs.as_low_rank()
    assert features is not None
    return features


class Moment(NamedTuple):
    """Of the features, under some weights of the rows."""

    matrix: Float[Array, "d d"]  # ΦᵀW̃Φ
    total: Float[Array, ""]  # The sum of the weights.
    sizes: Float[Array, " d"]  # The root mean square of each feature.

    @staticmethod
    def of(features: LowRank, weights: Float[Array, " n"], span: Span | None) -> "Moment":
        column = weights[:, None]
        levels = column[:, :0] if span is None else span.matrix(column)
        matrix, overlaps = features._moments(weights, column * levels)
        total = jnp.sum(weights)
        sizes = safe_sqrt(ratio(jnp.diagonal(matrix), total))
        if span is not None:
            compliance = pseudo_inverses(mm(levels.T, column * levels)[None])[0]
            matrix -= mm(mm(overlaps, compliance), overlaps.T)
        return Moment(matrix, total, sizes)


class WeightsSystem(System):
    core: Cholesky  # Of I + ΦᵀH̃Φ or of what stands for it, by column.
    border: Border | None  # Of the system without G.
    sizes: Float[Array, "d #m"]

    def _without_gram(
        self, c: Columns, g: Any = 0, total: Any = None
    ) -> tuple[Response, Intercept]:
        respond = functools.partial(_unfiltered, self.curvature)
        found = Response(c, g + self.curvature(c))
        return bordered(self.border, self.span, respond, found, total)

    def inverse(self, v: Float[Array, "d m"]) -> Float[Array, "d m"]:
        """The preconditioner."""
        return each_column(Cholesky.__call__, self.core, v)

    def solve(self, right: RightHandSide, tolerance: LinearTolerance) -> LinearSolution:
        features = features_of(self.gram)
        like = next(x for x in (right.g, right.c, right.r) if x is not None)
        zero = jnp.zeros_like(like, shape=(features.size, like.shape[1]))
        g, c = (zero if x is None else x for x in right[:2])
        first = self._without_gram(c, g, right.total)[0]
        residual = features.project(first.coef) + (0 if right.r is None else right.r)

        def apply(w: Array, _: Array) -> tuple[Array, Columns]:
            values = features.expand(w)
            return w + features.project(self._without_gram(values)[0].coef), values

        def precondition(residual: Array) -> Scaled:
            z = self.inverse(residual)
            return Scaled(z, z, residual)

        def errors(s: Iteration) -> Array:
            # The residual after the last step. The loop's own energy is a step behind, and would
            # cost an exact factor a second pair of passes over the features.
            (energy,) = totals(each_column(Cholesky.half, self.core, s.residual) ** 2, axis=0)
            return ratio(energy, s.first_energy)

        def is_unfinished(s: Iteration) -> Array:
            return jnp.any(errors(s) > tolerance.relative**2)

        start = jnp.zeros_like(residual), zero, zero[0, 0]
        given = apply, precondition, start, residual, is_unfinished, tolerance.max_steps
        s = conjugate_gradients(*given, True, self.core, residual)
        (misfit, coef), b = self._without_gram(c - s.image, g, right.total)
        fitted = s.image + (0 if self.span is None else self.span.at_rows(b))
        return LinearSolution(coef, fitted, misfit, zero, b, jnp.sqrt(jnp.max(errors(s))), s.x)

    def leverage(self) -> Leverage:
        """For one column, whose factor must be exact."""
        features = features_of(self.gram)
        phi = features.expand(jnp.eye(features.width, dtype=self.sizes.dtype))
        rows = self.core.half(self._without_gram(phi)[0].misfit.T)
        values = self.curvature(jnp.sum(rows**2, 0)[:, None])
        values += 0 if self.border is None else self.border.leverage()
        return Leverage(values, self.core.inverse_diagonal()[1])

    def log_determinant(self) -> Float[Array, " #m"]:
        """The factors must be exact."""
        found = each_column(lambda factor: factor.log_determinant()[None], self.core)
        return found + (0 if self.border is None else self.border.log_determinant())


def _unfiltered(curvature: Curvature, c: Columns) -> Response:
    return Response(c, curvature(c))


class Weights(Form):
    """For each H, a moment of n · d² operations and a factorisation of d³ / 3.

    Attributes:
        moment: If given, its multiple stands for each H's own. That is exact for the square loss
            under the same weights, and otherwise a preconditioner.
    """

    moment: Moment | None = None
    is_factorised: ClassVar[bool] = True
    in_weights: ClassVar[bool] = True

    @property
    def is_exact(self) -> bool:
        return self.moment is None

    def system(self, gram: Quadratic, curvature: Curvature, span: Span | None) -> WeightsSystem:
        assert isinstance(curvature, Diagonal)
        entries = curvature.entries

        def of_column(weights: Float[Array, " n"]) -> tuple[Cholesky, Array]:
            if self.moment is None:
                own = Moment.of(features_of(gram), weights, span)
                return Cholesky.of(own.matrix), own.sizes
            multiple = ratio(jnp.sum(weights), self.moment.total)
            return Cholesky.of(multiple * self.moment.matrix), self.moment.sizes

        core, sizes = factors_by_column(lambda j: of_column(entries[:, j]), entries.shape[1])
        border = make_border(functools.partial(_unfiltered, curvature), curvature, span)
        return WeightsSystem(gram, curvature, span, core, border, jnp.atleast_2d(sizes).T)


@compiled
def shared_moment(gram: Quadratic, mass: Columns, span: Span | None) -> Weights:
    """It does not depend on `lam`, so a grid or a `vmap` over that makes it once."""
    return Weights(Moment.of(features_of(gram), jnp.mean(mass, 1), span))
