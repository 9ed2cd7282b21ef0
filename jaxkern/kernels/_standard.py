"""Kernels of a distance or of an inner product."""

import abc
import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points, parameter
from jaxkern._numerics.arrays import columns, exp, positive_or_one, safe_sqrt
from jaxkern._numerics.averages import mean
from jaxkern._numerics.products import mm
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import stop_gradient
from jaxkern.kernels._base import Matrix, MatrixKernel, with_fields
from jaxkern.kernels._distance import squared_distances
from jaxkern.kernels._spread import spreads, usual_lengthscale

_FAR = 1e6  # A squared distance at which exp(−d) is zero, and its factor has not overflowed.


# Each kernel states its properties beside its own formula: a new formula ends inherited ones.
ALWAYS: Any = True


def check_degree(degree: int) -> int:
    if degree != int(degree) or degree < 1:
        raise ValueError(f"`degree` must be a positive integer; got {degree}.")
    return int(degree)


def check_features(value: Array, name: str, x: Points) -> None:
    if value.shape not in ((), (1,), x.shape[-1:], x.shape[1:]):
        raise ValueError(
            f"`{name}` must be a number or have one entry a feature, {x.shape[1:]}; got shape "
            f"{value.shape}. For a grid use `jk.search` or `jax.vmap`."
        )


def difference(x: Array, z: Array) -> Array:
    """In floats, since that of integers may wrap around."""
    dtype = float_dtype(x, z)
    return x.astype(dtype) - z.astype(dtype)


class Radial(MatrixKernel):
    """A kernel of the distance, in units of `lengthscale`. A subclass writes `radial_profile`.

    Attributes:
        lengthscale: A number, or one for each feature.
        has_cusp: Set it in a subclass whose profile has an infinite slope at zero, as a square
            root gives. Small distances are then computed to full relative precision.
    """

    lengthscale: Array = eqx.field(converter=parameter, default=1.0)
    has_cusp: ClassVar[bool] = False
    _needs_floats = ALWAYS

    @abc.abstractmethod
    def radial_profile(self, squared: Array) -> Array:
        """The kernel at each of the `squared` distances."""

    def gram_block(self, x: Points, z: Points) -> Matrix:
        check_features(self.lengthscale, "lengthscale", x)
        return self.radial_profile(squared_distances(x, z, self.has_cusp, self.lengthscale))

    def _pair(self, x: Array, z: Array) -> Array:
        check_features(self.lengthscale, "lengthscale", x[None])
        return self.radial_profile(jnp.sum((difference(x, z) / self.lengthscale) ** 2))

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        lengthscale = usual_lengthscale(self.lengthscale, spreads(x, weights), 2)
        return with_fields(self, {"lengthscale": lengthscale})

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all(self.lengthscale > 0)


class Gaussian(Radial):
    """exp(−d²/2), where d is the distance in units of `lengthscale`.

    As in every kernel of a distance, `lengthscale` is a number or has one entry a feature.

    Examples:
        >>> print(jk.kernels.Gaussian(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.88]]
    """

    known_definite = ALWAYS

    def radial_profile(self, squared: Array) -> Array:
        return exp(-squared / 2)


class Laplace(Radial):
    """exp(−d) of the Euclidean distance. Its derivative at d = 0 is taken as zero.

    Examples:
        >>> print(jk.kernels.Laplace(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.61]]
    """

    has_cusp: ClassVar[bool] = True
    known_definite = ALWAYS

    def radial_profile(self, squared: Array) -> Array:
        return exp(-safe_sqrt(squared))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matern(order: int, squared: Array) -> Array:
    """Of smoothness `order` + ½. The derivative of each is a multiple of the one before.

    Through the square root, derivatives would cancel between points that nearly coincide.
    """
    d = safe_sqrt(squared)
    return (1 + d if order == 1 else 1 + d + squared / 3) * exp(-d)


@_matern.defjvp
def _matern_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (squared,) = primals
    slope = -exp(-safe_sqrt(squared)) / 2 if order == 1 else -_matern(1, squared) / 6
    return _matern(order, squared), slope * tangents[0]


class Matern32(Radial):
    """(1 + √3 d) exp(−√3 d).

    Examples:
        >>> print(jk.kernels.Matern32(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.78]]
    """

    known_definite = ALWAYS

    def radial_profile(self, squared: Array) -> Array:
        return _matern(1, 3 * jnp.minimum(squared, _FAR))


class Matern52(Radial):
    """(1 + √5 d + 5d²/3) exp(−√5 d).

    Examples:
        >>> print(jk.kernels.Matern52(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.   0.83]]
    """

    known_definite = ALWAYS

    def radial_profile(self, squared: Array) -> Array:
        return _matern(2, 5 * jnp.minimum(squared, _FAR))


class Cauchy(Radial):
    """1 / (1 + d²).

    Examples:
        >>> print(jk.kernels.Cauchy(2.0)([0.0], [0.0, 1.0]).round(2))
        [[1.  0.8]]
    """

    known_definite = ALWAYS

    def radial_profile(self, squared: Array) -> Array:
        return 1 / (1 + squared)


class Periodic(MatrixKernel):
    """exp(−2 Σ sin²(π (x − z) / period) / lengthscale²), summed over the features.

    Each parameter is a number or has one entry a feature.

    Examples:
        >>> print(jk.kernels.Periodic(period=2.0)([0.0], [0.0, 1.0, 2.0]).round(2))
        [[1.   0.14 1.  ]]
    """

    period: Array = eqx.field(converter=parameter, default=1.0)
    lengthscale: Array = eqx.field(converter=parameter, default=1.0)

    known_definite = ALWAYS
    _needs_floats = ALWAYS

    def gram_block(self, x: Points, z: Points) -> Matrix:
        for name in "period", "lengthscale":
            check_features(getattr(self, name), name, x)

        # The angles of dates change so fast with the period that their differences would cancel.
        # So they count from the value in the range of `z` that is nearest to zero.
        low, high = jnp.min(z, 0, initial=jnp.inf), jnp.max(z, 0, initial=-jnp.inf)
        origin = jnp.nan_to_num(jnp.clip(0, *stop_gradient((low, high))), posinf=0, neginf=0)

        def on_circles(points: Points) -> Points:
            angles = 2 * jnp.pi * ((points - origin) % self.period) / self.period
            return jnp.hstack([columns(f(angles) / self.lengthscale) for f in (jnp.cos, jnp.sin)])

        return exp(-squared_distances(on_circles(x), on_circles(z), False) / 2)

    def _pair(self, x: Array, z: Array) -> Array:
        angles = jnp.pi * difference(x, z) / self.period
        return exp(-2 * jnp.sum((jnp.sin(angles) / self.lengthscale) ** 2))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return (
            super().has_valid_parameters()
            & jnp.all(self.period > 0)
            & jnp.all(self.lengthscale > 0)
        )


class Linear(MatrixKernel):
    """⟨x, z⟩.

    Examples:
        >>> print(jk.kernels.Linear()([2.0], [0.0, 1.0]).round(2))
        [[0. 2.]]
    """

    known_definite = ALWAYS
    _needs_floats = ALWAYS

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return mm(columns(x), columns(z).T)

    def explicit_features(self, x: Points) -> Points:
        return columns(x)


class Polynomial(MatrixKernel):
    """(scale · ⟨x, z⟩ + offset)^degree.

    Examples:
        >>> print(jk.kernels.Polynomial(3)([2.0], [0.0, 1.0]).round(2))
        [[ 1. 27.]]
    """

    degree: int = eqx.field(static=True, converter=check_degree, default=2)
    offset: Array = eqx.field(converter=parameter, default=1.0)
    scale: Array = eqx.field(converter=parameter, default=1.0)

    known_definite = ALWAYS
    _needs_floats = ALWAYS

    def gram_block(self, x: Points, z: Points) -> Matrix:
        return (self.scale * Linear().gram_block(x, z) + self.offset) ** self.degree

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        size = positive_or_one(mean(jnp.sum(columns(x) ** 2, 1), weights))
        return with_fields(self, {"scale": self.scale / size})

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return super().has_valid_parameters() & jnp.all((self.offset >= 0) & (self.scale > 0))
