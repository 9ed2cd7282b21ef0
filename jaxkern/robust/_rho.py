"""The convex functions ρ that define an M-estimate of location."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._inputs.checks import as_float, parameter
from jaxkern._numerics.arrays import Scalar, eps, exp
from jaxkern._runtime.trees import cast

_CATALAN = 0.915965594177219015


class Rho(eqx.Module):
    """An even, convex function. But for the two extremes, it is u²/2 near zero and grows linearly.

    Every method acts entry by entry. A subclass defines `__call__`, `psi`, `curvature` and `knee`.
    """

    @abc.abstractmethod
    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        """ρ(u)."""

    @abc.abstractmethod
    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        """The influence function ψ = ρ′, which is bounded."""

    @abc.abstractmethod
    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        """ψ′(u), between 0 and 1."""

    @property
    @abc.abstractmethod
    def knee(self) -> Scalar:
        """The k > 0 at which ψ′ falls to 0.75."""

    def weight(self, u: ArrayLike) -> Float[Array, "..."]:
        """ψ(u)/u, which is 1 at zero."""
        u = as_float(u, "u")
        edge = jax.lax.stop_gradient(eps(u) ** 0.25 * jnp.asarray(self.knee, u.dtype))
        small = jnp.abs(u) < edge
        near = jnp.where(small, u, 0)
        far = jnp.where(small, 1, u)
        # Near zero, ψ′ = 1 − a·u² to working precision, and so ψ(u)/u = 1 − a·u²/3.
        third = (1 - self.curvature(edge)) / (3 * edge**2)
        return jnp.where(small, 1 - third * near**2, self.psi(far) / far)

    def _newton_slope(self, u: Array) -> Array:
        """ψ′ beside ψ, where an absolute error of one rounding does no harm."""
        return self.curvature(u)

    def _corner(self) -> Scalar:
        """The u > 0 at which the formula changes, for quadrature. Any will do if none does."""
        return 2.0

    def has_valid_parameters(self) -> Bool[Array, ""] | bool:
        return True


def _sech(u: Array) -> Array:
    decay = exp(-jnp.abs(u))
    return 2 * decay / (1 + decay * decay)


class Algebraic(Rho):
    """ρ(u) = 2(√(1 + u²/2) − 1), the paper's `al`."""

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        bounded = self._bounded(u)
        return u * (bounded / (1 + jnp.sqrt(1 + bounded**2 / 2)))

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        u = self._bounded(as_float(u, "u"))
        return u / jnp.sqrt(1 + u**2 / 2)

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        return (1 + self._bounded(as_float(u, "u")) ** 2 / 2) ** -1.5

    @property
    def knee(self) -> float:
        return math.sqrt(2 * (0.75 ** (-2 / 3) - 1))

    @staticmethod
    def _bounded(u: Array) -> Array:
        return jnp.clip(u, -4 / eps(u), 4 / eps(u))  # Beyond this, only u² would change.


def _arctan(t: Array) -> Array:
    """arctan on [−1, 1] to float64's precision, in arithmetic that XLA vectorises on a CPU."""
    # Subtracting the nearest multiple of π/8 leaves at most tan(π/16), for a short series.
    size = jnp.abs(t)
    eighths = jnp.where(size > math.tan(3 * math.pi / 16), 2, size > math.tan(math.pi / 16))
    tangent = jnp.where(eighths == 2, 1, (math.sqrt(2) - 1) * eighths.astype(t.dtype))
    rest = (size - tangent) / (1 + size * tangent)
    series = 0.0
    for k in reversed(range(11)):
        series = 1 / (2 * k + 1) - rest * rest * series
    return jnp.copysign(math.pi / 8 * eighths.astype(t.dtype) + rest * series, t)


@jax.custom_jvp
def _gudermannian(u: Array) -> Array:
    return 2 * _arctan(jnp.tanh(u / 2))


_gudermannian.defjvps(lambda du, _, u: du * _sech(u))


@jax.custom_jvp
def _gudermannian_integral(u: Array) -> Array:
    """Quadrature up to 2; beyond, πu/2 − 2G + 2 Ti₂(e⁻ᵘ) with the inverse tangent integral."""
    size = jnp.abs(u)
    nodes, masses = cast(np.polynomial.legendre.leggauss(16), u.dtype)
    near = size / 2 * jnp.sum(masses * _gudermannian(size[..., None] * (nodes + 1) / 2), axis=-1)
    z = exp(-size)
    series = jnp.array([(-1) ** k / (2 * k + 1) ** 2 for k in reversed(range(9))], u.dtype)
    far = math.pi / 2 * size - 2 * _CATALAN + 2 * z * jnp.polyval(series, z * z)
    return jnp.where(size <= 2, near, far)


_gudermannian_integral.defjvps(lambda du, _, u: du * _gudermannian(u))


class Gudermannian(Rho):
    """The integral of ψ(u) = 2 atan(eᵘ) − π/2, the paper's `gud` and its default."""

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        return _gudermannian_integral(as_float(u, "u"))

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        return _gudermannian(as_float(u, "u"))

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        return _sech(as_float(u, "u"))

    @property
    def knee(self) -> float:
        return math.acosh(4 / 3)

    def _newton_slope(self, u: Array) -> Array:
        return 2 / (1 + jnp.tanh(u / 2) ** 2) - 1  # Shares its tanh with ψ.


class LogCosh(Rho):
    """ρ(u) = log cosh u, the paper's `lch`."""

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        size = jnp.abs(as_float(u, "u"))
        near = jnp.log1p(2 * jnp.sinh(jnp.where(size < 1, size, 0) / 2) ** 2)
        return jnp.where(size < 1, near, size - math.log(2) + jnp.log1p(exp(-2 * size)))

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        return jnp.tanh(as_float(u, "u"))

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        return _sech(as_float(u, "u")) ** 2

    @property
    def knee(self) -> float:
        return math.atanh(0.5)


def clipped(u: Array, limit: Array) -> Array:
    """`u` within ±`limit`. On the limit the derivative is that from outside."""
    return jnp.where(jnp.abs(u) >= limit, jnp.sign(u) * limit, u)


class Huber(Rho):
    """u²/2 up to `c` and linear beyond, the paper's `hub`. At ±`c`, ψ′ is 0."""

    c: Float[Array, ""] = eqx.field(default=1.345, converter=parameter)

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        psi = self.psi(u)
        return psi * (u - psi / 2)

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        return clipped(u, self.c.astype(u.dtype))

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        return (jnp.abs(u) < self.c.astype(u.dtype)).astype(u.dtype)

    @property
    def knee(self) -> Array:
        return self.c

    def _corner(self) -> Array:
        return self.c

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.c) & (self.c > 0)


class ModifiedHuber(Rho):
    """c²(1 − cos(u/c)) up to cπ/2 and linear beyond, the paper's `hmd`."""

    c: Float[Array, ""] = eqx.field(default=1.2107, converter=parameter)

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        c = self.c.astype(u.dtype)
        corner = c * math.pi / 2
        inner = 2 * (c * jnp.sin(clipped(u, corner) / (2 * c))) ** 2
        return jnp.where(jnp.abs(u) < corner, inner, c * (jnp.abs(u) - corner + c))

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        c = self.c.astype(u.dtype)
        return c * jnp.sin(clipped(u, c * math.pi / 2) / c)

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        u = as_float(u, "u")
        c = self.c.astype(u.dtype)
        corner = c * math.pi / 2
        return jnp.where(jnp.abs(u) < corner, jnp.cos(clipped(u, corner) / c), 0)

    @property
    def knee(self) -> Array:
        return self.c * math.acos(0.75)

    def _corner(self) -> Array:
        return self.c * math.pi / 2

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.c) & (self.c > 0)


class Square(Rho):
    """ρ(u) = u²/2, whose location is the mean. It is one extreme, and discounts nothing."""

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        return as_float(u, "u") ** 2 / 2

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        return as_float(u, "u")

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        return jnp.ones_like(as_float(u, "u"))

    @property
    def knee(self) -> float:
        """It has none, and the scale has no effect."""
        return 1.0


class Absolute(Rho):
    """ρ(u) = |u|, whose location is the median. It is the other extreme."""

    def __call__(self, u: ArrayLike) -> Float[Array, "..."]:
        return jnp.abs(as_float(u, "u"))

    def psi(self, u: ArrayLike) -> Float[Array, "..."]:
        return jnp.sign(as_float(u, "u"))

    def curvature(self, u: ArrayLike) -> Float[Array, "..."]:
        return jnp.zeros_like(as_float(u, "u"))

    def weight(self, u: ArrayLike) -> Float[Array, "..."]:
        """1/|u|, but at most 1, since a row at the pivot would otherwise take all the weight."""
        return 1 / jnp.maximum(self(u), 1)

    @property
    def knee(self) -> float:
        """It has none. This is where `weight` starts to fall."""
        return 1.0
