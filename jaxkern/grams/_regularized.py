"""Explicit features under a penalty other than the ridge, and the Hessians that it leads to."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._numerics.arrays import Columns, Scalar, eps, ratio, safe_sqrt
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import einsum, mm
from jaxkern._runtime.loops import cond
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex import ConvexFunction, Power
from jaxkern.grams._base import Gram, LowRank
from jaxkern.grams._dense import Dense
from jaxkern.grams._features import Features
from jaxkern.grams._operator import LinkedGram, Operator, Quadratic
from jaxkern.regularizers import Lp

FeatureWeights = Float[Array, "d m"]


class PerColumn(LowRank):
    """A different Gram for each output column: the Hessian of a non-quadratic Q."""

    phi: Float[Array, "m n r"]

    @staticmethod
    def of_matrices(matrices: Float[Array, "m n n"]) -> Gram:
        if len(matrices) == 1:
            return Dense(matrices[0])
        values, vectors = jax.vmap(eigh)(stop_gradient(matrices))
        return PerColumn(vectors * safe_sqrt(values)[:, None])

    @property
    def size(self) -> int:
        return self.phi.shape[1]

    @property
    def width(self) -> int:
        return self.phi.shape[2]

    def rows(self, indices: Int[Array, " k"]) -> Array:
        raise TypeError("Rows differ between columns.")

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.max(jnp.sum(self.phi**2, 2), 0)

    def project(self, v: Columns) -> Array:
        return einsum("mnr,nm->rm", self.phi, v)

    def expand(self, w: Array) -> Columns:
        return einsum("mnr,rm->nm", self.phi, w)

    def moment(self, weights: Array) -> Array:
        raise TypeError("Moments differ between columns: see `column_moment`.")


class Coupled(PerColumn):
    """The Hessian under a regularizer that couples the columns. Its `phi` only preconditions it."""

    operator: "Regularized"
    scores: Float[Array, "d m"]
    _couples_columns: ClassVar[bool] = True

    def matmul(self, v: Columns) -> Columns:
        features = self.operator.features
        return features.expand(self.operator.bent(self.scores, features.project(v)))


def is_shared(factor: LowRank) -> bool:
    """Whether all output columns have the same Φ, so that one eigenbasis serves them all."""
    return not isinstance(factor, PerColumn)


def column_moment(
    factor: LowRank, weights: Float[Array, " n"], left: Array | int, right: Array | int
) -> Float[Array, "r r"]:
    """Φᵀ diag(weights) Φ, with the Φ of the output column `left` and that of the column `right`."""
    if isinstance(factor, PerColumn):
        return mm(factor.phi[left].T * weights, factor.phi[right])
    return factor.moment(weights)


def _with_slopes(phi: Array, slopes: Float[Array, "d m"]) -> Gram:
    """Φ diag(slopes) Φᵀ for each column."""
    scaled = phi * safe_sqrt(slopes).T[:, None]
    if phi.shape[1] > phi.shape[0]:
        return PerColumn.of_matrices(jnp.stack([mm(a, a.T) for a in scaled]))
    return Features(scaled[0]) if len(scaled) == 1 else PerColumn(scaled)


class Regularized(Operator):
    """Explicit features under a regularizer.

    Unless it is a sum over entries or groups, it is given the weights flattened.
    """

    features: Features
    regularizer: ConvexFunction

    def _given(self, weights: Array) -> Array:
        has_rows = self.regularizer.elementwise or hasattr(self.regularizer, "groups")
        return weights if has_rows else weights.ravel()

    def link(self, scores: Array) -> Array:
        return self.regularizer.conjugate().gradient(self._given(scores)).reshape(scores.shape)

    def bent(self, scores: Array, change: Array) -> Array:
        """The product with the Jacobian of the link."""
        return jax.jvp(self.link, (scores,), (change,))[1]

    def link_slopes(self, scores: FeatureWeights) -> FeatureWeights:
        """For a sum over the weights. An infinite slope at zero would allow no step."""
        slopes = self.bent(scores, jnp.ones_like(scores))
        return jnp.where(scores == 0, jnp.minimum(slopes, 1), slopes)

    def primal(self, coef: Columns) -> Array:
        return self.link(self.features.project(coef))

    def expand(self, weights: FeatureWeights) -> Columns:
        return self.features.expand(weights)

    def values(self, weights: FeatureWeights) -> tuple[Columns, Float[Array, ""]]:
        return self.expand(weights), self.regularizer(self._given(weights))

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        return self.values(self.primal(coef))

    def local(self, coef: Columns) -> Quadratic:
        phi = self.features.phi
        scores = self.features.project(coef)
        n, (d, m) = len(phi), scores.shape
        if self.regularizer.elementwise:
            return Quadratic(_with_slopes(phi, self.link_slopes(scores)))
        if m > 1:  # For groups of single rows, this is the Jacobian's diagonal.
            each = jax.lax.map(
                lambda e: self.bent(scores, e + 0 * scores), jnp.eye(m, dtype=phi.dtype)
            )
            near: Any = _with_slopes(phi, jnp.abs(jnp.diagonal(each, 0, 0, 2)))
            return Quadratic(Coupled(near.phi, self, scores))
        rows = phi if d > n else jnp.eye(d, dtype=phi.dtype)
        bent = jax.vmap(lambda row: self.bent(scores, row[:, None])[:, 0])(rows)
        if d > n:
            return Quadratic(Dense(mm(phi, bent.T)))
        values, vectors = eigh(stop_gradient(bent))
        return Quadratic(Features(mm(phi, vectors * safe_sqrt(values))))

    def linked(self) -> LinkedGram | None:
        slope = self.regularizer.conjugate().smoothness
        return None if slope is None else LinkedGram(self.features, self.link, slope)

    @property
    def hessian_cost(self) -> float:
        n, d = self.features.phi.shape
        return 1.0 if n * d < 2**21 else 2 + n / 25  # Fitted to timings on a CPU.


class PowerPenalty(Regularized):
    """Under ‖w‖ₚᵖ / p, whose weights are the (p − 1)-th roots of the scores Φᵀ coef.

    For p > 2 that root is *steep* at zero: at p = 10, a score that is only rounding gives a weight
    of 0.02. The solver then holds the weights apart from the dual, and so does the derivative.
    """

    @property
    def p(self) -> Array:
        return self.regularizer.p  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def is_steep(self) -> Bool[Array, ""]:
        return jnp.all(self.p > 2)

    def weights(self, coef: Columns, held: FeatureWeights) -> FeatureWeights:
        """Those that are `held` stand only if the root is steep."""
        return cond(self.is_steep, lambda: held, lambda: self.primal(coef))

    def gap(self, coef: Columns, held: FeatureWeights) -> Float[Array, " m"]:
        """The penalty's Fenchel-Young gap, for each column."""

        def of_held() -> Array:
            scores = self.features.project(coef)
            power = Power(self.p)
            conjugate: Any = power.conjugate()
            return jnp.sum(power.entries(held) + conjugate.entries(scores) - scores * held, 0)

        return cond(self.is_steep, of_held, lambda: jnp.zeros_like(held[0]))

    def rounding_of(
        self, coef: Columns, fitted: Columns, held: FeatureWeights
    ) -> tuple[Array, Array]:
        """As `rounding`."""

        def of_held() -> tuple[Array, Array]:
            bound = 2 * eps(held) * jnp.max(mm(jnp.abs(self.features.phi), jnp.abs(held)), 0)
            return bound, bound / 4

        return cond(self.is_steep, of_held, lambda: self.rounding(coef, fitted))

    def slopes(self, coef: Columns, held: FeatureWeights, damping: Scalar) -> FeatureWeights:
        """The inverse of a curvature of the penalty, for a steep root. Zero where none is known.

        It is the true one at an optimum, but for a floor. Before, it is also that of the secant
        from zero to the root of the score, so that a small weight does not overshoot. The floor
        holds a weight's rounding to eps / `damping` of the largest.
        """
        largest = jnp.maximum(jnp.max(jnp.abs(held), 0), jnp.max(jnp.abs(self.primal(coef)), 0))
        curvatures = (
            (self.p - 1) * jnp.abs(held) ** (self.p - 2),
            jnp.abs(self.features.project(coef)) ** ((self.p - 2) / (self.p - 1)),
            damping * ratio(mm(jnp.abs(self.features.phi).T, jnp.abs(coef)), largest),
        )
        return ratio(1, functools.reduce(jnp.maximum, curvatures))

    def with_slopes(self, slopes: FeatureWeights) -> Quadratic:
        return Quadratic(_with_slopes(self.features.phi, slopes))


def regularized(features: Features, regularizer: ConvexFunction) -> Regularized:
    is_power = isinstance(regularizer, Lp | Power)
    return (PowerPenalty if is_power else Regularized)(features, regularizer)
