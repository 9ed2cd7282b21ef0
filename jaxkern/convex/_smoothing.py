"""Infimal convolution with a square, and its conjugate: adding a square."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._core.arrays import Scalar
from jaxkern._core.checks import optional_parameter, parameter
from jaxkern._core.parameters import DATA
from jaxkern.convex._base import ConvexFunction, Value, Vector, Wrapper, integral, numbers
from jaxkern.convex._calculus import Scale
from jaxkern.convex._elementwise import SquaredNorm


class MoreauEnvelope(Wrapper):
    """min over u of f(u) + ‖x − u‖² / (2 mu). Its gradient is (x − prox(x, mu)) / mu."""

    function: ConvexFunction
    mu: Array = eqx.field(converter=parameter, default=1.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        rest = self.function(self.function.prox(numbers(x), self.mu))
        rest = jnp.where(jnp.isposinf(rest), 0, rest)  # A projection that rounding left outside.
        return self.mu / 2 * integral(self.gradient(x) ** 2, self._measure) + rest

    def gradient(self, x: Vector) -> Vector:
        # Through the conjugate, since x − prox(x) cancels for a large outlier.
        return self.function.conjugate().prox(numbers(x) / self.mu, 1 / self.mu)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        total = self.mu + step
        return (self.mu * x + step * self.function.prox(x, total)) / total

    def conjugate(self) -> ConvexFunction:
        return AddSquare(self.function.conjugate(), self.mu, self._measure)

    def under(self, measure: Array) -> ConvexFunction:
        return MoreauEnvelope(self.function.under(measure), self.mu, measure)

    @property
    def smoothness(self) -> Scalar:
        return 1 / self.mu

    @property
    def strong_convexity(self) -> Scalar | None:
        modulus = self.function.strong_convexity
        return None if modulus is None else modulus / (1 + self.mu * modulus)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.function.has_valid_parameters() & jnp.all((self.mu > 0) & jnp.isfinite(self.mu))


class InfConv(MoreauEnvelope):
    """The infimal convolution (f □ g)(x) = min over u of f(x − u) + g(u).

    One of the two must be `SquaredNorm()`, possibly scaled: that is the case with a closed-form
    prox. The result is smooth, and `solve` takes it as a loss of the residual.
    """

    def __init__(self, f: ConvexFunction, g: ConvexFunction) -> None:
        curvature, other = (g._quadratic, f) if f._quadratic is None else (f._quadratic, g)
        if curvature is None:
            raise ValueError(
                "One argument of `InfConv` must be `SquaredNorm()`, or a `Scale` of it."
            )
        self.function = other
        self.mu = parameter(1 / curvature)
        self._measure = None


class AddSquare(Wrapper):
    """f(x) + mu ‖x‖² / 2. Its conjugate is the Moreau envelope of f's conjugate."""

    function: ConvexFunction
    mu: Array = eqx.field(converter=parameter, default=1.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        return self.function(x) + self.mu / 2 * integral(numbers(x) ** 2, self._measure)

    def gradient(self, x: Vector) -> Vector:
        return self.function.gradient(x) + self.mu * numbers(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        shrink = 1 / (1 + step * self.mu)
        return self.function.prox(shrink * numbers(x), shrink * step)

    def conjugate(self) -> ConvexFunction:
        return MoreauEnvelope(self.function.conjugate(), self.mu, self._measure)

    def under(self, measure: Array) -> ConvexFunction:
        return AddSquare(self.function.under(measure), self.mu, measure)

    @property
    def smoothness(self) -> Scalar | None:
        constant = self.function.smoothness
        return None if constant is None else constant + self.mu

    @property
    def strong_convexity(self) -> Scalar:
        modulus = self.function.strong_convexity
        return self.mu if modulus is None else modulus + self.mu

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.conjugate().has_valid_parameters()


def smooth(
    function: ConvexFunction, mu: Scalar = 1.0, omega: ConvexFunction = SquaredNorm()
) -> ConvexFunction:
    """Dual smoothing: the conjugate of f* + mu · omega.

    With the default `omega` this is the Moreau envelope: Huber's function from `Norm(1)`, the
    smoothed ReLU from `Relu()`. An entropy applies to the function whose conjugate is the
    indicator of its domain: `SimplexEntropy()` turns `Max()` into log-sum-exp, and
    `BinaryEntropy()` turns `Relu()` into the softplus.

    Examples:
        >>> huber = jk.convex.smooth(jk.convex.Norm(1))
        >>> print(huber(jnp.array([3.0])))
        2.5
    """
    if omega._quadratic is not None:
        return MoreauEnvelope(function, mu * omega._quadratic)
    if type(omega._domain) is not type(function.conjugate()):
        raise ValueError(
            "`omega` must be `SquaredNorm()`, `SimplexEntropy()` for `Max()`, or "
            "`BinaryEntropy()` for `Relu()`."
        )
    return Scale(omega, mu).conjugate()
