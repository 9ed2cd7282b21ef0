"""`learn` for blocks of observations. The kernel follows the likelihood of a sample of entries.

Each block is taken in the unit in which its entries weigh as the objective says. So one noise
serves them all. Constraints have no part in that, and `lam` is then cross-validated with them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._inputs.checks import Points, as_float
from jaxkern._numerics.arrays import positive_or_one, ratio
from jaxkern._observations.blocks import Block, Observations
from jaxkern._observations.fit import Read, fit_read
from jaxkern._observations.gram import in_units
from jaxkern._observations.pairs import between
from jaxkern._observations.problem import Column, Statement, as_column
from jaxkern._observations.stencil import Stencil, picked
from jaxkern._results.parameters import DATA
from jaxkern._results.status import first_failure
from jaxkern._runtime.compilation import compiled, numpy_rules
from jaxkern._runtime.precision import coarsest
from jaxkern._runtime.trees import stop_gradient
from jaxkern._selection.blocks import best_cell, fold_losses, held_out_rows
from jaxkern._selection.coordinates import free_leaves
from jaxkern._selection.criteria import Criterion
from jaxkern._selection.learn_kernel import ALL_FOLDS, DECADES, SAMPLE, adam, learned_ridge, rows_of
from jaxkern._selection.search import Search
from jaxkern._selection.working import Working, bare_problem, relative_lam
from jaxkern._solve.fit import Design
from jaxkern._solve.validate import Inputs
from jaxkern.kernels._base import Kernel, Matrix, MatrixKernel, with_fields
from jaxkern.kernels._standard import ALWAYS
from jaxkern.losses._base import as_loss
from jaxkern.losses._mixed import Mixed
from jaxkern.losses._thresholds import open_threshold, with_any_threshold, with_threshold


class _OnEntries(MatrixKernel):
    """Between entries of the stencils, which are given by their numbers."""

    kernel: Kernel
    stencils: tuple[Stencil, ...] = eqx.field(metadata=DATA)

    known_definite = ALWAYS  # The fit itself tests that.
    _needs_floats = ALWAYS

    def gram_block(self, x: Points, z: Points) -> Matrix:
        sides = (picked(self.stencils, numbers[:, 0].astype(jnp.int32)) for numbers in (x, z))
        return between(self.kernel, *sides)[:, 0, :, 0]

    def _started(self, x: Points, weights: Float[Array, " n"]) -> Self:
        some = jnp.arange(0, len(x), -(-len(x) // (8 * SAMPLE)))
        sites = picked(self.stencils, some).sites[:, 0]
        return with_fields(self, {"kernel": self.kernel._started(sites, weights[some])})

    def has_valid_parameters(self) -> Bool[Array, ""]:
        return self.kernel.has_valid_parameters()


@compiled
def _entries(statement: Statement) -> tuple[Design, Column]:
    blocks = statement.blocks
    rows = jnp.stack([jnp.sum(block.weights > 0, dtype=block.weight.dtype) for block in blocks])
    units = jnp.sqrt(positive_or_one(ratio(rows, jnp.stack([block.weight for block in blocks]))))
    column = as_column(statement, units, jnp.ones_like(rows[0]))
    kernel = _OnEntries(statement.kernel, in_units(statement.stencils, units))
    return Design(
        kernel, jnp.arange(len(column.units), dtype=rows.dtype)[:, None], "dense", None
    ), column


@compiled
def _with_any_robust(working: Working, inputs: Inputs, kernel: Any) -> Working:
    """Outliers in one block must not capture the kernel, whatever the losses of the others."""
    problem = bare_problem(kernel, inputs)[0]
    near, far = (
        jnp.abs(problem.gradient(jnp.full_like(problem.target, k) * working.unit))
        for k in (1e6, 4e6)
    )
    near, far = problem.terms.column_totals(near, far)
    return working._replace(
        is_robust=jnp.any((far <= 2 * near) & (near > 0)), tilt=0 * working.tilt + 0.5
    )


@compiled
def _lam(found: Any, working: Working, column: Column) -> Array:
    problem = bare_problem(found.kernel, column.inputs)[0]
    lam = found.ridge[0] / jnp.sum(problem.weights > 0, dtype=problem.lam.dtype)
    if not problem.loss.is_square:
        lam *= relative_lam(problem, working, problem.observed(found.residual))[0]
    return lam * column.total


def _observed(read: Read) -> Statement:
    blocks = (block for block in read.statement.blocks if not block.part.is_constraint)
    return stop_gradient(read.statement._replace(blocks=tuple(blocks), tol=None, max_steps=None))


def _with_thresholds(blocks: list[Any], observed: Statement, residual: Array) -> list[Any]:
    """`residual` has the entries of the `observed` blocks, in the units of their targets."""
    loss = Mixed(tuple(block.part for block in observed.blocks))
    each = iter(zip(observed.blocks, loss.split(residual), strict=True))

    def filled(given: Observations, block: Block, residual: Array) -> Observations:
        mass = block.weights[:, None] * (
            jnp.ones_like(residual) if block.mask is None else block.mask
        )
        if not open_threshold(as_loss(given.loss)):
            return given
        return dataclasses.replace(
            given, loss=with_threshold(given.loss, residual, mass, block.part.measure)
        )

    return [filled(x, *next(each)) if isinstance(x, Observations) else x for x in blocks]


@numpy_rules()
def learn_blocks(
    read_with: Callable[[list[Any]], Read],
    blocks: list[Any],
    lam: Any,
    fixed: tuple[str, ...],
    solver: Any,
    *options: Any,
) -> Search:
    """`read_with` reads blocks under the kernel to learn. `options` are those of the descent."""

    def closed(block: Any) -> Any:
        is_open = isinstance(block, Observations) and open_threshold(as_loss(block.loss))
        return dataclasses.replace(block, loss=with_any_threshold(block.loss)) if is_open else block

    stand_ins = [closed(block) for block in blocks]
    read = read_with(stand_ins)
    observed = _observed(read)
    if not observed.blocks:
        raise ValueError("`learn` needs some `Observations`.")
    design, column = _entries(observed)
    inputs = column.inputs
    rows, working, cause = rows_of(design, inputs, False)
    working = _with_any_robust(working, inputs, design.kernel)
    is_free = free_leaves(read.statement.kernel, fixed)
    flags = with_fields(jax.tree.map(lambda _: False, design.kernel), {"kernel": is_free})
    static = (
        min(len(inputs.y), SAMPLE),
        False,
        coarsest(inputs.gram_dtype, inputs.y.dtype) != np.float64,
    )
    criterion = Criterion(adam(options[0]), design.kernel, rows, working, None, *static)
    found = learned_ridge(criterion, flags, not inputs.loss.is_square, *options)
    if any(a is not b for a, b in zip(blocks, stand_ins, strict=True)):
        blocks = _with_thresholds(
            blocks, observed, working.unit * found.residual * column.units[:, None]
        )
        read = read_with(blocks)
        column = _entries(_observed(read))[1]
    learned: Any = found.kernel
    kernel = eqx.combine(eqx.filter(learned.kernel, is_free), read.statement.kernel)
    statement = read.statement._replace(kernel=kernel)
    lams = (
        _lam(found, working, column) * 10**DECADES
        if lam is None
        else jnp.atleast_1d(as_float(lam, "lam"))
    )
    held_out = held_out_rows(statement.blocks, "shuffled")
    if sum(math.prod(block.stencil.shape) for block in statement.blocks) > ALL_FOLDS:
        held_out = jax.tree.map(lambda flags: flags[:1], held_out)
    scores = fold_losses(*stop_gradient((statement, held_out, lams)), solver)
    losses = tuple(getattr(block, "loss", None) for block in blocks)
    validation = best_cell(*scores, lams, losses, "mean")[0]
    best = jnp.where(jnp.isfinite(validation.best_score), validation.best_lam, lams[len(lams) // 2])
    model = fit_read(read._replace(statement=statement), best, solver)
    return Search(first_failure(cause, found.cause, model._cause), model, validation, lams, best)
