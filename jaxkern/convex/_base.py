"""The interface of a convex function."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._core.arrays import Scalar, eps
from jaxkern._core.parameters import DATA, Parametrised

Vector = Float[Array, "..."]
Value = Float[Array, ""]


def integral(x: Vector, measure: Array | None) -> Value:
    return jnp.sum(x if measure is None else measure * x)


def indicator(violation: Array, size: Scalar) -> Array:
    """Zero where `violation` is at most rounding error on numbers of that `size`, else infinity."""
    return jnp.where(violation <= 32 * eps(violation) * size, jnp.zeros_like(violation), jnp.inf)


def numbers(x: Vector) -> Vector:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


class ConvexFunction(Parametrised):
    """A closed convex function of one vector. Use `jax.vmap` for many.

    A subclass writes `__call__` and `prox`. The rest has defaults.

    Examples:
        >>> ball = jk.convex.Norm(2).conjugate()
        >>> print(ball.prox(jnp.array([3.0, 4.0])).round(2))
        [0.6 0.8]
    """

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Value:
        """The value, infinite outside the domain."""

    @abc.abstractmethod
    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        """The minimiser over u of `step * f(u) + ‖u − x‖² / 2`."""

    def conjugate(self) -> "ConvexFunction":
        """The Fenchel conjugate. The default knows its prox, by Moreau's identity, but no value."""
        return _Conjugate(self)

    def gradient(self, x: Vector) -> Vector:
        """The gradient, or a subgradient at a kink."""
        return jax.grad(lambda x: self(x))(numbers(x))

    def under(self, measure: Float[Array, " m"]) -> "ConvexFunction":
        """This function on curves, whose inner product is `sum(measure * x * u)`.

        Its prox, gradient and conjugate refer to that inner product. Sums in built-in functions
        become integrals. The default is `f(sqrt(measure) * x)`, which turns Euclidean norms into
        L² norms.
        """
        return _Isometric(self, measure)

    @property
    def smoothness(self) -> Scalar | None:
        """A Lipschitz constant of the gradient in the Euclidean norm; None if there is none."""
        return None

    @property
    def strong_convexity(self) -> Scalar | None:
        """A modulus of strong convexity in the Euclidean norm; None if there is none."""
        return None

    @property
    def elementwise(self) -> bool:
        """Whether the function is a sum of one scalar function over the entries."""
        return False

    @property
    def _quadratic(self) -> Scalar | None:
        """c, if the function is c‖x‖²/2."""
        return None

    @property
    def _domain(self) -> "ConvexFunction | None":
        """The indicator of the domain, if that is a set with no parameters."""
        return None

    def as_piecewise_linear(self) -> Any:
        """The same function as a `PiecewiseLinear`, if it is one.

        As a loss it then runs under `WorkingSet` and `InteriorPoint`.
        """
        return None

    def linear_piece(self, slope: Array) -> tuple[Array, Array, Array] | None:
        """For a function of one number, the linear piece whose slope is nearest to `slope`.

        It returns that piece's slope and its two ends, which may be infinite. A solve uses these
        to return the middle of the optimal intercepts where there are many. The default reads
        them from `as_piecewise_linear`.
        """
        function = self.as_piecewise_linear()
        return None if function is None else function.linear_piece(slope)


def prox_by_moreau(conjugate: ConvexFunction, x: Vector, step: Scalar) -> Vector:
    """The prox of a function from that of its conjugate, in a form that keeps zeros exact."""
    scaled = numbers(x) / step
    return step * (scaled - conjugate.prox(scaled, 1 / step))


def reciprocal(constant: Scalar | None) -> Scalar | None:
    return None if constant is None else 1 / constant


class _Conjugate(ConvexFunction):
    function: ConvexFunction

    def __call__(self, x: Vector) -> Value:
        name = type(self.function).__name__
        raise NotImplementedError(f"Write `{name}.conjugate` to evaluate its conjugate.")

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return prox_by_moreau(self.function, x, step)

    def conjugate(self) -> ConvexFunction:
        return self.function

    def under(self, measure: Array) -> ConvexFunction:
        return self.function.under(measure).conjugate()

    @property
    def smoothness(self) -> Scalar | None:
        return reciprocal(self.function.strong_convexity)

    @property
    def strong_convexity(self) -> Scalar | None:
        return reciprocal(self.function.smoothness)

    @property
    def elementwise(self) -> bool:
        return self.function.elementwise

    def gradient(self, x: Vector) -> Vector:
        name = type(self.function).__name__
        raise NotImplementedError(f"Write `{name}.conjugate` to differentiate its conjugate.")


class Wrapper(ConvexFunction):
    """A function that has the constants of the one it is made from."""

    if TYPE_CHECKING:  # A field or a property of each subclass.

        @property
        def function(self) -> ConvexFunction: ...

    @property
    def smoothness(self) -> Scalar | None:
        return self.function.smoothness

    @property
    def strong_convexity(self) -> Scalar | None:
        return self.function.strong_convexity

    @property
    def elementwise(self) -> bool:
        return self.function.elementwise and has_scalar_parameters(self)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.function.has_valid_parameters()


def has_scalar_parameters(function: ConvexFunction) -> bool:
    return all(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(function))


class _Isometric(Wrapper):
    function: ConvexFunction
    measure: Array = eqx.field(metadata=DATA)

    def __call__(self, x: Vector) -> Value:
        return self.function(jnp.sqrt(self.measure) * x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        root = jnp.sqrt(self.measure)
        return self.function.prox(root * x, step) / root

    def gradient(self, x: Vector) -> Vector:
        root = jnp.sqrt(self.measure)
        return self.function.gradient(root * x) / root

    def conjugate(self) -> ConvexFunction:
        return _Isometric(self.function.conjugate(), self.measure)


class Elementwise(ConvexFunction):
    """A sum over entries, and an integral on curves. A subclass writes `entries` and `prox`."""

    @abc.abstractmethod
    def entries(self, x: Vector) -> Vector:
        """The terms of the sum."""

    def __call__(self, x: Vector) -> Value:
        return jnp.sum(self.entries(numbers(x)))

    def under(self, measure: Array) -> ConvexFunction:
        return _Integral(self, measure)

    @property
    def elementwise(self) -> bool:
        return has_scalar_parameters(self)


class _Integral(Wrapper):
    function: Elementwise
    measure: Array = eqx.field(metadata=DATA)

    def __call__(self, x: Vector) -> Value:
        return integral(self.function.entries(x), self.measure)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(x, step)

    def gradient(self, x: Vector) -> Vector:
        return self.function.gradient(x)

    def conjugate(self) -> ConvexFunction:
        conjugate = self.function.conjugate()
        return (
            _Conjugate(self) if isinstance(conjugate, _Conjugate) else conjugate.under(self.measure)
        )

    @property
    def _quadratic(self) -> Scalar | None:
        return self.function._quadratic
