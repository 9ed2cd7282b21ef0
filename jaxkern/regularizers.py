"""Penalties on the weights of a model on `jk.grams.Features`. The weights are `sol.primal`.

Any strongly convex `jk.convex` function of the flattened weights serves too, as `AddSquare` does.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxkern._inputs.checks import parameter
from jaxkern._inputs.factors import numbered
from jaxkern._numerics.arrays import Scalar
from jaxkern._results.parameters import DATA
from jaxkern.convex import AddSquare, ConvexFunction, Norm, Power
from jaxkern.convex._base import Value, Vector, Wrapper
from jaxkern.convex._groups import GroupNorm

__all__ = ["ElasticNet", "GroupElasticNet", "Lp"]


class _Regularizer(Wrapper):
    def __call__(self, x: Vector) -> Value:
        return self.function(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(x, step)

    def conjugate(self) -> ConvexFunction:
        return self.function.conjugate()


class Lp(_Regularizer):
    """‖w‖ₚᵖ / p for p > 1: nearly sparse weights as p approaches 1.

    Examples:
        >>> print(f"{jk.regularizers.Lp(1.5)(jnp.array([4.0])):.2f}")
        5.33
    """

    p: Array = eqx.field(converter=parameter)

    @property
    def function(self) -> ConvexFunction:
        return Power(self.p)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all((self.p > 1) & jnp.isfinite(self.p))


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


def _as_groups(groups: Any) -> Array | None:
    if groups is None:
        return None
    if np.ndim(groups) != 1:
        raise ValueError("`groups` must be a vector with a label for each feature.")
    return numbered(groups, "groups")


class GroupElasticNet(_Regularizer):
    """‖W‖² / 2 + rho · Σ ‖Wⱼ‖₂: whole groups of weights are exactly zero.

    Args:
        rho: The larger it is, the fewer groups are kept.
        groups: A label for each feature. A group has their weights for all the outputs. By default
            each feature is a group, and so is kept for all the outputs or for none.

    Examples:
        >>> print(jk.regularizers.GroupElasticNet(1.0, "a a b".split()).prox(jnp.array([3, 4, 1])))
        [1.2 1.6 0. ]
    """

    rho: Array = eqx.field(converter=parameter)
    groups: Int[Array, " d"] | None = eqx.field(metadata=DATA, converter=_as_groups, default=None)

    @property
    def function(self) -> ConvexFunction:
        return AddSquare(GroupNorm(self.rho, self.groups))
