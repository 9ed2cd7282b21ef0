"""The functions χ that define an M-estimate of scale."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._inputs.checks import as_float, optional_parameter, parameter
from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast
from jaxkern.robust._rho import LogCosh, Rho, clipped

_NORMAL_REACH = 9.0  # The normal density beyond this is below float64's precision.


class Chi(eqx.Module):
    """An even function `rise(u) − beta` that climbs from −`beta` to a positive limit.

    Unless given, `beta` makes E χ(Z) = 0 for a standard normal Z, so that the scale of normal
    data is their standard deviation. A subclass defines `rise`.
    """

    _beta: Float[Array, ""] | None = None

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        """χ(u), entry by entry."""
        u = as_float(u, "u")
        return self.rise(u) - self.beta.astype(u.dtype)

    @abc.abstractmethod
    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        """χ(u) − χ(0)."""

    @property
    def beta(self) -> Float[Array, ""]:
        """−χ(0)."""
        if self._beta is not None:
            return self._beta
        dtype = float_dtype(self)
        nodes, masses = cast(np.polynomial.legendre.leggauss(40), dtype)
        corner = jnp.minimum(jnp.asarray(self._corner(), dtype), _NORMAL_REACH)
        starts = jnp.stack([jnp.zeros_like(corner), corner])[:, None]
        widths = jnp.stack([corner, _NORMAL_REACH - corner])[:, None]
        z = starts + widths * (nodes + 1) / 2
        return jnp.sum(widths * masses * norm.pdf(z) * self.rise(z))

    def _corner(self) -> Scalar:
        """The u > 0 at which the formula changes, for quadrature. Any will do if none does."""
        return 2.0

    def _limit(self) -> Array:
        return self.rise(jnp.full((), jnp.inf, float_dtype(self)))

    def has_valid_parameters(self) -> Bool[Array, ""] | bool:
        return (self.beta > 0) & (self.beta < self._limit())


class Sign(Chi):
    """χ(u) = sign(|u| − 1), whose scale is the median distance from the pivot.

    This is the paper's choice. For normal data it gives 0.6745 standard deviations.
    """

    def __init__(self) -> None:
        self._beta = None

    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.sign(jnp.abs(u) - 1) + 1

    @property
    def beta(self) -> Float[Array, ""]:
        return jnp.ones(())

    def has_valid_parameters(self) -> bool:
        return True


class Geman(Chi):
    """χ(u) = |u|ᵖ/(1 + |u|ᵖ) − β with `p` 1 or 2, the paper's `ga` and `gq`."""

    p: int = eqx.field(static=True, default=2)

    def __init__(self, p: int = 2, beta: Scalar | None = None) -> None:
        if p not in (1, 2):
            raise ValueError(f"`p` must be 1 or 2; got {p!r}.")
        self.p = int(p)
        self._beta = optional_parameter(beta)

    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        power = jnp.minimum(jnp.abs(u), (4 / eps(u)) ** (1 / self.p)) ** self.p
        return power / (1 + power)


class _OfPsi(Chi):
    rho: Rho = LogCosh()

    def _corner(self) -> Scalar:
        return self.rho._corner()

    def has_valid_parameters(self) -> Bool[Array, ""] | bool:
        return super().has_valid_parameters() & self.rho.has_valid_parameters()


class SquaredPsi(_OfPsi):
    """χ(u) = ψ(u)² − β with the ψ of `rho`, the paper's `pq` and Huber's Proposal 2."""

    def __init__(self, rho: Rho = LogCosh(), beta: Scalar | None = None) -> None:
        self.rho = rho
        self._beta = optional_parameter(beta)

    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.rho.psi(u) ** 2


class LogPsi(_OfPsi):
    """χ(u) = log(1 + ψ(u)²) − β with the ψ of `rho`, the paper's `lq`."""

    def __init__(self, rho: Rho = LogCosh(), beta: Scalar | None = None) -> None:
        self.rho = rho
        self._beta = optional_parameter(beta)

    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.log1p(self.rho.psi(u) ** 2)


class Tukey(Chi):
    """χ(u) = u⁶/6c⁴ − u⁴/2c² + u²/2 − β up to `c` and constant beyond, the paper's `tuk`."""

    c: Float[Array, ""] = eqx.field(kw_only=True)

    def __init__(self, c: Scalar = 1.547, beta: Scalar | None = None) -> None:
        self.c = parameter(c)
        self._beta = optional_parameter(beta)

    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        c = self.c.astype(u.dtype)
        square = (clipped(u, c) / c) ** 2
        return c**2 / 6 * square * (3 + square * (square - 3))

    def _corner(self) -> Array:
        return self.c

    def has_valid_parameters(self) -> Bool[Array, ""] | bool:
        return super().has_valid_parameters() & jnp.isfinite(self.c) & (self.c > 0)


class Quadratic(Chi):
    """χ(u) = u² − β. With the default β = 1, its scale is the root mean square about the pivot."""

    def __init__(self, beta: Scalar | None = None) -> None:
        self._beta = optional_parameter(beta)

    def rise(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return u**2
