"""The sum of any two convex functions, and its conjugate: the infimal convolution of theirs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._base import ConvexFunction, Value, Vector, _Integral, indicator, numbers
from jaxkern.convex._split import Split, split


def _total(a: Scalar | None, b: Scalar | None) -> Scalar | None:
    """Of those that are known."""
    return b if a is None else a if b is None else a + b


def _harmonic(a: Scalar | None, b: Scalar | None) -> Scalar | None:
    return b if a is None else a if b is None else a * b / (a + b)


class _Pair(ConvexFunction):
    f: ConvexFunction
    g: ConvexFunction

    def __check_init__(self) -> None:
        for name in "fg":
            if not isinstance(getattr(self, name), ConvexFunction):
                raise TypeError(
                    f"`{name}` must be a `ConvexFunction`; got {getattr(self, name)!r}."
                )

    @property
    def elementwise(self) -> bool:
        return self.f.elementwise and self.g.elementwise

    def entries(self, x: Vector) -> Vector:
        """The terms, if it is `elementwise`."""
        return jax.vmap(self)(x.reshape(-1, 1)).reshape(x.shape)

    def under(self, measure: Array) -> ConvexFunction:
        function: Any = self
        if self.elementwise:
            return _Integral(function, measure)
        return type(self)(self.f.under(measure), self.g.under(measure))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.f.has_valid_parameters() & self.g.has_valid_parameters()


class Sum(_Pair):
    """f(x) + g(x), which `f + g` also gives.

    Its prox is found as that of `InfConv` is, unless one of the two is a square.

    Examples:
        >>> sparse_in_a_box = jk.convex.Norm(1) + jk.convex.Box(-1, 2)
        >>> print(sparse_in_a_box.prox(jnp.array([0.5, 2.5, 9.0])).round(2))
        [0.  1.5 2. ]
    """

    def __call__(self, x: Vector) -> Value:
        return self.f(x) + self.g(x)

    def gradient(self, x: Vector) -> Vector:
        return self.f.gradient(x) + self.g.gradient(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        for square, other in (self.f, self.g), (self.g, self.f):
            if (curvature := square._quadratic) is not None:
                shrink = 1 / (1 + step * curvature)
                return other.prox(shrink * x, shrink * step)
        return self.conjugate().slope(x / step, 1 / step)

    def conjugate(self) -> "Convolution":
        return Convolution(self.f.conjugate(), self.g.conjugate())

    @property
    def smoothness(self) -> Scalar | None:
        both = self.f.smoothness, self.g.smoothness
        return None if any(each is None for each in both) else _total(*both)

    @property
    def strong_convexity(self) -> Scalar | None:
        return _total(self.f.strong_convexity, self.g.strong_convexity)


class Convolution(_Pair):
    """What `InfConv` holds for the parts that are not squares."""

    def _each(self, fn: Callable[[Vector, Split], Array], x: Vector, mu: Scalar) -> Array:
        """`fn` of x and its split, entry by entry if that can be, since a root is found sooner."""

        def of_part(part: Vector) -> Array:
            return fn(part, split(self.f, self.g, part, mu))

        x = numbers(x)
        return jax.vmap(of_part)(x.reshape(-1, 1)) if self.elementwise else of_part(x)

    def _vector(self, read: Callable[[Split], Vector], x: Vector, mu: Scalar) -> Vector:
        def checked(x: Vector, found: Split) -> Vector:
            parts = jnp.stack([x, -found.first, -found.second, -mu * found.slope])
            miss = jnp.max(jnp.abs(jnp.sum(parts, 0)))
            size = jnp.max(jnp.abs(parts))
            return jnp.where(miss <= eps(x) ** 0.25 * size, read(found), jnp.nan)

        return self._each(checked, x, mu).reshape(jnp.shape(x))

    def slope(self, x: Vector, mu: Scalar) -> Vector:
        """The gradient of the envelope."""
        return self._vector(lambda found: found.slope, x, mu)

    def __call__(self, x: Vector) -> Value:
        def value(x: Vector, found: Split) -> Value:
            # Any two parts that add up to x give an upper bound, and so keep a gap a bound.
            a, b, _ = found
            bound = jnp.fmin(self.f(x - b) + self.g(b), self.f(a) + self.g(x - a))
            miss = jnp.max(jnp.abs(x - a - b))
            outside = indicator(miss, jnp.max(jnp.abs(a) + jnp.abs(b)))
            return jnp.where(bound < jnp.inf, bound, self.f(a) + self.g(b) + stop_gradient(outside))

        return jnp.sum(self._each(value, x, 0.0))

    def _value_at_prox(self, x: Vector, step: Scalar) -> Value:
        def value(x: Vector, found: Split) -> Value:
            values = jnp.stack([self.f(found.first), self.g(found.second)])
            return jnp.sum(jnp.where(jnp.isposinf(values), 0, values))

        return jnp.sum(self._each(value, x, step))

    def gradient(self, x: Vector) -> Vector:
        return self.slope(x, 0.0)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self._vector(lambda found: found.first + found.second, x, step)

    def conjugate(self) -> Sum:
        return Sum(self.f.conjugate(), self.g.conjugate())

    @property
    def smoothness(self) -> Scalar | None:
        return _harmonic(self.f.smoothness, self.g.smoothness)

    @property
    def strong_convexity(self) -> Scalar | None:
        both = self.f.strong_convexity, self.g.strong_convexity
        return None if any(each is None for each in both) else _harmonic(*both)
