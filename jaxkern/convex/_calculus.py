"""Rules that make a convex function from others, and carry the conjugate and prox along."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import optional_parameter, parameter
from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._numerics.lapack import inverse
from jaxkern._numerics.products import mm
from jaxkern._results.parameters import DATA
from jaxkern._runtime.attach import attach, tangent_of
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.loops import fori_loop
from jaxkern._runtime.trees import stop_gradient
from jaxkern.convex._base import ConvexFunction, Value, Vector, Wrapper, integral, numbers


def _times(constant: Scalar | None, factor: Scalar) -> Scalar | None:
    return None if constant is None else constant * factor


class Scale(Wrapper):
    """factor · f(inner · x), for a positive `factor` and a non-zero number `inner`."""

    function: ConvexFunction
    factor: Array = eqx.field(converter=parameter)
    inner: Array = eqx.field(converter=parameter, default=1.0)

    def __call__(self, x: Vector) -> Value:
        return self.factor * self.function(self.inner * numbers(x))

    def gradient(self, x: Vector) -> Vector:
        return self.factor * self.inner * self.function.gradient(self.inner * numbers(x))

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(self.inner * numbers(x), step * self._gain) / self.inner

    def conjugate(self) -> ConvexFunction:
        return Scale(self.function.conjugate(), self.factor, 1 / (self.factor * self.inner))

    def under(self, measure: Array) -> ConvexFunction:
        return Scale(self.function.under(measure), self.factor, self.inner)

    @property
    def _gain(self) -> Array:
        return self.factor * self.inner**2

    @property
    def smoothness(self) -> Scalar | None:
        return _times(self.function.smoothness, self._gain)

    @property
    def strong_convexity(self) -> Scalar | None:
        return _times(self.function.strong_convexity, self._gain)

    @property
    def _quadratic(self) -> Scalar | None:
        return _times(self.function._quadratic, self._gain)

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.function.has_valid_parameters() & jnp.all(
            (self._gain > 0) & jnp.isfinite(self._gain)
        )


class Translate(Wrapper):
    """f(x − shift) + offset."""

    function: ConvexFunction
    shift: Array = eqx.field(converter=parameter)
    offset: Array = eqx.field(converter=parameter, default=0.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        return self.function(numbers(x) - self.shift) + self.offset

    def gradient(self, x: Vector) -> Vector:
        return self.function.gradient(numbers(x) - self.shift)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.shift + self.function.prox(numbers(x) - self.shift, step)

    def conjugate(self) -> ConvexFunction:
        return AddAffine(self.function.conjugate(), self.shift, -self.offset, self._measure)

    def under(self, measure: Array) -> ConvexFunction:
        return Translate(self.function.under(measure), self.shift, self.offset, measure)

    @property
    def elementwise(self) -> bool:
        return False  # The offset belongs to the whole vector.


class AddAffine(Wrapper):
    """f(x) + ⟨slope, x⟩ + offset."""

    function: ConvexFunction
    slope: Array = eqx.field(converter=parameter)
    offset: Array = eqx.field(converter=parameter, default=0.0)
    _measure: Array | None = eqx.field(
        metadata=DATA, converter=optional_parameter, default=None, repr=False
    )

    def __call__(self, x: Vector) -> Value:
        return self.function(x) + integral(self.slope * numbers(x), self._measure) + self.offset

    def gradient(self, x: Vector) -> Vector:
        return self.function.gradient(x) + self.slope

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(numbers(x) - step * self.slope, step)

    def conjugate(self) -> ConvexFunction:
        return Translate(self.function.conjugate(), self.slope, -self.offset, self._measure)

    def under(self, measure: Array) -> ConvexFunction:
        return AddAffine(self.function.under(measure), self.slope, self.offset, measure)

    @property
    def elementwise(self) -> bool:
        return False  # The offset belongs to the whole vector.


def _forward_backward(args: tuple, v: Vector) -> Vector:
    """A step towards the prox of a composition, in the variable v = matrix @ u."""
    function, x, step, backward, rate = args
    return function.prox(v - rate * mm(mm(backward, v) - x, backward), rate * step)


def _fixed_point_tangent(args: tuple, v: Vector, tangents: tuple) -> Vector:
    jacobian = jax.jacfwd(lambda v: v - _forward_backward(args, v))(v)
    return mm(inverse(jacobian), tangent_of(lambda a: _forward_backward(a, v), args, tangents))


class Compose(Wrapper):
    """f(matrix @ x) for an invertible matrix.

    The prox has no closed form. It is found by accelerated iteration, in a number of steps
    proportional to the matrix's condition number, and is NaN if 100,000 do not suffice.
    """

    function: ConvexFunction
    matrix: Float[Array, "m m"] = eqx.field(converter=parameter)

    def __check_init__(self) -> None:
        if self.matrix.ndim != 2 or self.matrix.shape[0] != self.matrix.shape[1]:
            raise ValueError(f"`matrix` must be square; got shape {self.matrix.shape}.")

    def __call__(self, x: Vector) -> Value:
        return self.function(mm(self.matrix, numbers(x)))

    def gradient(self, x: Vector) -> Vector:
        return mm(self.function.gradient(mm(self.matrix, numbers(x))), self.matrix)

    def conjugate(self) -> ConvexFunction:
        return Compose(self.function.conjugate(), inverse(self.matrix).T)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        x = numbers(x)
        backward = inverse(self.matrix)
        singular = lane_by_lane(jnp.linalg.svdvals, stop_gradient(backward))
        rate = 1 / singular[0] ** 2
        condition = singular[0] / singular[-1]
        momentum = (condition - 1) / (condition + 1)
        needed = (-2 * jnp.log(eps(x)) * condition).astype(jnp.int32)

        args = self.function, x, jnp.asarray(step), backward, rate
        fixed = stop_gradient(args)

        def advance(_: Array, pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            return _forward_backward(fixed, pair[0] + momentum * (pair[0] - pair[1])), pair[0]

        start = stop_gradient(mm(self.matrix, x))
        v = fori_loop(jnp.minimum(needed, 100_000), advance, (start, start))[0]
        return jnp.where(
            needed <= 100_000, mm(backward, attach(v, args, _fixed_point_tangent)), jnp.nan
        )

    @property
    def smoothness(self) -> Scalar | None:
        return _times(self.function.smoothness, jnp.linalg.norm(self.matrix, 2) ** 2)

    @property
    def strong_convexity(self) -> Scalar | None:
        return _times(self.function.strong_convexity, jnp.linalg.norm(self.matrix, -2) ** 2)


class SeparableSum(ConvexFunction):
    """Σ fᵢ(xᵢ), where x is cut into consecutive blocks xᵢ of the given `sizes`."""

    functions: tuple[ConvexFunction, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, functions: Sequence[ConvexFunction], sizes: Sequence[int]) -> None:
        if len(functions) != len(sizes):
            raise ValueError("`functions` and `sizes` must have the same length.")
        self.functions = tuple(functions)
        self.sizes = tuple(sizes)

    def _blocks(self, x: Vector) -> list[tuple[ConvexFunction, Vector]]:
        x = numbers(x)
        if x.shape != (sum(self.sizes),):
            raise ValueError(f"`sizes` add up to {sum(self.sizes)}, but x has shape {x.shape}.")
        parts = jnp.split(x, list(itertools.accumulate(self.sizes))[:-1])
        return list(zip(self.functions, parts, strict=True))

    def __call__(self, x: Vector) -> Value:
        return jnp.sum(jnp.stack([f(part) for f, part in self._blocks(x)]))

    def gradient(self, x: Vector) -> Vector:
        return jnp.concatenate([f.gradient(part) for f, part in self._blocks(x)])

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return jnp.concatenate([f.prox(part, step) for f, part in self._blocks(x)])

    def conjugate(self) -> ConvexFunction:
        return SeparableSum([f.conjugate() for f in self.functions], self.sizes)

    def under(self, measure: Array) -> ConvexFunction:
        return SeparableSum([f.under(part) for f, part in self._blocks(measure)], self.sizes)

    @property
    def smoothness(self) -> Scalar | None:
        known = [f.smoothness for f in self.functions]
        return None if any(c is None for c in known) else jnp.max(jnp.array(known))

    @property
    def strong_convexity(self) -> Scalar | None:
        known = [f.strong_convexity for f in self.functions]
        return None if any(c is None for c in known) else jnp.min(jnp.array(known))

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return jnp.all(jnp.stack([f.has_valid_parameters() for f in self.functions]))


def support(indicator: ConvexFunction) -> ConvexFunction:
    """The support function of a set, from the set's indicator: `Box`, `Ball` or `Simplex`.

    Examples:
        >>> print(jk.convex.support(jk.convex.Ball(2))(jnp.array([3.0, 4.0])))
        5.0
    """
    return indicator.conjugate()


def bregman(function: ConvexFunction, u: Vector, v: Vector) -> Value:
    """The Bregman divergence f(u) − f(v) − ⟨∇f(v), u − v⟩.

    Examples:
        >>> print(jk.convex.bregman(jk.convex.SquaredNorm(), jnp.array([3.0]), jnp.array([1.0])))
        2.0
    """
    u = numbers(u)
    v = numbers(v)
    return function(u) - function(v) - jnp.sum(function.gradient(v) * (u - v))
