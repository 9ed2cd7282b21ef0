"""How much float32's rounding shows in the predictions of a problem."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import Columns, eps, ratio, totals
from jaxkern._core.compilation import compiled
from jaxkern._core.loops import cond, largest_in_batch
from jaxkern.grams._operator import Operator

T = TypeVar("T")

# As a share of the spread of y. A solver may stop with an error of a hundred times the rounding.
_HARMLESS = 3e-5


class RoundingModel(NamedTuple):
    roots: Float[Array, "n #m"]  # Of the Gram's diagonal.
    spread: Float[Array, ""]  # Of the targets.
    harmless: Float[Array, ""]  # The rounding that needs no care.

    @staticmethod
    def of(diagonal: Array, spread: Array) -> "RoundingModel":
        harmless = _HARMLESS * jnp.where(spread > 0, spread, 0.5)
        return RoundingModel(jnp.sqrt(jnp.abs(diagonal)), spread, harmless)

    def noise(self, coef: Columns) -> Float[Array, "n #m"]:
        """The typical error of a plain product with the Gram: a cheap `Operator.rounding`."""
        apart = coef.shape[1] // self.roots.shape[1]  # Columns that the Gram does not mix.
        return eps(coef) / 2 / apart**0.5 * self.roots * jnp.linalg.norm(self.roots * coef)


@compiled
def with_compensated_product(
    fn: Callable[[Operator, Columns], T], gram: Operator, grain: RoundingModel, coef: Columns
) -> T:
    """`fn(gram, coef)`, by precise products unless rounding is harmless."""
    careful = gram.compensated()
    if careful is gram:
        return fn(gram, coef)
    felt = largest_in_batch((jnp.max(grain.noise(coef)) > grain.harmless).astype(jnp.int32)) > 0
    return cond(felt, lambda: fn(careful, coef), lambda: fn(gram, coef))


def spread_of(target: Columns, mass: Columns, classes: bool) -> Float[Array, ""]:
    """The standard deviation. A constant target has only a size, and that of classes is zero."""
    if classes:
        return jnp.zeros((), target.dtype)
    extremes = [jnp.where(mass > 0, x, -jnp.inf) for x in (target, -target)]
    total, first, second, high, low = totals(mass, mass * target, mass * target**2, maxima=extremes)
    size = ratio(second, total)
    spread = jnp.sqrt(jnp.maximum(size - ratio(first, total) ** 2, 4 * eps(size) * size))
    return jnp.where(high > -low, spread, jnp.abs(high))
