"""Whether one Newton step stands for a refit without the row, tested by refitting a few rows.

At a tiny `lam` a step may take other rows to where the loss has another curvature. The held-out
loss is then too high or too low by any factor, and neither the size of the steps nor a second one
tells when. A sample of refits does.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._numerics.arrays import ratio
from jaxkern._problem.problem import Problem

ROWS = 16
# On 864 fits of 80 rows under six losses, with `lam` from 1e-2 to 1e-10, the held-out loss of
# those that passed was 0.68 to 1.28 times the exact one.
_LONG = 0.4  # The share of the held-out loss that the steps add, from which they are tested.
_NEAR = 1.25  # The factor by which the refits may differ.


def _losses(problem: Problem, predictions: Array) -> Array:
    residual = problem.loss.target(problem.labels) - predictions.reshape(problem.target.shape)
    return problem.terms.losses(problem.observed(residual))


def row_losses(problem: Problem, predictions: Array) -> Float[Array, " n"]:
    """Each row's part of the risk, under the loss as it is written.

    The straight line by which solvers continue a formula would hide how far a step has gone. It
    serves only where the formula has no finite value.
    """
    losses = _losses(problem, predictions)
    if (written := problem.loss._uncontinued()) is not problem.loss:
        own = _losses(dataclasses.replace(problem, loss=written), predictions)
        losses = jnp.where(jnp.isfinite(own), own, losses)
    return problem.terms.weighted(losses).reshape(len(predictions), -1).sum(1)


def is_long(problem: Problem, fitted: Array, held_out: Array) -> Bool[Array, ""]:
    before, after = (jnp.sum(row_losses(problem, x)) for x in (fitted, held_out))
    return ~(after - before <= _LONG * jnp.abs(after)) | jnp.isinf(after)


def is_near(
    problem: Problem, fitted: Array, held_out: Array, refit: Callable[[Int[Array, " k"]], Array]
) -> Bool[Array, ""]:
    """`refit` gives the exact held-out predictions of some rows.

    They are drawn half by their steps and half by what those add to the loss. The errors that they
    show must be small, and so must the estimate of all the rows' errors, less its standard error.
    """
    n = len(fitted)
    steps = jnp.sum(problem.mass * jnp.abs(held_out - fitted).reshape(n, -1), 1)
    losses = row_losses(problem, held_out)
    rises = jnp.abs(losses - row_losses(problem, fitted))
    chances = (ratio(steps, jnp.sum(steps)) + ratio(rises, jnp.sum(rises))) / 2
    order = jnp.argsort(-chances)
    marks = (jnp.arange(ROWS, dtype=steps.dtype) + 0.5) / ROWS
    rows = order[jnp.sum(jnp.cumsum(chances[order]) < marks[:, None], 1)]
    errors = row_losses(problem, held_out.at[rows].set(refit(rows))) - losses
    estimates = ratio(errors[rows], chances[rows])
    doubt = jnp.std(estimates) / ROWS**0.5
    overall = jnp.mean(estimates) - jnp.clip(jnp.mean(estimates), -doubt, doubt)
    factors = 1 + jnp.stack([jnp.sum(errors), overall]) / jnp.sum(losses)
    return jnp.all((factors < _NEAR) & (factors > 1 / _NEAR))
