"""From blocks to the one column that the pipeline solves, and from its solution back.

Dividing a block's functionals and targets by a unit, and multiplying its weights by the square,
changes nothing. The weights then sum to some `total`, by which the pipeline's objective and `lam`
are divided. The intercept enters as covariates: what each operator makes of a constant.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkern._numerics.arrays import positive_or_one, ratio
from jaxkern._numerics.averages import median
from jaxkern._numerics.products import mm
from jaxkern._observations.blocks import Block
from jaxkern._observations.gram import Holding, build, is_stored
from jaxkern._observations.stencil import Stencil
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import stop_gradient
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.solution import Solution
from jaxkern._solve.validate import Inputs, with_gram
from jaxkern.grams._base import Gram
from jaxkern.kernels._base import Kernel
from jaxkern.losses._mixed import Mixed


class Statement(NamedTuple):
    """A whole problem, but for its `lam`."""

    kernel: Kernel
    blocks: tuple[Block, ...]
    outputs: int | None
    intercept: bool
    holding: Holding
    tol: Any
    max_steps: Any

    @property
    def stencils(self) -> tuple[Stencil, ...]:
        return tuple(block.stencil for block in self.blocks)

    @property
    def gram_dtype(self) -> np.dtype:
        sites = self.blocks[0].stencil.sites
        return self.kernel._dtype_of_values(jax.ShapeDtypeStruct(sites.shape[1:], sites.dtype))

    def gram(self) -> tuple[Gram, Array, Array]:
        """As `build` gives it."""
        parts = [block.part for block in self.blocks]
        size = sum(part.labels.size for part in parts)
        is_coupled = not all(part.elementwise or part.loss.is_square for part in parts)
        is_dense = is_stored(self.holding, size, is_coupled)
        return build(self.kernel, self.stencils, is_dense, self.gram_dtype)


class Column(NamedTuple):
    inputs: Inputs
    units: Float[Array, " n"]  # Of each entry.
    total: Float[Array, ""]
    level: Float[Array, " outputs"]  # Of the intercept. It is part of the offset.


def _joined(blocks: tuple[Block, ...], each: Any) -> Array:
    pairs = zip(blocks, each, strict=True)
    return jnp.concatenate([jnp.broadcast_to(x, b.target.shape).ravel() for b, x in pairs])


def entry_weights(blocks: tuple[Block, ...]) -> Float[Array, " n"]:
    """In the objective. Those of constraints are zero."""

    def of_block(block: Block) -> Array:
        shares = block.weight * ratio(block.weights, jnp.sum(block.weights))[:, None]
        shares = shares if block.part.measure is None else shares * block.part.measure
        return shares * (not block.part.is_constraint)

    return _joined(blocks, map(of_block, blocks))


@compiled
def as_column(statement: Statement, units: Float[Array, " blocks"], lam: Array) -> Column:
    blocks = statement.blocks
    parts = (dataclasses.replace(block.part, unit=units[k]) for k, block in enumerate(blocks))
    unit = _joined(blocks, units)
    mask = None
    if any(block.mask is not None for block in blocks):
        mask = _joined(blocks, (True if block.mask is None else block.mask for block in blocks))
    weights = entry_weights(blocks) * unit**2
    observed = stop_gradient(weights if mask is None else weights * mask)
    # A constraint's weight has no effect on the answer, so it is that of a usual observation.
    usual = positive_or_one(ratio(jnp.sum(observed), jnp.sum(observed > 0, dtype=unit.dtype)))
    weights = jnp.where(_joined(blocks, (b.part.is_constraint for b in blocks)), usual, weights)
    total = positive_or_one(jnp.sum(weights if mask is None else weights * mask))
    target = _joined(blocks, (block.target for block in blocks))
    offset = _joined(blocks, (0 * unit[0] if b.offset is None else b.offset for b in blocks))
    outputs = statement.outputs or 1
    level, constants = jnp.zeros_like(unit, shape=outputs), None
    if statement.intercept and any(each.weights[0] is not None for each in statement.stencils):
        each = (
            stencil.of_constants(outputs).reshape(-1, outputs) for stencil in statement.stencils
        )
        constants = jnp.concatenate(list(each))
        level = jax.vmap(_level, (1, None, None))(
            *stop_gradient((constants, target - offset, observed))
        )
        offset += mm(constants, level)
        constants /= unit[:, None]
    cause = first_failure(*(block.cause for block in blocks))
    inputs = Inputs(
        (target / unit)[:, None],
        weights,
        None if mask is None else mask[:, None],
        False,
        cause,
        Mixed(tuple(parts)),
        lam / total,
        None,
        statement.tol,
        statement.max_steps,
        offset=(offset / unit)[:, None],
        covariates=constants,
        gram_dtype=statement.gram_dtype,
    )
    return Column(inputs, unit, total, level)


def _level(constants: Array, target: Array, weights: Array) -> Array:
    """Near the intercept, so that a large one takes no digits from the residuals."""
    counts = weights * constants**2
    return jnp.where(jnp.any(counts > 0), median(ratio(target, constants), counts), 0)


@compiled
def in_given_units(solution: Solution, column: Column) -> Solution:
    _, units, total, level = column
    slopes = solution.covariate_coef
    return dataclasses.replace(
        solution,
        _cause=jnp.where(solution._cause == Cause.DEPENDENT, Cause.FREE_INTERCEPT, solution._cause),
        dual=solution.dual[:, 0] * units,
        coef=solution.coef[:, 0] / units,
        fitted=solution.fitted[:, 0] * units,
        intercept=level if slopes is None else level + slopes[:, 0],
        covariate_coef=None,
        objective=total * solution.objective,
        gap=total * solution.gap,
        prediction_error=jax.tree.map(lambda x: jnp.max(units) * x, solution.prediction_error),
        history=None if solution.history is None else total * solution.history,
    )


def solved(
    statement: Statement, built: tuple[Gram, Array, Array], lam: Array, *options: Any
) -> tuple[Solution, Column]:
    """On the Gram that `Statement.gram` has `built`. `options` are those of `solve_inputs`."""
    gram, units, cause = built
    column = as_column(statement, units, lam)
    # An operator that is not linear has no Gram to blame.
    inputs = with_gram(column.inputs, gram, first_failure(column.inputs.input_cause, cause))
    return in_given_units(solve_inputs(inputs, *options), column), column
