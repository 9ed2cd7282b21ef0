"""Explicit features under a penalty other than the ridge, and the Hessians that it leads to."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._numerics.arrays import Columns, safe_sqrt
from jaxkern._numerics.lapack import eigh
from jaxkern._numerics.products import einsum, mm
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import Gram, LowRank
from jaxkern.grams._dense import Dense
from jaxkern.grams._features import Features
from jaxkern.grams._operator import LinkedGram, Operator, Quadratic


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

    def primal(self, coef: Columns) -> Array:
        return self.link(self.features.project(coef))

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        weights = self.primal(coef)
        return self.features.expand(weights), self.regularizer(self._given(weights))

    def local(self, coef: Columns) -> Quadratic:
        phi = self.features.phi
        scores = self.features.project(coef)
        n, (d, m) = len(phi), scores.shape
        if self.regularizer.elementwise:
            slopes = self.bent(scores, jnp.ones_like(scores))
            # Under `Lp` with p > 2 the slope at zero is infinite, and would allow no step.
            slopes = jnp.where(scores == 0, jnp.minimum(slopes, 1), slopes)
            return Quadratic(_with_slopes(phi, slopes))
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
