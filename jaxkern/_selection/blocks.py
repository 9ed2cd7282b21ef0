"""Cross-validation of blocks of observations. Whole rows are held out, and constraints never."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkern._numerics.arrays import positive_or_one
from jaxkern._observations.blocks import Block
from jaxkern._observations.problem import Statement, as_column, entry_weights, solved
from jaxkern._problem.block_terms import BlockTerms
from jaxkern._problem.hessian import mean_secant
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._selection.cross_validation import CrossValidation
from jaxkern._selection.folds import make_folds
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import with_gram

HeldOut = dict[int, Bool[Array, "folds n"]]  # By the position of each block that is split.
_FEWEST = 5  # Rows of a block that the default folds split.


def held_out_rows(blocks: tuple[Block, ...], folds: Any) -> HeldOut:
    """Blocks of one length get the same folds, since their rows may describe the same things.

    A block that is too short, or that labels do not fit, is always trained on.
    """
    found = {}
    for k, block in enumerate(blocks):
        n = len(block.target)
        if isinstance(folds, str | int):
            is_split = n >= (_FEWEST if isinstance(folds, str) else folds)
        else:
            is_split = not hasattr(folds, "shape") or np.shape(folds) == (n,)
        if is_split and not block.part.is_constraint:
            members = make_folds(folds, block.part.labels).members
            found[k] = jax.vmap(jnp.isin, (None, 0))(jnp.arange(n), members)
    if not found:
        raise ValueError(
            "`folds` fits no block of observations: they have too few rows, or others."
        )
    return found


def _reweighted(statement: Statement, flags: HeldOut, others: int) -> Statement:
    blocks = (
        dataclasses.replace(block, weights=block.weights * flags.get(k, others))
        for k, block in enumerate(statement.blocks)
    )
    return statement._replace(blocks=tuple(blocks))


@compiled
def fold_losses(
    statement: Statement, held_out: HeldOut, lams: Float[Array, " lams"], solver: Any
) -> tuple[Float[Array, "lams folds"], Array]:
    """The objective's own losses on the rows that are held out, and the causes."""
    built = statement.gram()

    def of_fold(flags: HeldOut) -> tuple[Array, Array]:
        trained = _reweighted(statement, jax.tree.map(jnp.logical_not, flags), 1)
        weights = entry_weights(_reweighted(statement, flags, 0).blocks)
        plain = as_column(
            statement._replace(intercept=False), jnp.ones_like(built[1]), lams[0]
        ).inputs
        loss: Any = plain.loss
        mass = weights[:, None] * (True if plain.mask is None else plain.mask)
        terms = BlockTerms(loss, plain.y, weights, mass, plain.mask, None, True)

        def of_lam(lam: Array) -> tuple[Array, Array]:
            solution = solved(trained, built, lam, solver)[0]
            residual = jnp.where(mass > 0, plain.y - solution.fitted[:, None], 0)
            return terms.total(terms.losses(residual)), solution._cause

        return jax.lax.map(of_lam, lams)

    scores, causes = jax.lax.map(of_fold, held_out)
    return scores.T, causes.T


@compiled
def best_cell(
    scores: Array, causes: Array, lams: Array, losses: Any, aggregate: str
) -> tuple[CrossValidation, Array]:
    """The last axis of the grid is that of `lams`. With the cause to raise, as from `summarize`."""
    causes = first_failure(causes, (jnp.isfinite(scores), Cause.METRIC))
    score = getattr(jnp, aggregate)(scores, -1)
    score = jnp.where(jnp.all(causes == 0, -1), score, jnp.inf)
    index = tuple(jnp.unravel_index(jnp.argmin(score), score.shape))
    cause = first_failure((jnp.isfinite(score[index]), jnp.max(causes)))
    return CrossValidation(
        causes, scores, score, index, score[index], lams[index[-1]], losses
    ), cause


@compiled
def usual_lam(statement: Statement) -> Float[Array, ""]:
    """At which the penalty is as stiff as the loss, along a function of the kernel's own size."""
    gram, units, _ = statement._replace(holding="matrix_free").gram()
    column = as_column(statement._replace(intercept=False), units, jnp.ones_like(units[0]))
    problem = build_problem(with_gram(column.inputs, gram, jnp.int32(0))).problem
    return column.total * positive_or_one(mean_secant(problem))
