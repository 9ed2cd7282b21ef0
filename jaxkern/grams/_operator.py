"""The smooth term of the dual: the map from coefficients to fitted values.

With Ω the regularizer, the term is Q(coef) = Ω*(Φᵀ coef), and the fitted values are its gradient.
For the ridge penalty it is the quadratic form of the Gram.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._arrays import Scalar, dot, einsum, mm, safe_sqrt
from jaxkern.convex import ConvexFunction
from jaxkern.grams._base import Columns, Dense, Features, Gram, LowRank


class Operator(eqx.Module):
    @abc.abstractmethod
    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        """The fitted values, and the regularizer's value at the function they come from."""

    @abc.abstractmethod
    def local(self, coef: Columns) -> "Quadratic":
        """The Hessian of Q at `coef`."""

    def apply(self, coef: Columns) -> Columns:
        return self.evaluate(coef)[0]

    def primal(self, coef: Columns) -> Array | None:
        """The weights of the features, if they are explicit."""
        return None

    @property
    def quadrature(self) -> Float[Array, " m"] | None:
        return None

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def hessian_cost(self) -> float:
        """The time of `local`, in calls of `evaluate`."""
        return 1.0


class Quadratic(Operator):
    inputs: Gram
    outputs: Float[Array, "m m"] | None = None
    measure: Float[Array, " m"] | None = None

    def readout(self, coef: Columns) -> Columns:
        """What a Gram of the inputs multiplies to predict."""
        return coef if self.outputs is None else mm(coef, self.outputs)

    def apply(self, coef: Columns) -> Columns:
        return self.inputs.matmul(self.readout(coef))

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        fitted = self.apply(coef)
        return fitted, dot(coef, fitted) / 2

    def local(self, coef: Columns) -> "Quadratic":
        return self

    def primal(self, coef: Columns) -> Array | None:
        inputs = self.inputs
        return inputs._project(self.readout(coef)) if isinstance(inputs, LowRank) else None

    def diagonal(self) -> Float[Array, "n #m"]:
        inputs = self.inputs.diagonal()[:, None]
        return inputs if self.outputs is None else inputs * jnp.diagonal(self.outputs)

    @property
    def quadrature(self) -> Float[Array, " m"] | None:
        return self.measure

    @property
    def is_quadratic(self) -> bool:
        return True


class PerColumn(LowRank):
    """A different Gram for each output column: the Hessian of a non-quadratic Q."""

    phi: Float[Array, "m n r"]

    @staticmethod
    def of_matrices(matrices: Float[Array, "m n n"]) -> Gram:
        if len(matrices) == 1:
            return Dense(matrices[0])
        values, vectors = jnp.linalg.eigh(matrices)
        return PerColumn(vectors * safe_sqrt(values)[:, None])

    @property
    def size(self) -> int:
        return self.phi.shape[1]

    @property
    def _width(self) -> int:
        return self.phi.shape[2]

    @property
    def _shared(self) -> bool:
        return False

    def rows(self, indices: Int[Array, " k"]) -> Array:
        raise TypeError("Rows differ between columns.")

    def diagonal(self) -> Float[Array, " n"]:
        return jnp.max(jnp.sum(self.phi**2, 2), 0)

    def _project(self, v: Columns) -> Array:
        return einsum("mnr,nm->rm", self.phi, v)

    def _expand(self, w: Array) -> Columns:
        return einsum("mnr,rm->nm", self.phi, w)

    def _moment(self, weights: Array, left: Array | int = 0, right: Array | int = 0) -> Array:
        return mm(self.phi[left].T * weights, self.phi[right])


class Regularized(Operator):
    """Explicit features under a regularizer that is a sum over the weights."""

    features: Features
    regularizer: ConvexFunction

    def link(self, scores: Array) -> Array:
        return self.regularizer.conjugate().gradient(scores)

    def primal(self, coef: Columns) -> Array:
        return self.link(self.features._project(coef))

    def evaluate(self, coef: Columns) -> tuple[Columns, Float[Array, ""]]:
        weights = self.primal(coef)
        return self.features._expand(weights), self.regularizer(weights)

    def local(self, coef: Columns) -> Quadratic:
        phi, scores = self.features.phi, self.features._project(coef)
        slopes = jax.jvp(self.link, (scores,), (jnp.ones_like(scores),))[1]
        scaled = phi * safe_sqrt(slopes).T[:, None]
        if phi.shape[1] > phi.shape[0]:
            return Quadratic(PerColumn.of_matrices(jnp.stack([mm(a, a.T) for a in scaled])))
        return Quadratic(Features(scaled[0]) if len(scaled) == 1 else PerColumn(scaled))

    @property
    def link_slope(self) -> Scalar | None:
        """A Lipschitz constant of `link`."""
        return self.regularizer.conjugate().smoothness

    @property
    def hessian_cost(self) -> float:
        n, d = self.features.phi.shape
        return 1.0 if n * d < 2**21 else 2 + n / 25
