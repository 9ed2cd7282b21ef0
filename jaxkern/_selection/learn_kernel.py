"""The first half of `learn`: the descent of a kernel, and again without any gross outliers."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxkern._linear.span import whitened
from jaxkern._numerics.arrays import Columns, ratio
from jaxkern._numerics.averages import median
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import cond
from jaxkern._runtime.trees import is_traced
from jaxkern._selection.coordinates import moved
from jaxkern._selection.criteria import Criterion, Rows
from jaxkern._selection.descent import State, descend
from jaxkern._selection.working import Working, bare_problem, has_labels
from jaxkern._solve.fit import Design
from jaxkern._solve.validate import Inputs
from jaxkern.kernels._base import AnyKernel

SAMPLE = 512  # Rows of a step. Its cost grows as their cube.
ALL_FOLDS = 600  # Rows up to which every fold is held out in turn, and not the first alone.
DECADES = np.arange(1.5, -2, -0.5)  # From the ridge fit's `lam`, at which the loss's own is sought.
_OF_A_GROUP = 20  # The fewest rows that a sample should have of a class or a level.


class Descended(NamedTuple):
    """What the descent has found."""

    kernel: AnyKernel
    ridge: Float[Array, " #m"]  # n · lam, for the square loss.
    variance: Float[Array, " #m"]  # Of the noise.
    residual: Columns  # Of the working targets, held out.
    cause: Int[Array, ""]
    is_gross: Bool[Array, " n"] | None = None


@functools.cache
def adam(steps: int) -> Any:
    """Its `eps` keeps a parameter at rest whose gradient is only rounding."""
    return optax.adam(optax.cosine_decay_schedule(0.3, steps, 0.03), b1=0.8, b2=0.95, eps=1e-6)


def chances(inputs: Inputs, size: int) -> Float[Array, " n"]:
    """Higher for the rows of a class, or of a covariate's level, that such a sample might miss."""
    live = (inputs.live_weights > 0).astype(inputs.y.dtype)
    shares = jnp.zeros_like(live)  # Each row's, of the smallest group that it is in.
    if has_labels(inputs.loss):
        members = jnp.hstack([inputs.observed > 0.5, inputs.observed < -0.5])
        shares = jnp.max(ratio(members, jnp.sum(members * live[:, None], 0)), 1)
    if inputs.covariates is not None:  # That is its leverage.
        basis = whitened(inputs.covariates, inputs.intercept)[0].matrix(inputs.observed)
        shares = jnp.maximum(shares, jnp.sum(basis**2, 1) / len(basis))
    return jnp.maximum(_OF_A_GROUP * shares * jnp.maximum(jnp.sum(live) / size, 1), 1)


@compiled
def rows_of(design: Design, inputs: Inputs, is_pooled: bool) -> tuple[Rows, Working, Array]:
    problem, cause = bare_problem(design.kernel, inputs)
    basis = problem.span.matrix(problem.target) if problem.intercept else None
    rows = Rows(design.x, problem.weights, problem.mask, basis, chances(inputs, SAMPLE))
    return rows, Working.of(problem, has_labels(inputs.loss), is_pooled), cause


@compiled
def _begin(criterion: Criterion, is_free: Any) -> tuple[Criterion, State]:
    rows, working = criterion.rows, criterion.working
    mass = rows.weights[:, None] * (jnp.ones_like(working.y) if rows.seen is None else rows.seen)
    started = criterion.start._started(rows.x, rows.weights)
    start = eqx.combine(eqx.filter(started, is_free), criterion.start)
    criterion = dataclasses.replace(criterion, start=start)
    state = criterion.first(is_free)
    middle = jax.vmap(median, 1)(working.y, mass + ~jnp.any(mass > 0, 0))
    return criterion, state._replace(carry=state.carry._replace(held_out=middle + 0 * mass))


def _descended(criterion: Criterion, is_free: Any, steps: int, progress: bool) -> Descended:
    criterion, state = _begin(criterion, is_free)
    return _end(criterion, descend(criterion, state, steps, progress)[0])


@compiled
def _end(criterion: Criterion, state: State) -> Descended:
    residual = criterion.working.y - state.carry.held_out
    kernel = moved(criterion.start, state.best[0])
    return Descended(kernel, state.carry.ridge, state.carry.variance, residual, state.cause)


@compiled
def _without_gross_rows(
    criterion: Criterion, found: Descended
) -> tuple[Criterion, Bool[Array, " n"], Bool[Array, ""]]:
    """Even clipped, an outlier is noise that favours too smooth a fit."""
    rows, working = criterion.rows, criterion.working
    mass = rows.weights[:, None] * (jnp.ones_like(working.y) if rows.seen is None else rows.seen)
    is_gross = working.is_gross(found.residual, mass, criterion.is_pooled)
    rows = rows._replace(weights=jnp.where(is_gross, 0, rows.weights))
    return dataclasses.replace(criterion, rows=rows), is_gross, jnp.any(is_gross)


def learned_ridge(
    criterion: Criterion, is_free: Any, may_be_robust: bool, steps: int, progress: bool
) -> Descended:
    found = _descended(criterion, is_free, steps, progress)
    if not may_be_robust:
        return found
    criterion, is_gross, has_gross = _without_gross_rows(criterion, found)

    def again() -> Descended:
        second = _descended(criterion, is_free, steps, progress)
        is_kept = criterion.rows.weights[:, None] > 0
        return second._replace(residual=jnp.where(is_kept, second.residual, found.residual))

    if is_traced(has_gross):
        return cond(has_gross, again, lambda: found)._replace(is_gross=is_gross)
    return (again() if has_gross else found)._replace(is_gross=is_gross)
