"""The kernel interface, and sums, products and multiples of kernels."""

import abc
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxkern import grams
from jaxkern._core.arrays import Columns, all_finite, cast, columns, product
from jaxkern._core.blocks import map_blocks
from jaxkern._core.checks import Points, as_float, as_pair, parameter, require_number
from jaxkern._core.compilation import compiled
from jaxkern._core.memory import require_room
from jaxkern._core.parameters import Parametrised
from jaxkern.grams._base import AnyGram, Gram
from jaxkern.grams._dense import Dense, as_gram

Matrix = Float[Array, "n k"]


Storage = Literal["dense", "matrix_free", "nystrom"]


class AnyKernel(Parametrised):
    """What `fit` takes: a `Kernel`, or a separable or tensor one.

    Users subclass kernels and choose their fields' names, so these methods keep out of their way.
    """

    @abc.abstractmethod
    def _gram(self, x: Points, storage: Storage, centres: Any) -> AnyGram: ...

    @abc.abstractmethod
    def _expand(self, new: Points, points: Points | None, coef: Array) -> Columns:
        """At the rows of `new`, the function that the Gram's `_expansion` describes."""

    def _predict(
        self, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
    ) -> Array:
        if theta is not None:
            raise ValueError("`theta` is for curves: fit with `jk.kernels.Separable`.")
        return self._expand(new, points, coef).reshape(new.shape[0], *intercept.shape) + intercept

    def _valid(self) -> Bool[Array, ""]:
        """Whether the parameters are in range."""
        return all_finite(self)

    @property
    def _definite(self) -> bool:
        """Whether valid parameters make it positive semi-definite, which then needs no test."""
        return False


@compiled
def _evaluate(kernel: "Kernel", x: Points, z: Points) -> Matrix:
    return cast(kernel, x.dtype)._matrix(x, z)


class Kernel(AnyKernel):
    """A positive semi-definite kernel. A subclass writes `pair`.

    Kernels combine with `+`, `*` and `sum`, with each other and with numbers that are not negative.

    Examples:
        >>> kernel = 2 * jk.kernels.Gaussian() + jk.kernels.Linear() + 1
        >>> print(kernel([3.0]))
        [[12.]]
    """

    @abc.abstractmethod
    def pair(self, x: Float[Array, "..."], z: Float[Array, "..."]) -> Float[Array, ""]:
        """The kernel between two single points."""

    def __call__(self, x: ArrayLike, z: ArrayLike | None = None) -> Matrix:
        """The Gram matrix between the rows of `x` and those of `z`, which defaults to `x`."""
        return _evaluate(self, *as_pair(x, z))

    def __add__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if isinstance(other, Kernel):
            return _Sum(self, other)
        if not (isinstance(other, int | float) or (eqx.is_array(other) and jnp.ndim(other) <= 1)):
            return NotImplemented
        return self if type(other) is int and other == 0 else _Sum(self, _Constant(other))

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return _Product(self, other) if isinstance(other, Kernel) else _Scaled(self, other)

    __radd__ = __add__
    __rmul__ = __mul__
    __array_ufunc__ = None  # NumPy numbers then defer to `__rmul__`.

    def _matrix(self, x: Points, z: Points) -> Matrix:
        return jax.vmap(lambda a: jax.vmap(lambda b: self.pair(a, b))(z))(x)

    def _diagonal(self, x: Points) -> Float[Array, " n"]:
        return jax.vmap(lambda a: self.pair(a, a))(x)

    def _gram(self, x: Points, storage: Storage, centres: Any) -> Gram:
        if storage == "nystrom":
            return grams.Nystrom(self, x, centres).prepare()
        if storage == "matrix_free":
            return grams.MatrixFree(self, x)
        require_room(
            len(x) ** 2,
            x.dtype,
            f"The dense Gram of {len(x):,} rows",
            "Pass `gram='matrix_free'` for the exact problem, or `gram='nystrom', centres=1000`.",
            x,
        )
        return Dense(self._matrix(x, x))

    def _expand(self, new: Points, points: Points | None, coef: Array) -> Columns:
        new, z = as_pair(new, points)
        kernel = cast(self, z.dtype)
        coef = columns(coef)
        return map_blocks(lambda block: product(kernel._matrix(block, z), coef), new, len(z))


class MatrixKernel(Kernel):
    """A kernel that has a faster way to a whole matrix than pair by pair."""

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        return self._matrix(jnp.atleast_1d(x)[None], jnp.atleast_1d(z)[None])[0, 0]


class FromFunction(Kernel):
    """The kernel `function(x, z, *parameters)` of two single points.

    The parameters are traced, so they can be vmapped and differentiated.

    Examples:
        >>> brownian = jk.kernels.FromFunction(lambda a, b: jnp.minimum(a, b))
        >>> print(brownian([2.0], [1.0, 3.0]))
        [[1. 2.]]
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

    @property
    def _definite(self) -> bool:
        return self.left._definite and self.right._definite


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

    @property
    def _definite(self) -> bool:
        return self.kernel._definite


class _Constant(MatrixKernel):
    offset: Array = eqx.field(converter=parameter)

    def _matrix(self, x: Points, z: Points) -> Matrix:
        require_number(self.offset, "kernel + constant", "`jk.search`")
        return jnp.broadcast_to(self.offset, (x.shape[0], z.shape[0]))

    def _valid(self) -> Bool[Array, ""]:
        return jnp.all((self.offset >= 0) & jnp.isfinite(self.offset))

    @property
    def _definite(self) -> bool:
        return True


class Precomputed(Kernel):
    """For the estimators: a point is its row of the Gram with the training points."""

    def pair(self, x: Array, z: Array) -> Float[Array, ""]:
        raise ValueError("`kernel='precomputed'` gives the Gram itself, so `gram` must be 'dense'.")

    def _gram(self, x: Points, storage: Storage, centres: Any) -> Gram:
        return as_gram(x, "X") if storage == "dense" else super()._gram(x, storage, centres)

    def _expand(self, new: Points, points: Points | None, coef: Array) -> Columns:
        return product(as_float(new), columns(coef))
