"""Kernels of a distance or of an inner product."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._core.arrays import Columns, columns, mm, safe_sqrt
from jaxkern._core.checks import Points, as_pair, parameter
from jaxkern.grams._base import Gram
from jaxkern.grams._features import Features
from jaxkern.kernels._base import Matrix, MatrixKernel, Storage
from jaxkern.kernels._distance import squared_distances

_FAR = 1e6  # A squared distance at which exp(−d) is zero, and its factor has not overflowed.


def check_degree(degree: int) -> int:
    if degree != int(degree) or degree < 1:
        raise ValueError(f"`degree` must be a positive integer; got {degree}.")
    return int(degree)


def _check_features(value: Array, name: str, x: Points) -> None:
    if value.shape not in ((), (1,), x.shape[-1:], x.shape[1:]):
        raise ValueError(
            f"`{name}` must be a number or have one entry a feature, {x.shape[1:]}; got shape "
            f"{value.shape}. For a grid use `jk.search` or `jax.vmap`."
        )


class _Standard(MatrixKernel):
    @property
    def _definite(self) -> bool:
        return True


class _Radial(_Standard):
    lengthscale: Array = eqx.field(converter=parameter, default=1.0)
    _has_cusp: ClassVar[bool] = False

    @abc.abstractmethod
    def _profile(self, squared: Array) -> Array: ...

    def _matrix(self, x: Points, z: Points) -> Matrix:
        _check_features(self.lengthscale, "lengthscale", x)
        x = columns(x / self.lengthscale)
        z = columns(z / self.lengthscale)
        return self._profile(squared_distances(x, z, self._has_cusp))

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & jnp.all(self.lengthscale > 0)


class Gaussian(_Radial):
    """exp(−d²/2), where d is the distance in units of `lengthscale`.

    As in every kernel of a distance, `lengthscale` is a number or has one entry a feature.

    Examples:
        >>> print(jk.kernels.Gaussian(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.88]]
    """

    def _profile(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


class Laplace(_Radial):
    """exp(−d) of the Euclidean distance. Its derivative at d = 0 is taken as zero.

    Examples:
        >>> print(jk.kernels.Laplace(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.61]]
    """

    _has_cusp: ClassVar[bool] = True

    def _profile(self, squared: Array) -> Array:
        return jnp.exp(-safe_sqrt(squared))


class Matern32(_Radial):
    """(1 + √3 d) exp(−√3 d).

    Examples:
        >>> print(jk.kernels.Matern32(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.78]]
    """

    def _profile(self, squared: Array) -> Array:
        d = safe_sqrt(3 * jnp.minimum(squared, _FAR))
        # The series at zero supplies the derivatives that the square root hides.
        return jnp.where(squared == 0, 1 - 1.5 * squared, (1 + d) * jnp.exp(-d))


class Matern52(_Radial):
    """(1 + √5 d + 5d²/3) exp(−√5 d).

    Examples:
        >>> print(jk.kernels.Matern52(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.83]]
    """

    def _profile(self, squared: Array) -> Array:
        squared = jnp.minimum(squared, _FAR)
        d = safe_sqrt(5 * squared)
        series = 1 - 5 / 6 * squared + 25 / 24 * squared**2
        return jnp.where(squared == 0, series, (1 + d + d**2 / 3) * jnp.exp(-d))


class Cauchy(_Radial):
    """1 / (1 + d²).

    Examples:
        >>> print(jk.kernels.Cauchy(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.  0.8]]
    """

    def _profile(self, squared: Array) -> Array:
        return 1 / (1 + squared)


class Periodic(_Standard):
    """exp(−2 Σ sin²(π (x − z) / period) / lengthscale²), summed over the features.

    Each parameter is a number or has one entry a feature.

    Examples:
        >>> print(jk.kernels.Periodic(period=2.0)([0.0], [0.0, 1.0, 2.0]).round(2))
        [[1.   0.14 1.  ]]
    """

    period: Array = eqx.field(converter=parameter, default=1.0)
    lengthscale: Array = eqx.field(converter=parameter, default=1.0)

    def _matrix(self, x: Points, z: Points) -> Matrix:
        for name in "period", "lengthscale":
            _check_features(getattr(self, name), name, x)

        def on_circles(points: Points) -> Points:
            angles = 2 * jnp.pi * (points % self.period) / self.period
            return jnp.hstack([columns(f(angles) / self.lengthscale) for f in (jnp.cos, jnp.sin)])

        return jnp.exp(-squared_distances(on_circles(x), on_circles(z), False) / 2)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & jnp.all(self.period > 0) & jnp.all(self.lengthscale > 0)


class Linear(_Standard):
    """⟨x, z⟩.

    Examples:
        >>> print(jk.kernels.Linear()([2.0], [0.0, 1.0]).round(2))
        [[0. 2.]]
    """

    def _matrix(self, x: Points, z: Points) -> Matrix:
        return mm(columns(x), columns(z).T)

    def _gram(self, x: Points, storage: Storage, centres: Any) -> Gram:
        return super()._gram(x, storage, centres) if storage == "nystrom" else Features(columns(x))

    def _expand(self, new: Points, points: Points | None, coef: Array) -> Columns:
        if points is not None:
            return super()._expand(new, points, coef)
        return mm(as_pair(columns(new), columns(coef).T)[0], columns(coef))


class Polynomial(_Standard):
    """(scale · ⟨x, z⟩ + offset)^degree.

    Examples:
        >>> print(jk.kernels.Polynomial(3)([2.0], [0.0, 1.0]).round(2))
        [[ 1. 27.]]
    """

    degree: int = eqx.field(static=True, converter=check_degree, default=2)
    offset: Array = eqx.field(converter=parameter, default=1.0)
    scale: Array = eqx.field(converter=parameter, default=1.0)

    def _matrix(self, x: Points, z: Points) -> Matrix:
        return (self.scale * Linear()._matrix(x, z) + self.offset) ** self.degree

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & jnp.all((self.offset >= 0) & (self.scale > 0))
