"""The result of `fit_observations`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._inputs.checks import require_alike
from jaxkern._inputs.entry import prediction
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import Layout
from jaxkern._inputs.linear_terms import plus_linear_terms
from jaxkern._numerics.arrays import Columns
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import nan_rows, without_nan_rows
from jaxkern._observations.blocks import Reader
from jaxkern._observations.gram import combined, diagonal_of
from jaxkern._observations.pairs import between
from jaxkern._observations.problem import Column, Statement
from jaxkern._observations.stencil import Stencil
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Cause, Reporter, first_failure, raise_if_failed, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast, is_traced, stop_gradient
from jaxkern._solve.solution import Solution
from jaxkern.kernels._base import Kernel


class ObservationModel(Reporter):
    """A function fitted to blocks. Call it on new points, for itself or any operator of it.

    Attributes:
        kernel: The kernel it was fitted with.
        solution: With the entries of all blocks in one vector, and an intercept for each output.
        fitted: For each block, the operator's values at its points.
        multipliers: For each block of constraints, and otherwise None: the derivative of the
            objective in each bound. It is positive at a lower bound and negative at an upper one.
        violations: Likewise, the most by which the block is broken. For a shape that is anywhere
            in its region, as far as a search finds, with the region's sides as units of length.
        knots: For each shape, and otherwise None: the points at which it is held.
    """

    kernel: Kernel
    solution: Solution
    fitted: tuple[Array, ...]
    multipliers: tuple[Array | None, ...]
    violations: tuple[Float[Array, ""] | None, ...]
    knots: tuple[Array | None, ...]
    _expansion: tuple[Stencil, ...] = eqx.field(repr=False)
    _layout: Layout | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)

    _predicts_from = ("kernel",)

    @property
    def _values_of_dtype(self) -> Any:
        return self.solution.coef

    @property
    def _cause(self) -> Int[Array, ""]:
        return self.solution._cause

    def __repr__(self) -> str:
        def figures() -> dict[str, str]:
            worst = jax.tree.leaves(self.violations)
            shown = {"kernel": repr(self.kernel), **self.solution._figures()}
            return shown | ({"violation": figure(np.max(worst), 1)} if worst else {})

        return summary(self, figures)

    @prediction("x")
    def __call__(
        self, x: Any, operator: Any = None, *, arguments: Any = (), offset: Any = None
    ) -> Float[Array, "new ..."]:
        """`operator(h)` at the rows of `x`. The arguments are as in `Observations`."""
        require_single(self)
        stencil, is_linear, shape, is_nan = self._read(x, operator, arguments)
        given = cast((self.kernel, self._expansion, self.solution.intercept), float_dtype())
        values = _checked(*given, stencil, is_linear, is_nan)
        if operator is not None and not is_traced(values[1]):
            raise_if_failed(None, True, values[1])
        return plus_linear_terms(values[0].reshape(-1, *shape), None, offset, None)

    def _read(self, x: Any, operator: Any, arguments: Any) -> tuple[Stencil, Array, Any, Array]:
        """`Reader.stencil`, with zeros for NaN; and which rows had any."""
        outputs = len(self.solution.intercept)
        reader = Reader(self.kernel, self._layout, outputs if outputs > 1 else None)
        points = reader.points(x, Given(None))
        require_alike(points, self._expansion[0].sites[0])
        points, is_nan = without_nan_rows(points)
        return *reader.stencil(points, operator, arguments), is_nan


def values_of(
    kernel: Kernel, expansion: tuple[Stencil, ...], intercept: Array, stencil: Stencil
) -> Columns:
    each = (between(kernel, stencil, right)[:, :, 0, 0] for right in expansion)
    return functools.reduce(jnp.add, each) + mm(stencil.of_constants(len(intercept)), intercept)


@compiled
def _checked(
    kernel: Kernel,
    expansion: tuple[Stencil, ...],
    intercept: Array,
    stencil: Stencil,
    is_linear: Array,
    is_nan: Array,
) -> tuple[Columns, Array]:
    is_smooth = True
    if stencil.order > max(each.order for each in expansion):
        is_smooth = diagonal_of(kernel, stop_gradient(stencil.rows(jnp.zeros(1, jnp.int32))))[1]
    cause = first_failure((is_linear, Cause.NOT_LINEAR), (is_smooth, Cause.NOT_SMOOTH))
    values = values_of(kernel, expansion, intercept, stencil)
    return nan_rows(values, is_nan | (cause != 0)), cause


@compiled
def assemble(
    statement: Statement, solution: Solution, column: Column, lam: Array
) -> ObservationModel:
    loss: Any = column.inputs.loss
    fitted, multipliers, violations = [], [], []
    each = zip(
        statement.blocks, loss.split(solution.fitted), loss.split(solution.coef), strict=True
    )
    for block, values, coef in each:
        fitted.append(values.reshape(-1, *block.shape))
        multipliers.append(None)
        violations.append(None)
        if block.part.is_constraint:
            residual = (block.target - values).ravel()
            multipliers[-1] = lam * coef.reshape(-1, *block.shape)
            violations[-1] = jnp.max(jnp.abs(residual - block.part.first_term.prox(residual)))
    expansion = combined(statement.stencils, solution.coef[:, None])
    by_block = map(tuple, (fitted, multipliers, violations, [None] * len(fitted)))
    return ObservationModel(statement.kernel, solution, *by_block, expansion)  # pyright: ignore
