"""The result of `solve`."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._arrays import as_float, mm
from jaxkern._status import Outcome
from jaxkern.grams._base import Features
from jaxkern.grams._tensor import TensorCross, tensor_predict
from jaxkern.solvers._driver import Iterate


class Solution(Outcome):
    """A certified solution. All its floating arrays but `gap` and `history` are differentiable.

    Attributes:
        dual: Shaped like `y`: a subgradient of the loss at the residual, and zero where masked.
        coef: The dual times the normalised weights and measure, over `lam`. With a plain Gram
            the predictions are `cross_gram @ coef + intercept`.
        fitted: The predictions on the training rows, intercept included.
        intercept: Shaped like a row of `y`; zero if none was asked for.
        primal: The weights of the features, if the Gram has explicit ones; else None.
        objective: The primal value.
        gap: The primal minus the dual value: a bound on how far `objective` is from optimal.
        steps: The number of solver steps.
        history: The gap at the start and after each step, padded with NaN; None if not asked for.
    """

    dual: Float[Array, "n ..."]
    coef: Float[Array, "n ..."]
    fitted: Float[Array, "n ..."]
    intercept: Float[Array, "..."]
    primal: Float[Array, "d ..."] | None
    objective: Float[Array, ""]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " length"] | None
    _readout: Float[Array, "n m"] | None = eqx.field(repr=False)  # coef times the output Gram.
    _resume: Iterate = eqx.field(repr=False)
    _ridge: bool = eqx.field(static=True, repr=False)

    def predict(self, cross_gram: Any) -> Float[Array, "new ..."]:
        """Predictions at new points, from their (n_new, n) Gram with the training points.

        After a solve on `Features`, `Features(phi_new)` serves too, and with a regularizer it is
        the only way. After a solve on a `Tensor`, pass `gram.cross(x_new)`.
        """
        require_single(self)
        if isinstance(cross_gram, TensorCross):
            coef = self.coef.reshape(len(self.coef), -1)
            values = tensor_predict(cross_gram.kernel, cross_gram.x, coef, cross_gram.new)
            return values.reshape(-1, *self.coef.shape[1:]) + self.intercept
        if isinstance(cross_gram, Features) or not self._ridge:
            if self.primal is None:
                raise ValueError(
                    "This solution has no explicit weights. Pass the cross Gram, or for a tensor "
                    "kernel `gram.cross(x_new)`."
                )
            phi = cross_gram.phi if isinstance(cross_gram, Features) else cross_gram
            return _apply(phi, self.primal, "the features of the new points") + self.intercept
        readout = self.coef if self._readout is None else self._readout
        remedy = "`kernel(x_new, x)`" + ("" if self.primal is None else " or `Features(phi_new)`")
        return _apply(cross_gram, readout, remedy) + self.intercept


def require_single(result: Outcome) -> None:
    if jnp.ndim(result._cause):
        raise ValueError(
            f"This is a batch of results, of shape {result._cause.shape}. Use it under `jax.vmap`, "
            "or pick one with `jax.tree.map(lambda a: a[i], result)`."
        )


def _apply(matrix: Any, weights: Array, remedy: str) -> Array:
    matrix = as_float(matrix, "cross_gram")
    if matrix.ndim == 0 or matrix.shape[-1] != len(weights):
        raise ValueError(
            f"`cross_gram` must have shape (n_new, {len(weights)}); got {matrix.shape}. Pass "
            f"{remedy}."
        )
    return mm(matrix, weights)
