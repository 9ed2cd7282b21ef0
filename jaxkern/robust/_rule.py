"""From a vector of losses to the robust objective and the weights of the next fit."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkern._arrays import constant
from jaxkern._status import Status, declare
from jaxkern.robust._chi import Chi
from jaxkern.robust._equations import Root, Search, disperse, locate, standardise
from jaxkern.robust._rho import Rho
from jaxkern.robust._sample import Keep, kept, mean, median

Pivot = Literal["mean", "median"]

BAD_FUNCTION = declare(
    Status.INVALID_PARAMETER,
    60,
    "A parameter of `rho` or `chi` is invalid: need a finite c > 0, and `beta` between 0 and the "
    "limit of `chi.rise`.",
)

# The median of |Z² − 1| for a standard normal Z. Dividing by it turns the deviation of squared
# normal residuals into their variance.
_CHI_SQUARE_DEVIATION = 0.8263717


def centre(values: Array, pivot: Pivot, keep: Keep) -> Float[Array, ""]:
    if pivot == "median":
        return median(values, keep)
    # Rounding may put the mean of equal values beside them, which would give them a scale.
    average = mean(values, keep)
    fixed, values = constant((average, values))
    low, high = jnp.min(kept(values, keep, jnp.inf)), jnp.max(kept(values, keep, -jnp.inf))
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


class Rule(eqx.Module):
    """The choices of the paper's Algorithm 1."""

    rho: Rho
    chi: Chi
    pivot: Pivot = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_functions(self.rho, self.chi)
        if not isinstance(self.pivot, str) or self.pivot not in ("mean", "median"):
            raise ValueError(f'`pivot` must be "mean" or "median"; got {self.pivot!r}.')

    def valid(self) -> Bool[Array, ""]:
        return jnp.asarray(self.rho._valid() & self.chi._valid())

    def spread(self, losses: Array, keep: Keep) -> Spread:
        pivot = centre(losses, self.pivot, keep)
        root = disperse(losses - pivot, self.chi, keep)
        return Spread(pivot, root.value / (_CHI_SQUARE_DEVIATION * self.rho.knee), root.done)

    def objective(
        self,
        losses: Array,
        spread: Spread,
        keep: Keep,
        start: Array | None = None,
        search: Search = Search(),
    ) -> Root:
        """The location of the losses. At scale zero it is the pivot, as most of them are."""
        pivot, scale, done = spread
        positive = scale > 0
        start = jnp.where(positive, pivot if start is None else start, pivot)
        losses = jnp.where(positive, losses, jax.lax.stop_gradient(pivot))
        root = locate(losses, jnp.where(positive, scale, 1), self.rho, keep, start, search)
        return Root(jnp.where(positive, root.value, pivot), root.steps, root.done & done)

    def weights(self, losses: Array, spread: Spread, keep: Keep) -> Float[Array, " n"]:
        pivot, scale, _ = spread
        weights = self.rho.weight(standardise(losses - pivot, jnp.where(scale > 0, scale, 1)))
        return kept(jnp.where(scale > 0, weights, losses == pivot), keep)
