"""The kernel interface, and sums, products and multiples of kernels."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern._arrays import all_finite, as_array, cast, float_dtype, parameter

Points = Float[Array, "n ..."]
Matrix = Float[Array, "n k"]


def as_points(x: Any, name: str = "x") -> Array:
    """One point a row, in the dtype given; a 1-D array is that many scalar points."""
    x = as_array(x, name)
    if x.ndim == 0:
        raise ValueError(f"`{name}` must have one row for each point; got a single number.")
    return x[:, None] if x.ndim == 1 else x


def as_pair(x: Any, z: Any) -> tuple[Points, Points]:
    x = as_points(x)
    z = x if z is None else as_points(z, "z")
    if x.shape[1:] != z.shape[1:]:
        raise ValueError(
            f"The points must have the same shape; got {x.shape[1:]} and {z.shape[1:]}. "
            "Pass one point a row, and a single point as `x[None]`."
        )
    dtype = float_dtype(x, z)
    return x.astype(dtype), z.astype(dtype)


@eqx.filter_jit
def _evaluate(kernel: "Kernel", x: Points, z: Points) -> Matrix:
    return cast(kernel, x.dtype)._matrix(x, z)


class Kernel(eqx.Module):
    """A positive semi-definite kernel. A subclass writes `pair`.

    Kernels combine with `+` and `*`, and scale by a positive number with `*`.
    """

    @abc.abstractmethod
    def pair(self, x: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, ""]:
        """The kernel between two single points."""

    def __call__(self, x: ArrayLike, z: ArrayLike | None = None) -> Matrix:
        """The Gram matrix between the rows of `x` and those of `z`, which defaults to `x`."""
        return _evaluate(self, *as_pair(x, z))

    def __add__(self, other: "Kernel") -> "Kernel":
        return _Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return _Product(self, other) if isinstance(other, Kernel) else _Scaled(self, other)

    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy numbers then defer to `__rmul__`.

    def _matrix(self, x: Points, z: Points) -> Matrix:
        return jax.vmap(lambda a: jax.vmap(lambda b: self.pair(a, b))(z))(x)

    def _diagonal(self, x: Points) -> Float[Array, " n"]:
        return jax.vmap(lambda a: self.pair(a, a))(x)

    def _valid(self) -> Bool[Array, ""]:
        return all_finite(self)


class MatrixKernel(Kernel):
    """A kernel that has a faster way to a whole matrix than pair by pair."""

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        return self._matrix(jnp.atleast_1d(x)[None], jnp.atleast_1d(z)[None])[0, 0]


class FromFunction(Kernel):
    """The kernel `function(x, z, *parameters)` of two single points.

    The parameters are traced, so they can be vmapped and differentiated.
    """

    function: Callable[..., Array]
    parameters: tuple[Any, ...]

    def __init__(self, function: Callable[..., Array], *parameters: Any) -> None:
        self.function = function
        self.parameters = jax.tree.map(
            lambda p: parameter(p) if isinstance(p, float) else p, parameters
        )

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        return jnp.reshape(self.function(x, z, *self.parameters), ())


class _Binary(MatrixKernel):
    left: Kernel
    right: Kernel

    def _valid(self) -> Bool[Array, ""]:
        return self.left._valid() & self.right._valid()


class _Sum(_Binary):
    def _matrix(self, x: Points, z: Points) -> Matrix:
        return self.left._matrix(x, z) + self.right._matrix(x, z)


class _Product(_Binary):
    def _matrix(self, x: Points, z: Points) -> Matrix:
        return self.left._matrix(x, z) * self.right._matrix(x, z)


class _Scaled(MatrixKernel):
    kernel: Kernel
    scale: Array = eqx.field(converter=parameter)

    def _matrix(self, x: Points, z: Points) -> Matrix:
        return self.scale * self.kernel._matrix(x, z)

    def _valid(self) -> Bool[Array, ""]:
        return self.kernel._valid() & jnp.all((self.scale >= 0) & jnp.isfinite(self.scale))
