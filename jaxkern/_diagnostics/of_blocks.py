"""The diagnostics of `fit_observations`, from the one column that its blocks make.

An equality is a row of huge curvature and no force. Inequalities are left out: which of them bind
is itself uncertain, so the errors are those of the fit without them, and err on the wide side.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkern._diagnostics.analysis import Fit, Linearised, NewRows, analyse, loss_weights
from jaxkern._diagnostics.sandwich import Sandwich
from jaxkern._inputs.checks import number
from jaxkern._numerics.rows import nan_rows
from jaxkern._observations.blocks import Observations
from jaxkern._observations.fit import read_blocks
from jaxkern._observations.gram import in_units
from jaxkern._observations.model import ObservationModel, values_of
from jaxkern._observations.pairs import between
from jaxkern._observations.problem import Statement, as_column
from jaxkern._observations.stencil import Stencil
from jaxkern._problem.expected import expected_hessian
from jaxkern._problem.hessian import curvature_of
from jaxkern._results.status import Cause, first_failure, has_point
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import cast, replace_unless, stop_gradient
from jaxkern._selection.working import bare_problem
from jaxkern._solve.fit import Design
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import with_gram
from jaxkern.kernels._base import Precomputed

_HELD = 1e9  # The curvature of an equality, where the Gram's diagonal is near one.


def _of_block(
    statement: Statement, model: ObservationModel, k: int, dual: Array
) -> tuple[Any, Array]:
    """The product with the Hessian of its loss, and the weights that the loss gave."""
    block = statement.blocks[k]
    one = jnp.ones_like(block.weight)
    inputs = as_column(statement._replace(blocks=(block,), intercept=False), one[None], one).inputs
    problem = bare_problem(statement.kernel, inputs)[0]
    values = values_of(model.kernel, model._expansion, model.solution.intercept, block.stencil)
    residual = problem.observed(problem.target - values.reshape(-1, 1))
    hessian = expected_hessian(problem, residual, dual)
    return hessian, loss_weights(problem, residual, dual, hessian).reshape(-1, *block.shape)


@compiled
def _statistics(
    statement: Statement,
    model: ObservationModel,
    lam: Array,
    entries: tuple[Array, ...],
    new: Stencil | None,
    correction: Any,
) -> tuple[dict[str, Any], Array]:
    blocks = statement.blocks
    gram, units, cause = statement.gram()
    column = as_column(statement, units, lam)
    transformed = build_problem(with_gram(column.inputs, gram, cause))
    problem = transformed.problem
    split = column.inputs.loss.split  # pyright: ignore[reportAttributeAccessIssue]
    coef, dual = replace_unless(has_point(model._cause), entries, 0)
    observed = {
        k: _of_block(statement, model, k, each.reshape(-1, 1))
        for k, each in enumerate(split(dual))
        if not blocks[k].part.is_constraint
    }
    held = split(_HELD / problem.coef(jnp.ones_like(problem.target)))

    def hessian(u: Array) -> Array:
        pieces = enumerate(x.reshape(-1, 1) for x in split(u))
        each = (
            observed[k][0](x) if k in observed else held[k].reshape(-1, 1) * x for k, x in pieces
        )
        return jnp.concatenate(list(each))

    is_observed = np.concatenate(
        [np.full(b.target.size, k in observed) for k, b in enumerate(blocks)]
    )
    sizes = np.concatenate([np.full(len(b.target), b.target.shape[1]) for b in blocks])
    sandwich = Sandwich.of(jnp.ones_like(coef), np.repeat(np.arange(len(sizes)), sizes), correction)
    rows = None
    if new is not None:
        count = np.prod(new.shape)
        each = (between(model.kernel, new, x) for x in in_units(statement.stencils, units))
        constants = new.of_constants(statement.outputs or 1).reshape(count, -1)
        cross = jnp.hstack([x.reshape(count, -1) for x in each])
        rows = NewRows(cross, constants if problem.has_covariates else None)
    fit = Fit(Design(Precomputed(), coef, "dense", None), gram, transformed, ())
    forces = (coef * column.units * is_observed)[:, None]
    at = Linearised(fit, curvature_of(problem, hessian), forces, forces)
    found = analyse(at, sandwich._replace(is_adjusted=False), rows, False, False)
    leverage = split(found.leverage)
    fields = dict(
        leverage={k: leverage[k].reshape(-1, *blocks[k].shape) for k in observed},
        degrees_of_freedom=sum(jnp.sum(leverage[k]) for k in observed),
        loss_weights={k: weights for k, (_, weights) in observed.items()},
        intercept_std=found.unpenalised_std[-len(column.level) :, 0] + 0 * column.level,
        std=found.std,
    )
    cause = first_failure(model._cause, (jnp.all(found.is_precise), Cause.IMPRECISE_ERRORS))
    return replace_unless(has_point(cause), fields, jnp.nan), cause


def statistics_of_blocks(
    model: ObservationModel,
    blocks: list[Any],
    arguments: dict[str, Any],
    new: Any,
    operator: Any,
    correction: Any,
) -> tuple[dict[str, Any], Array]:
    """The fields of `Diagnostics` for an `exact` model, and the cause."""
    kept = [
        k
        for k, block in enumerate(blocks)
        if isinstance(block, Observations) or getattr(block, "equal", None) is not None
    ]
    options = arguments["intercept"], arguments["gram"], None, None
    statement = read_blocks(model.kernel, [blocks[k] for k in kept], *options).statement
    ends = np.cumsum([0, *(values.size for values in model.fitted)])
    index = np.concatenate([np.arange(ends[k], ends[k + 1]) for k in kept])
    dtype = statement.blocks[0].weight.dtype
    entries = tuple(
        jnp.asarray(x, dtype)[index] for x in (model.solution.coef, model.solution.dual)
    )
    stencil, _, shape, is_nan = (None,) * 4 if new is None else model._read(new, operator, ())
    bare = dataclasses.replace(model, fitted=(), multipliers=(), violations=(), knots=())
    given = statement, cast(bare, dtype), number(arguments["lam"], "lam", dtype), entries, stencil
    fields, cause = _statistics(*stop_gradient(given), correction)
    for name in "leverage", "loss_weights":
        by_block = {kept[k]: values for k, values in fields[name].items()}
        fields[name] = tuple(map(by_block.get, range(len(blocks))))
    if shape is not None and is_nan is not None:
        fields["std"] = nan_rows(fields["std"].reshape(-1, *shape), is_nan)
    return fields | dict.fromkeys(
        ("covariate_std", "posterior_std", "amplitude", "influence")
    ), cause
