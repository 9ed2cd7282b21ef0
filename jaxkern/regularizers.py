"""Penalties on the weights of a model on `jk.grams.Features`. The weights are `sol.primal`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import parameter
from jaxkern._numerics.arrays import Scalar
from jaxkern.convex import AddSquare, ConvexFunction, Norm, Power
from jaxkern.convex._base import Value, Vector, Wrapper

__all__ = ["ElasticNet", "Lp"]


class _Regularizer(Wrapper):
    def __call__(self, x: Vector) -> Value:
        return self.function(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(x, step)

    def conjugate(self) -> ConvexFunction:
        return self.function.conjugate()


class Lp(_Regularizer):
    """‖w‖ₚᵖ / p for 1 < p ≤ 2: nearly sparse weights as p approaches 1.

    Examples:
        >>> print(f"{jk.regularizers.Lp(1.5)(jnp.array([4.0])):.2f}")
        5.33
    """

    p: Array = eqx.field(converter=parameter)

    @property
    def function(self) -> ConvexFunction:
        return Power(self.p)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.p > 1) & (self.p <= 2))


class ElasticNet(_Regularizer):
    """‖w‖² / 2 + rho · ‖w‖₁: weights with exact zeros.

    Examples:
        >>> print(jk.regularizers.ElasticNet(1.0).prox(jnp.array([0.5, 3.0])))
        [0. 1.]
    """

    rho: Array = eqx.field(converter=parameter)

    @property
    def function(self) -> ConvexFunction:
        return AddSquare(Norm(1, self.rho))
