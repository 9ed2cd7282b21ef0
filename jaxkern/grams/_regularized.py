"""Explicit features under a penalty other than the ridge, and the Hessians that it leads to."""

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


class Regularized(Operator):
    """Explicit features under a regularizer that is a sum over the weights."""

    features: Features
    regularizer: ConvexFunction

    def link(self, scores: Array) -> Array:
        return self.regularizer.conjugate().gradient(scores)

    def primal(self, coef: Columns) -> Array:
        return self.link(self.features.project(coef))

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        weights = self.primal(coef)
        return self.features.expand(weights), self.regularizer(weights)

    def local(self, coef: Columns) -> Quadratic:
        phi = self.features.phi
        scores = self.features.project(coef)
        slopes = jax.jvp(self.link, (scores,), (jnp.ones_like(scores),))[1]
        scaled = phi * safe_sqrt(slopes).T[:, None]
        if phi.shape[1] > phi.shape[0]:
            return Quadratic(PerColumn.of_matrices(jnp.stack([mm(a, a.T) for a in scaled])))
        return Quadratic(Features(scaled[0]) if len(scaled) == 1 else PerColumn(scaled))

    def linked(self) -> LinkedGram | None:
        slope = self.regularizer.conjugate().smoothness
        return None if slope is None else LinkedGram(self.features, self.link, slope)

    @property
    def hessian_cost(self) -> float:
        n, d = self.features.phi.shape
        return 1.0 if n * d < 2**21 else 2 + n / 25  # Fitted to timings on a CPU.
