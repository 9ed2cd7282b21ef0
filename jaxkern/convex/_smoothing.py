"""Infimal convolution with a square, and its conjugate: adding a square."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import optional_parameter, parameter
from jaxkern._numerics.arrays import Scalar
from jaxkern._results.parameters import DATA
from jaxkern.convex._base import ConvexFunction, Value, Vector, Wrapper, integral, numbers
from jaxkern.convex._calculus import Scale
from jaxkern.convex._elementwise import SquaredNorm
from jaxkern.convex._pairs import Convolution


class MoreauEnvelope(Wrapper):
    """min over u of f(u) + ‖x − u‖² / (2 mu). Its gradient is (x − prox(x, mu)) / mu."""

    function: ConvexFunction
    mu: Array = eqx.field(converter=parameter, default=1.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        rest = self.function._value_at_prox(numbers(x), self.mu)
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
    def _as_envelope(self) -> tuple[ConvexFunction, Array] | None:
        return (self.function, self.mu) if self._measure is None else None

    @property
    def strong_convexity(self) -> Scalar | None:
        modulus = self.function.strong_convexity
        return None if modulus is None else modulus / (1 + self.mu * modulus)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.function.has_valid_parameters() & jnp.all((self.mu > 0) & jnp.isfinite(self.mu))


def _parts(function: ConvexFunction) -> tuple[list[ConvexFunction], list[Any]]:
    """The function as a convolution of squares, given by their `mu`, and at most one other."""
    if not isinstance(function, ConvexFunction):
        raise TypeError(f"`InfConv` takes two of `ConvexFunction`; got {function!r}.")
    if function._quadratic is not None:
        return [], [1 / function._quadratic]
    if isinstance(function, InfConv) and function.mu is None:
        return [function.function], []
    envelope = function._as_envelope
    return ([function], []) if envelope is None else ([envelope[0]], [envelope[1]])


class InfConv(MoreauEnvelope):
    """The infimal convolution (f □ g)(x) = min over u of f(x − u) + g(u).

    Its conjugate is f* + g*, and `solve` takes it as a loss of the residual. If there is a square
    in it, as there is in Huber's function, it is smooth. Otherwise its `mu` is None.

    With `SquaredNorm()` as one of the two, all is in closed form. If both are sums over entries, or
    one is `Norm(2)`, a prox takes a search for one number. Any other pair takes an iteration of
    their proxes, and gives NaN if 6,000 steps do not suffice or the convolution is not proper.

    Examples:
        >>> tube = jk.convex.InfConv(jk.convex.Norm(1), jk.convex.Ball(jnp.inf, 0.5))
        >>> print(tube(jnp.array([0.2, -2.0])).round(2))
        1.5
    """

    mu: Array = eqx.field(converter=optional_parameter, default=None)

    def __init__(self, f: ConvexFunction, g: ConvexFunction) -> None:
        (of_f, squares_of_f), (of_g, squares_of_g) = _parts(f), _parts(g)
        others = of_f + of_g
        squares = squares_of_f + squares_of_g
        if not others:
            others, squares = [g], squares_of_f
        self.function = Convolution(*others) if len(others) == 2 else others[0]
        self.mu = parameter(sum(squares[1:], squares[0])) if squares else None  # pyright: ignore
        self._measure = None

    @property
    def _whole(self) -> Any:
        return self.function if self.mu is None else super()

    def __call__(self, x: Vector) -> Value:
        return self._whole.__call__(x)

    def gradient(self, x: Vector) -> Vector:
        return self._whole.gradient(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self._whole.prox(x, step)

    def conjugate(self) -> ConvexFunction:
        return self._whole.conjugate()

    def under(self, measure: Array) -> ConvexFunction:
        return self._whole.under(measure)

    @property
    def smoothness(self) -> Any:
        return self._whole.smoothness

    @property
    def strong_convexity(self) -> Scalar | None:
        return self._whole.strong_convexity

    @property
    def _as_envelope(self) -> tuple[ConvexFunction, Array] | None:
        return self._whole._as_envelope

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self._whole.has_valid_parameters()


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
    `BinaryEntropy()` turns `Relu()` into the softplus. Any other `omega` that is strongly convex
    gives an `InfConv`.

    Examples:
        >>> huber = jk.convex.smooth(jk.convex.Norm(1))
        >>> print(huber(jnp.array([3.0])))
        2.5
    """
    if omega._quadratic is not None:
        return MoreauEnvelope(function, mu * omega._quadratic)
    if type(omega._domain) is type(function.conjugate()):
        return Scale(omega, mu).conjugate()
    if omega.strong_convexity is None:
        raise ValueError(
            "`omega` must be strongly convex; or `SimplexEntropy()` for `Max()`, or "
            "`BinaryEntropy()` for `Relu()`."
        )
    return InfConv(function, Scale(omega, mu).conjugate())
