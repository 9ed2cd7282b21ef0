"""A loss from its formula."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxkern._inputs.by_row import unwrapped
from jaxkern._inputs.checks import as_float, parameter
from jaxkern._numerics.arrays import Columns
from jaxkern._runtime.formulas import closes_over_tracers, is_by_entry, shape_of_result
from jaxkern.convex import ConvexFunction
from jaxkern.losses._base import Loss, Row
from jaxkern.losses._stacked import by_term
from jaxkern.losses._tabulated import EntryTerm, RowTerm, tabulated


class Formula(Loss):
    """A loss that is known by its values alone. A subclass writes `_formula`."""

    @abc.abstractmethod
    def _formula(self, y: Array, prediction: Array) -> Array: ...

    @property
    def _is_by_entry(self) -> bool:
        return True

    @property
    def _is_vetted(self) -> bool:
        """Whether it is known to be convex, smooth and finite, which then need not be tested."""
        return False

    def _anchors(self, y: Columns) -> Columns | None:
        """Predictions near which each loss is least, if they are known. See `_probing.py`."""
        return None

    def _of_entry(self, y: Array, prediction: Array) -> Array:
        if self._is_by_entry:
            return jnp.asarray(unwrapped(self)._formula(y, prediction), prediction.dtype)
        return self._of_row(y[None], prediction[None])

    def _of_row(self, y: Row, prediction: Row) -> Array:
        return jnp.sum(unwrapped(self)._formula(y, prediction)).astype(prediction.dtype)

    def __call__(self, prediction: Row, y: Row) -> Array:
        """The loss of one row, or of one number."""
        y = jnp.atleast_1d(as_float(y, "y"))
        return self.term(y)(-jnp.atleast_1d(as_float(prediction, "prediction")))

    def term(self, y: Row) -> ConvexFunction:
        return EntryTerm(self, y) if y.size == 1 or self._is_by_entry else RowTerm(self, y, 0 * y)

    def target(self, y: Columns) -> Columns:
        return jnp.zeros_like(y)

    def placeholder(self, y: Columns) -> Row:
        return jnp.ones_like(y[0])

    def _solver_form(self, y: Columns, counts: Array | None) -> tuple[Loss, Int[Array, ""] | int]:
        return tabulated(by_term(self, y), y, counts)


class FromFunction(Formula):
    """The loss `function(y, prediction, *parameters)`, which must be convex in the prediction.

    If the formula gives a value for each entry, it may have kinks, and be NaN or infinite outside a
    domain such as the positive predictions. If it gives one number for a row, it must be smooth
    and finite. On curves a row's formula sees both arguments times the root of the measure.

    The parameters are traced and differentiable numbers, and in a selection a vector is a grid.
    A `ByRow` has a value for each row.
    Define `function` once: a new one compiles anew.

    `inverse_link` takes a prediction to the scale of `y`, as `jnp.exp` does for a log link. The
    estimators then predict on that scale, and selections score on it.

    Examples:
        >>> def pinball(y, prediction, tau):
        ...     return jnp.maximum(tau * (y - prediction), (tau - 1) * (y - prediction))
        >>> print(jk.losses.FromFunction(pinball, 0.75)(prediction=1.0, y=3.0))
        1.5
    """

    function: Callable[..., Array] = eqx.field(static=True)
    parameters: tuple[Array, ...]
    _link: Callable[[Array], Array] | None = eqx.field(static=True, default=None, repr=False)
    grid_parameters = ("parameters",)  # pyright: ignore[reportAssignmentType]

    def __init__(
        self,
        function: Callable[..., Array],
        *parameters: Any,
        inverse_link: Callable[[Array], Array] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"`function` must be a function; got {function!r}.")
        self.function = function
        self.parameters = tuple(map(parameter, parameters))
        self._link = inverse_link

    def inverse_link(self, prediction: Array) -> Array:
        return prediction if self._link is None else self._link(as_float(prediction, "prediction"))

    @property
    def _has_link(self) -> bool:
        return self._link is not None

    def _formula(self, y: Array, prediction: Array) -> Array:
        return self.function(y, prediction, *self.parameters)

    def _with_any_parameters(self, y: Array, prediction: Array) -> Array:
        return self.function(y, prediction, *(jnp.ones((), y.dtype) for _ in self.parameters))

    @property
    def _is_by_entry(self) -> bool:
        return is_by_entry(self._with_any_parameters, 2)

    def check_shape(self, shape: tuple[int, ...], curves: bool) -> None:
        row = () if self._is_by_entry else (math.prod(shape[1:]),)
        if closes_over_tracers(self._with_any_parameters, row, row):
            raise ValueError(
                "`function` uses a traced value from outside itself. Pass that as a parameter: "
                "`FromFunction(function, value)`."
            )
        found = shape_of_result(self._with_any_parameters, row, row)
        if found is not None and math.prod(found) > math.prod(row):
            raise ValueError(
                f"`function` is given one row at a time, and returns the shape {found} for it. It "
                "cannot use a value for each row from outside itself. Pass those as a parameter: "
                "`FromFunction(function, jk.losses.ByRow(values))`."
            )
