"""A `lam` for each column of `y`. The columns are then separate problems on one Gram.

Each has its own gap and tolerance, so a target in small units is solved as well as one in large.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._inputs.by_row import of_first_row
from jaxkern._numerics.arrays import positive_or_one, ratio
from jaxkern._results.status import Cause
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.groups import map_in_groups, map_lanes
from jaxkern._solve.choose import make_plan
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs
from jaxkern.losses._base import Loss
from jaxkern.solvers._base import Iterate

T = TypeVar("T")


def is_by_entry(loss: Loss, y: Any) -> bool:
    """Whether `y` has several columns, which `loss` takes one by one."""
    loss = of_first_row(loss)
    return y.ndim == 2 and y.shape[1] > 1 and loss.term(jnp.zeros(y.shape[1], y.dtype)).elementwise


def has_a_lam_for_each(inputs: Inputs) -> bool:
    if inputs.y.ndim != 2 or inputs.y.shape[1] < 2 or inputs.lam.shape != inputs.y.shape[1:]:
        return False
    is_apart = inputs.operator.quadrature is None and inputs.has_separate_weights
    if not (is_apart and is_by_entry(inputs.loss, inputs.y)):
        raise ValueError(
            "`lam` must be a number, since the loss, the kernel or the penalty couples the columns "
            "of `y`. Each may have its own under a sum over entries, such as `Huber(kappa, p=1)`."
        )
    return True


def map_columns(
    fn: Callable[..., T], inputs: Inputs, lams: Array, *more: Any, is_stored: bool
) -> tuple[T, Float[Array, " m"]]:
    """`fn` of each column's inputs and of its part of `more`, and its share of the weight.

    A column alone would drop its masked rows from the mean. Its `lam` makes up for that.
    """
    inputs = dataclasses.replace(inputs, is_a_column=True)
    shares = jnp.ones_like(inputs.y[0])
    if inputs.mask is not None:
        weights = inputs.live_weights
        shares = ratio(jnp.sum(weights[:, None] * inputs.mask, 0), jnp.sum(weights))

    def of_column(lane: Any) -> T:
        parts, lam, share, *rest = lane
        return fn(dataclasses.replace(inputs, lam=lam / positive_or_one(share), **parts), *rest)

    parts, more = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (_of_columns(inputs), more))
    # Columns that are solved side by side share each product with a Gram that is not stored.
    each = map_lanes if is_stored else map_in_groups
    return each(of_column, (parts, lams, shares, *more)), shares


def _of_columns(inputs: Inputs) -> dict[str, Any]:
    return dict(y=inputs.y, mask=inputs.mask, offset=inputs.offset)


@compiled
def solve_columns(
    solve: Callable[..., Solution], inputs: Inputs, solver: Any, start: Iterate | None, history: int
) -> Solution:
    """The objective and the gap are sums over the columns."""
    if start is not None:
        start = jax.tree.map(lambda x: x[..., None, :], dataclasses.replace(start, extra=None))
    first = jax.tree.map(lambda x: x[:, 0], _of_columns(inputs)) | {"is_a_column": True}
    problem = build_problem(dataclasses.replace(inputs, lam=inputs.lam[0], **first)).problem
    plan = make_plan(problem, solver, len(inputs.lam), is_warm=start is not None)
    each, shares = map_columns(
        lambda at, start: solve(at, plan, start, history),
        inputs,
        inputs.lam,
        start,
        is_stored=not problem.ridge or problem.quadratic.inputs.is_in_memory,
    )
    each = _with_empty_columns(each, (shares == 0) & jnp.any(shares > 0), inputs)
    names = "dual", "coef", "fitted", "intercept", "primal", "covariate_coef", "_readout"
    fields = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), {n: getattr(each, n) for n in names})
    resume = dataclasses.replace(each._resume, extra=None)
    gaps = each.history
    if gaps is not None:  # A column that has finished keeps its last gap.
        is_running = jnp.arange(history) <= each.steps[:, None]
        total = jnp.sum(shares[:, None] * jnp.where(is_running, gaps, each.gap[:, None]), 0)
        gaps = jnp.where(jnp.any(is_running, 0), total, gaps[0])
    return dataclasses.replace(
        each,
        _cause=jnp.max(each._cause),
        objective=jnp.sum(shares * each.objective),
        gap=jnp.sum(shares * each.gap),
        prediction_error=jax.tree.map(jnp.max, each.prediction_error),
        steps=jnp.max(each.steps),
        _method=jax.tree.map(jnp.max, each._method),
        _rounding=jax.tree.map(jnp.max, each._rounding),
        history=gaps,
        _resume=jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), resume),
        **fields,
    )


def _with_empty_columns(each: Solution, is_empty: Array, inputs: Inputs) -> Solution:
    """A column with nothing observed has the solution zero, as it has under one `lam`."""
    if inputs.mask is None:
        return each
    is_empty &= each._cause == Cause.EMPTY_MASK
    each = jax.tree.map(lambda x: jnp.where(is_empty, jnp.zeros_like(x.T), x.T).T, each)
    if inputs.offset is None:
        return each
    return dataclasses.replace(
        each, fitted=jnp.where(is_empty[:, None], inputs.offset.T, each.fitted)
    )
