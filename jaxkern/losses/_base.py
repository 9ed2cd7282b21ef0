"""What a solver asks of a loss."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._core.arrays import Columns, Scalar, all_finite
from jaxkern._core.parameters import Parametrised
from jaxkern.convex import ConvexFunction
from jaxkern.convex._base import Value, Vector, Wrapper

Row = Float[Array, " m"]


class Pieces(NamedTuple):
    """A loss that is max over k of ⟨slopes[k], r⟩ + offsets[k].

    The residual r is a number, or else `slopes` is a row vector minus the identity.
    """

    slopes: Float[Array, "k m"]
    offsets: Float[Array, " k"]


class Loss(Parametrised):
    """For each row of `y`, a convex function of the residual `target(y) − prediction`.

    A subclass writes `term`. A loss that depends on `y` only through `y − prediction` needs no
    subclass: pass the `jk.convex.ConvexFunction` itself.
    """

    @abc.abstractmethod
    def term(self, y: Row) -> ConvexFunction:
        """The function for the row `y`. If it is `elementwise`, `y` may be a single entry."""

    def target(self, y: Columns) -> Columns:
        """What the predictions are subtracted from."""
        return y

    def placeholder(self, y: Columns) -> Row:
        """A valid row of `y`, to stand in for unobserved and invalid entries."""
        return jnp.zeros_like(y[0])

    def check_shape(self, shape: tuple[int, ...], curves: bool) -> None:
        """Raise `ValueError` if `y` cannot have this shape, or be curves."""

    @property
    def shift_invariant(self) -> bool:
        """Whether adding one number to all of a row's scores leaves the loss unchanged."""
        return False

    def _pieces(self, y: Row) -> Pieces | None:
        return None

    def _box(self, y: Array) -> tuple[Array, Array, Scalar]:
        """For a loss of one number that has `_pieces`: its extreme slopes, and its tube's width."""
        raise NotImplementedError

    def _vertex(self, y: Columns, dual: Columns) -> tuple[Array, Array, Array] | None:
        """For a sum over entries: the slope and the ends of the linear piece nearest `dual`."""
        return None

    def _canonical(self, y: Columns) -> "Loss":
        """The same loss in a form that others have too, so that they share compiled programs."""
        return self

    def _label_cause(self, y: Columns, mask: Array | None) -> Int[Array, ""] | int:
        return 0

    def _valid(self) -> Bool[Array, ""]:
        return all_finite(self)

    @property
    def _numbers(self) -> dict[str, Array]:
        """The parameters that are known to be single numbers, so that a vector means a grid."""
        return {}

    @property
    def _dual_is_a_difference(self) -> bool:
        """Whether the dual is a label less a probability, and so is rounded like them."""
        return self.shift_invariant

    @property
    def _has_classes(self) -> bool:
        """Whether the rows of `y` are probabilities of classes."""
        return False

    @property
    def _suits_splitting(self) -> bool:
        """Not if Newton's method takes one step, or if the prox is itself an iteration."""
        return not self._is_square

    @property
    def _is_square(self) -> bool:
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

    def term(self, y: Row) -> ConvexFunction:
        return self.function

    def _valid(self) -> Bool[Array, ""]:
        return self.function._valid()

    @property
    def _quadratic(self) -> Scalar | None:
        return self.function._quadratic

    @property
    def _numbers(self) -> dict[str, Array]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if eqx.is_array(value)}


class _OfResidual(VectorLoss):
    function: ConvexFunction

    @property
    def _numbers(self) -> dict[str, Array]:
        return {}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, ConvexFunction):
        return _OfResidual(loss)
    raise TypeError(
        "`loss` must be an instance from `jk.losses`, such as `jk.losses.Square()`, or a "
        f"`jk.convex.ConvexFunction` of the residual; got {loss!r}."
    )
