"""Piecewise-linear functions of each entry, given by their slopes and kinks."""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkern._inputs.checks import parameter
from jaxkern._numerics.arrays import Scalar
from jaxkern._numerics.reductions import every
from jaxkern.convex._base import ConvexFunction, Elementwise, Vector, indicator, numbers
from jaxkern.convex._elementwise import clip


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


class PiecewiseLinear(Elementwise):
    """Σ f(x), where f has `slopes[k]` between `kinks[k − 1]` and `kinks[k]`, and a minimum of zero.

    Both lists are in increasing order, and there is one more slope than kinks. The first slope is
    at most zero and the last at least zero, so that there is a minimum. As a loss it runs under
    every solver of piecewise-linear losses.

    Examples:
        >>> tube = jk.convex.PiecewiseLinear(slopes=[-1, 0, 3], kinks=[-0.5, 0.5])
        >>> print(tube(jnp.array([-1.5, 0.2, 1.5])))
        4.0
    """

    slopes: tuple[Array, ...]
    kinks: tuple[Array, ...]

    def __init__(self, slopes: Sequence[Any] | Array, kinks: Sequence[Any] | Array) -> None:
        if not len(kinks) or len(slopes) != len(kinks) + 1:
            raise ValueError(
                "`slopes` must have one more entry than `kinks`, which needs at least one; got "
                f"{len(slopes)} and {len(kinks)}."
            )
        self.slopes = tuple(map(parameter, slopes))
        self.kinks = tuple(map(parameter, kinks))

    def entries(self, x: Vector) -> Vector:
        # Each kink's jump in slope is split at zero. The part above zero rises to the right of the
        # kink, and the part below to its left. No term is negative, so nothing cancels.
        def term(left: Array, kink: Array, right: Array) -> Array:
            middle = clip(0 * left, left, right)
            return jnp.where(x > kink, right - middle, left - middle) * (x - kink)

        return _sum(itertools.starmap(term, corners(self)))

    def gradient(self, x: Vector) -> Vector:
        x = numbers(x)
        slope = self.slopes[0] + 0 * x
        for left, kink, right in corners(self):
            on_kink = clip(0 * x, jnp.minimum(left, slope), right)  # The least of its subgradients.
            slope = jnp.where(x > kink, right, jnp.where(x == kink, on_kink, slope))
        return slope

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        # The answer is x − step · slope on a piece, and rests on a kink in between.
        x = numbers(x)
        point = x - step * self.slopes[0]
        for _, kink, right in corners(self):
            beyond = x - step * right
            point = jnp.where(point < kink, point, jnp.where(beyond > kink, beyond, kink))
        return point

    def conjugate(self) -> ConvexFunction:
        return _Conjugate(self)

    def as_piecewise_linear(self) -> "PiecewiseLinear":
        return self

    def linear_piece(self, slope: Array) -> tuple[Array, Array, Array]:
        infinity = jnp.full_like(slope, jnp.inf)
        piece = self.slopes[0] + 0 * slope, -infinity, self.kinks[0] + 0 * slope
        for (left, kink, right), end in zip(
            corners(self), (*self.kinks[1:], infinity), strict=True
        ):
            is_straight = left == right  # Then the piece goes on through this kink.
            beyond = (slope > (left + right) / 2) & ~is_straight
            piece = (
                jnp.where(beyond, right, piece[0]),
                jnp.where(beyond, kink, piece[1]),
                jnp.where(beyond | (is_straight & (piece[0] == left)), end, piece[2]),
            )
        return piece

    def has_valid_parameters(self) -> Bool[Array, ""]:
        pairs = *itertools.pairwise(self.slopes), *itertools.pairwise(self.kinks)
        has_minimum = self.slopes[0] <= 0, self.slopes[-1] >= 0
        return super().has_valid_parameters() & every([*(a <= b for a, b in pairs), *has_minimum])


def corners(function: PiecewiseLinear) -> Iterator[tuple[Array, Array, Array]]:
    """For each kink: the slope to its left, its position, and the slope to its right."""
    return zip(function.slopes, function.kinks, function.slopes[1:], strict=False)


def conjugate_inside(function: PiecewiseLinear, x: Vector) -> Vector:
    """The conjugate at each entry of `x`, which must lie between the extreme slopes.

    Conjugation swaps slopes and kinks: between two slopes of the function, the conjugate's slope is
    the kink that parts them. The conjugate is zero at zero, since that is the function's minimum.
    """
    return _sum(
        kink * (clip(x, left, right) - clip(0 * left, left, right))
        for left, kink, right in corners(function)
    )


class _Conjugate(Elementwise):
    function: PiecewiseLinear

    def entries(self, x: Vector) -> Vector:
        low = self.function.slopes[0]
        high = self.function.slopes[-1]
        outside = indicator(jnp.maximum(low - x, x - high), high - low)
        return conjugate_inside(self.function, x) + outside

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        # The answer is x − step · kink between two slopes, and rests exactly on a slope otherwise.
        x = numbers(x)
        point = self.function.slopes[0] + 0 * x
        for left, kink, right in corners(self.function):
            between = x - step * kink
            point = jnp.where(between > left, clip(between, left, right), point)
        return point

    def conjugate(self) -> ConvexFunction:
        return self.function

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.function.has_valid_parameters()
