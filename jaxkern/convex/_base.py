"""The interface of a convex function."""

import abc
import importlib
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import Scalar, eps, positive_or_one
from jaxkern._results.parameters import DATA, Parametrised
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._graph import GraphPoint, Scales, graph_point

Vector = Float[Array, "..."]
Value = Float[Array, ""]

# Where a point of a domain is looked for, in this order.
LIKELY_POINTS = (0.0, *(s * 10.0**k for k in (0, -1, 1, -3, 2, 3, -6, 4, 6) for s in (1, -1)))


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
    def _as_envelope(self) -> "tuple[ConvexFunction, Array] | None":
        """f and mu, if the function is the Moreau envelope of f."""
        return None

    def _value_at_prox(self, x: Vector, step: Scalar) -> Value:
        value = self(self.prox(x, step))
        return jnp.where(jnp.isposinf(value), 0, value)  # A projection that rounding left outside.

    def __add__(self, other: "ConvexFunction") -> "ConvexFunction":
        if not isinstance(other, ConvexFunction):
            return NotImplemented
        return importlib.import_module("jaxkern.convex").Sum(self, other)  # It imports this module.

    @property
    def _domain(self) -> "ConvexFunction | None":
        """The indicator of the domain, if that is a set with no parameters."""
        return None

    @property
    def _is_smooth(self) -> bool:
        """Whether the gradient is continuous. It need not be Lipschitz."""
        return self.smoothness is not None

    @property
    def _is_solved(self) -> bool:
        """Whether the prox and the conjugate are found from the formula, by `_graph_point`."""
        return False

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        """The point of `_graph.py`, whose search begins at `guess`."""
        raise NotImplementedError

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


def solved_prox(function: ConvexFunction, x: Vector, step: Scalar) -> Vector:
    x = numbers(x)
    step = jnp.asarray(step, x.dtype)
    return function._graph_point(x / step, 1 / step, x).point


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


class SolvedConjugate(_Conjugate):
    """Of a function that has a `_graph_point`. As its step vanishes, that point has the slope x."""

    def _nearest(self, x: Vector) -> GraphPoint:
        x = numbers(x)
        # Under a still smaller step, an x that is one rounding beyond the steepest slope would send
        # the point so far out that x · u − f(u) had no digit left.
        step = stop_gradient(eps(x) / 16 * (jnp.max(jnp.abs(x)) + eps(x)))
        return self.function._graph_point(x, step, 0 * x)

    def __call__(self, x: Vector) -> Value:
        x = numbers(x)
        slope, point = self._nearest(x)
        # A slope that the function never reaches is outside the conjugate's domain.
        miss = jnp.abs(slope - x) / (jnp.max(jnp.abs(x)) + eps(x) ** 0.5)
        outside = jnp.where(miss <= eps(x) ** 0.5, 0, jnp.inf).astype(x.dtype)
        return jnp.sum(x * point + outside) - self.function(point)

    def entries(self, x: Vector) -> Vector:
        return jax.vmap(self)(x.reshape(-1, 1)).reshape(x.shape)

    def gradient(self, x: Vector) -> Vector:
        return self._nearest(x).point

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        return self.function._graph_point(x, jnp.asarray(step, x.dtype), 0 * x).slope

    def under(self, measure: Array) -> ConvexFunction:
        function: Any = self
        return (_Integral if self.elementwise else _Isometric)(function, measure)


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

    @property
    def _is_smooth(self) -> bool:
        return self.smoothness is not None or self.function._is_smooth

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

    @property
    def _is_solved(self) -> bool:
        return self.function._is_solved

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        root = jnp.sqrt(self.measure)
        slope, point = self.function._graph_point(root * x, step, root * guess)
        return GraphPoint(slope / root, point / root)


class Elementwise(ConvexFunction):
    """A sum over entries, and an integral on curves.

    A subclass writes `entries`, which may have kinks and be infinite outside a domain. Unless it
    writes `prox` too, that and the conjugate are found by a search.
    """

    @abc.abstractmethod
    def entries(self, x: Vector) -> Vector:
        """The terms of the sum."""

    def __call__(self, x: Vector) -> Value:
        return jnp.sum(self.entries(numbers(x)))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return solved_prox(self, x, step)

    def conjugate(self) -> ConvexFunction:
        return SolvedConjugate(self) if self._is_solved else _Conjugate(self)

    @property
    def _is_solved(self) -> bool:
        return type(self).prox is Elementwise.prox

    def _graph_point(self, x: Vector, step: Array, guess: Vector) -> GraphPoint:
        points = jnp.stack([guess, *(jnp.full_like(guess, p) for p in LIKELY_POINTS)])
        values, slopes = jax.vmap(lambda u: (self.entries(u), self.gradient(u)))(points)
        first = jnp.argmax(jnp.isfinite(values) & ~jnp.isinf(slopes), 0)
        start = jnp.take_along_axis(points, first[None], 0)[0]
        # Nothing says what the formula adds to its argument, but most numbers in one are near 1.
        size = jnp.minimum(positive_or_one(jnp.abs(x / step)), 1)
        slope = jnp.max(jnp.where(jnp.isfinite(slopes[1:4]), jnp.abs(slopes[1:4]), 0), 0)
        return graph_point(self, x, step, start, Scales(size, slope))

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
        return _Conjugate(self) if type(conjugate) is _Conjugate else conjugate.under(self.measure)

    @property
    def _quadratic(self) -> Scalar | None:
        return self.function._quadratic
