"""What a solver asks of a loss."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._arrays import Scalar
from jaxkern.convex import ConvexFunction
from jaxkern.convex._base import Value, Vector, Wrapper

Row = Float[Array, " m"]


class Pieces(NamedTuple):
    """A loss that is max over k of ⟨slopes[k], r⟩ + offsets[k].

    The residual r is a number, or else `slopes` is a row vector minus the identity.
    """

    slopes: Float[Array, "k m"]
    offsets: Float[Array, " k"]


class Loss(eqx.Module):
    """A convex function of the residual `_target(y) − prediction`, for each row of `y`."""

    @abc.abstractmethod
    def _row(self, y: Row) -> ConvexFunction: ...

    def _target(self, y: Float[Array, "n m"]) -> Float[Array, "n m"]:
        return y

    def _pieces(self, y: Row) -> Pieces | None:
        return None

    def _fill(self, y: Float[Array, "n m"]) -> Array:
        """A valid row of `y`, to stand in for unobserved and invalid entries."""
        return jnp.zeros_like(y[0])

    def _label_failure(self, y: Float[Array, "n m"], mask: Array | None) -> Int[Array, ""] | int:
        return 0

    def _check_shape(self, shape: tuple[int, ...], curves: bool) -> None:
        """Raise if `y` cannot have this shape."""

    def _valid(self) -> Bool[Array, ""]:
        return jnp.array(True)

    @property
    def _shift_invariant(self) -> bool:
        """Whether adding one number to all of a row's scores leaves the loss unchanged."""
        return False


class VectorLoss(Loss, Wrapper):
    """A loss that is itself a convex function: of the residual, or of the margin."""

    def __call__(self, x: Vector) -> Value:
        return self.function(x)

    def prox(self, x: Vector, step: Scalar = 1.0) -> Vector:
        return self.function.prox(x, step)

    def gradient(self, x: Vector) -> Vector:
        return self.function.gradient(x)

    def conjugate(self) -> ConvexFunction:
        return self.function.conjugate()

    def under(self, measure: Array) -> ConvexFunction:
        return self.function.under(measure)

    def _row(self, y: Row) -> ConvexFunction:
        return self.function

    def _valid(self) -> Bool[Array, ""]:
        return self.function._valid()

    @property
    def _quadratic(self) -> Scalar | None:
        return self.function._quadratic


class _OfResidual(VectorLoss):
    function: ConvexFunction


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, ConvexFunction):
        return _OfResidual(loss)
    raise TypeError(
        "`loss` must be an instance from `jk.losses`, such as `jk.losses.Square()`, or a "
        f"`jk.convex.ConvexFunction` of the residual; got {loss!r}."
    )
