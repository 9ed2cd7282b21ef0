"""What a solver asks of a loss."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import require_number
from jaxkern._numerics.arrays import Columns, Scalar
from jaxkern._results.grid_leaves import grid_leaves
from jaxkern._results.parameters import Parametrised
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.overrides import drop_outdated
from jaxkern.convex import ConvexFunction
from jaxkern.convex._base import Value, Vector, Wrapper

Row = Float[Array, " m"]


class Loss(Parametrised):
    """For each row of `y`, a convex function of the residual `target(y) − prediction`.

    A subclass writes `term`. The other members have defaults that are always right, and tell the
    solvers what would let them do better. A loss that depends on `y` only through `y − prediction`
    needs no subclass: pass the `jk.convex.ConvexFunction` itself.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        shortcuts = "canonical_form", "class_margins", "is_square"
        drop_outdated(cls, Loss, shortcuts, formulas=("term", "function", "target"))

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

    def has_valid_labels(self, y: Columns) -> Bool[Array, ""] | bool:
        """Whether the loss takes these values. If not, the status is `INVALID_PARAMETER`."""
        return True

    def canonical_form(self, y: Columns) -> "Loss":
        """The loss that the solvers are given in place of this one, which must equal it on `y`.

        Losses whose forms have the same class and shapes share their compiled programs.
        """
        return self

    @property
    def is_square(self) -> bool:
        """Whether the loss is ‖residual‖²/2, which takes one linear solve and has closed forms."""
        return False

    @property
    def has_cheap_prox(self) -> bool:
        """False if the prox is itself an iteration. Splitting is then not the default solver."""
        return True

    @property
    def has_classes(self) -> bool:
        """Whether the rows of `y` are probabilities of classes, some of which may have no row."""
        return False

    @property
    def never_stops_falling(self) -> bool:
        """Whether the labels are ±1 and the loss only tends to zero as the margin grows.

        A column of one label then has no best intercept, and is given one that leaves no loss.
        """
        return False

    @property
    def shift_invariant(self) -> bool:
        """Whether adding one number to all of a row's scores leaves the loss unchanged."""
        return False

    def class_margins(self, y: Row) -> Row | None:
        """The margins, if the loss of the one-hot row `y` is max(scores + margins) − ⟨scores, y⟩.

        Such a loss is piecewise linear, and runs under `InteriorPoint`.
        """
        return None

    @property
    def dual_is_a_difference(self) -> bool:
        """Whether the dual is computed as a label less a probability.

        It then has the absolute rounding error of numbers near one, however small it is, which the
        gap must allow for.
        """
        return self.shift_invariant

    def inverse_link(self, prediction: Array) -> Array:
        """Predictions on the scale of `y`. The estimators and the squared error use it."""
        return prediction

    @property
    def _has_link(self) -> bool:
        return type(self).inverse_link is not Loss.inverse_link

    def _solver_form(self, y: Columns, counts: Array | None) -> tuple["Loss", Int[Array, ""] | int]:
        """`canonical_form`, and a cause if making it shows a fault in an entry that `counts`."""
        return self.canonical_form(y), 0

    @property
    def _table(self) -> Any:
        """Arrays with an entry for each term of one problem. `term` then needs `_with_table`."""
        return None

    def _with_table(self, row: Any) -> "Loss":
        """This loss for the one term that has that `row` of `_table`."""
        return self

    def _uncontinued(self) -> "Loss":
        """The loss as it is written, where the solvers see a line in place of its far ends."""
        return self

    @property
    def _is_of_counts(self) -> bool:
        """Whether the loss of a `y` of zero only tends to zero as the prediction falls."""
        return False

    @property
    def _is_a_formula(self) -> bool:
        """Whether its prox is a search. Unless its terms are smooth, they may or may not be."""
        return False

    def _cause_at(self, dual: Columns, curvature: Columns, counted: Array) -> Int[Array, ""] | int:
        """Why a formula's solution does not stand, or zero."""
        return 0

    def _label_cause(self, y: Columns, mask: Array | None) -> Int[Array, ""] | int:
        """`has_valid_labels` as a cause, which a built-in loss replaces by a more specific one."""
        return first_failure((self.has_valid_labels(y), Cause.LABELS))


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

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.function.has_valid_parameters()

    @property
    def _quadratic(self) -> Scalar | None:
        return self.function._quadratic

    @property
    def _as_envelope(self) -> tuple[ConvexFunction, Array] | None:
        return self.function._as_envelope

    @property
    def grid_parameters(self) -> tuple[str, ...]:
        fields = [field.name for field in dataclasses.fields(self)]
        return tuple(name for name in fields if eqx.is_array(getattr(self, name)))


class _OfResidual(VectorLoss):
    function: ConvexFunction

    @property
    def has_cheap_prox(self) -> bool:
        return not self.function._is_solved


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, ConvexFunction):
        return _OfResidual(loss)
    raise TypeError(
        "`loss` must be an instance from `jk.losses`, such as `jk.losses.Square()`, or a "
        f"`jk.convex.ConvexFunction` of the residual; got {loss!r}."
    )


def require_no_grid(loss: Loss, remedy: str) -> None:
    """`remedy` may name the parameter as {name}."""
    for _, (*_, name), value in grid_leaves(loss):
        require_number(jnp.asarray(value), name, remedy.format(name=name))
