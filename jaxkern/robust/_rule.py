"""From a vector of losses to the robust objective and the weights of the next fit."""

from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import one_of
from jaxkern._numerics.averages import Counts, kept, mean, median
from jaxkern._numerics.roots import Root
from jaxkern._runtime.trees import stop_gradient
from jaxkern.robust._chi import Chi
from jaxkern.robust._equations import RootFinder, disperse, locate, standardise
from jaxkern.robust._rho import Rho

Pivot = Literal["mean", "median"]


# The median of |Z² − 1| for a standard normal Z. Dividing by it turns the deviation of squared
# normal residuals into their variance.
_CHI_SQUARE_DEVIATION = 0.8263717


def centre(values: Array, pivot: Pivot, counts: Counts) -> Float[Array, ""]:
    if pivot == "median":
        return median(values, counts)
    # Rounding may put the mean of equal values beside them, which would give them a scale.
    average = mean(values, counts)
    fixed, values = stop_gradient((average, values))
    low = jnp.min(kept(values, counts, jnp.inf))
    high = jnp.max(kept(values, counts, -jnp.inf))
    return average + (jnp.clip(fixed, low, high) - fixed)


def require_functions(rho: Rho | None = None, chi: Chi | None = None) -> None:
    if rho is not None and not isinstance(rho, Rho):
        raise TypeError(f"`rho` must be an object such as `robust.Gudermannian()`; got {rho!r}.")
    if chi is not None and not isinstance(chi, Chi):
        raise TypeError(f"`chi` must be an object such as `robust.Sign()`; got {chi!r}.")


class Spread(NamedTuple):
    pivot: Float[Array, ""]
    scale: Float[Array, ""]
    done: Bool[Array, ""]


class Reweighting(eqx.Module):
    """The choices of the paper's Algorithm 1."""

    rho: Rho
    chi: Chi
    pivot: Pivot = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_functions(self.rho, self.chi)
        one_of(self.pivot, "pivot", get_args(Pivot))

    def valid(self) -> Bool[Array, ""]:
        return jnp.asarray(self.rho.has_valid_parameters() & self.chi.has_valid_parameters())

    def spread(self, losses: Array, counts: Counts) -> Spread:
        pivot = centre(losses, self.pivot, counts)
        root = disperse(losses - pivot, self.chi, counts)
        return Spread(pivot, root.value / (_CHI_SQUARE_DEVIATION * self.rho.knee), root.done)

    def objective(
        self,
        losses: Array,
        spread: Spread,
        counts: Counts,
        start: Array | None = None,
        search: RootFinder = RootFinder(),
    ) -> Root:
        """The location of the losses. At scale zero it is the pivot, as most of them are."""
        pivot, scale, done = spread
        positive = scale > 0
        start = jnp.where(positive, pivot if start is None else start, pivot)
        losses = jnp.where(positive, losses, jax.lax.stop_gradient(pivot))
        root = locate(losses, jnp.where(positive, scale, 1), self.rho, counts, start, search)
        return Root(jnp.where(positive, root.value, pivot), root.steps, root.done & done)

    def weights(self, losses: Array, spread: Spread, counts: Counts) -> Float[Array, " n"]:
        pivot, scale, _ = spread
        weights = self.rho.weight(standardise(losses - pivot, jnp.where(scale > 0, scale, 1)))
        return kept(jnp.where(scale > 0, weights, losses == pivot), counts)
