"""A cheap forecast of float32's rounding error in the predictions, for use inside a solver's loop.

A prediction is the sum Σⱼ Kᵢⱼ cⱼ. With a small `lam` the coefficients are huge and the sum cancels,
so its error follows the size of its terms, and not its own. Since |Kᵢⱼ| ≤ √(Kᵢᵢ Kⱼⱼ), and each term
is rounded by up to eps / 2 of itself independently of the others, the typical error is

    noiseᵢ = eps / 2 · √Kᵢᵢ · ‖(√Kⱼⱼ cⱼ)ⱼ‖.

Nothing here decides whether a run is accepted: `Accuracy` does.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import Columns, eps, ratio, totals
from jaxkern._core.compilation import compiled
from jaxkern._core.loops import cond, largest_in_batch
from jaxkern.grams._operator import Operator

T = TypeVar("T")

# Noise below this share of the spread of y needs no remedy. A solver that stops on its gap may be
# off by a hundred times the noise, which is then still a third of the 1% that we promise.
_HARMLESS = 3e-5
# In roundings of the targets' mean. It keeps the noise that a fit is allowed, 0.17% of the spread,
# from falling below the rounding of the targets themselves.
_LEAST_SPREAD = 600
CLASS_SPREAD = 0.5  # That of labels 0 and 1, for scores of classes, whose targets are all zero.


class RoundingModel(NamedTuple):
    roots: Float[Array, "n #m"]  # Of the Gram's diagonal.
    spread: Float[Array, ""]  # From `spread_of`.
    harmless: Float[Array, ""]  # The noise that needs no remedy.

    @staticmethod
    def of(diagonal: Array, spread: Array) -> "RoundingModel":
        harmless = _HARMLESS * jnp.where(spread > 0, spread, CLASS_SPREAD)
        return RoundingModel(jnp.sqrt(jnp.abs(diagonal)), spread, harmless)

    def noise(self, coef: Columns) -> Float[Array, "n #m"]:
        """The typical error of each entry of a plain product with the Gram."""
        # The norm runs over all columns. Those that the Gram does not mix each take their share.
        separate = coef.shape[1] // self.roots.shape[1]
        (squares,) = totals((self.roots * coef) ** 2)
        return eps(coef) / 2 * self.roots * jnp.sqrt(squares / separate)


@compiled
def with_compensated_product(
    fn: Callable[[Operator, Columns], T], operator: Operator, model: RoundingModel, coef: Columns
) -> T:
    """`fn(operator, coef)`, by the slower products whose sums are exact, unless noise is harmless.

    That leaves only the rounding of the Gram's own entries, which is the same at every step. So the
    solver sees one fixed problem, on which it can converge.
    """
    compensated = operator.compensated()
    if compensated is operator:
        return fn(operator, coef)
    is_noisy = totals(maxima=[model.noise(coef)])[0] > model.harmless
    any_lane_is_noisy = largest_in_batch(is_noisy.astype(jnp.int32)) > 0
    return cond(any_lane_is_noisy, lambda: fn(compensated, coef), lambda: fn(operator, coef))


def spread_of(target: Columns, mass: Columns, classes: bool) -> Float[Array, ""]:
    """The size with which errors are compared: the standard deviation of the targets.

    A constant target has none, so its own size stands in. The result for classes is zero.
    """
    if classes:
        return jnp.zeros((), target.dtype)
    extremes = [jnp.where(mass > 0, x, -jnp.inf) for x in (target, -target)]
    total, first, high, low = totals(mass, mass * target, maxima=extremes)
    mean = ratio(first, total)
    # A second pass, since the mean square less the squared mean cancels for targets far from zero.
    variance = ratio(totals(mass * (target - mean) ** 2)[0], total)
    spread = jnp.maximum(jnp.sqrt(variance), _LEAST_SPREAD * eps(mean) * jnp.abs(mean))
    return jnp.where(high > -low, spread, jnp.abs(high))
