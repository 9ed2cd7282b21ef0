"""Leave-one-out: exact for the square loss, and by one Newton step for other smooth losses."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxkern._arrays import einsum, mm
from jaxkern._inputs import Inputs, convert, pose
from jaxkern._memory import require_room
from jaxkern._selection import ridge
from jaxkern._selection.cross_validation import (
    CrossValidation,
    input_causes,
    summarize,
    with_derivative_of,
)
from jaxkern._selection.folds import Folds, Metric, check_aggregate, row_weights, score, without
from jaxkern._selection.grid import first_cell, grid_shape, walk
from jaxkern._solution import Solution
from jaxkern._solve import share
from jaxkern._status import checked
from jaxkern.grams._lower import lower
from jaxkern.grams._operator import Quadratic
from jaxkern.losses import Square
from jaxkern.solvers._problem import Problem


def _matrix(gram: Quadratic, dtype: Any) -> Array:
    n = gram.inputs.size
    require_room(3 * n * n, dtype, f"Leave-one-out on {n:,} rows", "Use `cross_validate`.")
    stored = gram.inputs._stored()
    return gram.inputs.matmul(jnp.eye(n, dtype=dtype)) if stored is None else stored


def _by_solves(inputs: Inputs) -> tuple[Array, Array]:
    shared, axes = share(first_cell(inputs), None), len(grid_shape(inputs))

    def one(i: Array) -> tuple[Array, Array]:
        return walk(without(inputs, i), None, shared, lambda s, _: (s.fitted[i], s._cause))

    found = jax.lax.map(one, jnp.arange(len(inputs.y)))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axes), found)


@with_derivative_of(_by_solves)
def _exact(inputs: Inputs) -> tuple[Array, Array]:
    gram, y = lower(inputs.gram, None), inputs.y
    assert isinstance(gram, Quadratic)
    residuals = ridge.single_residuals(inputs, gram, _matrix(gram, y.dtype), inputs.lam.ravel())
    finite = jnp.all(jnp.isfinite(residuals), -1).reshape(*inputs.lam.shape, -1)
    predictions = y - residuals.reshape(*inputs.lam.shape, *y.shape)
    if inputs.weights is not None:  # Leaving out a row of weight zero changes nothing.
        fitted = walk(inputs, None, share(first_cell(inputs), None), lambda s, _: s.fitted)
        live = (inputs.weights > 0).reshape(-1, *[1] * (y.ndim - 1))
        predictions = jnp.where(live, predictions, fitted)
    return predictions, input_causes(inputs, finite)


def _newton_step(matrix: Array, blocks: Array, coef: Array, intercept: bool) -> Array:
    """How each row's own prediction moves when the row is dropped, to first order."""
    n, m = coef.shape
    ones = jnp.tile(jnp.eye(m, dtype=coef.dtype), (n, 1))
    # The intercept is the limit of a constant kernel, which a bordered system takes exactly.
    features = jnp.hstack([matrix, ones]) if intercept else matrix
    system = einsum("iab,ibk->iak", blocks, features.reshape(n, m, -1)).reshape(n * m, -1)
    system = system + jnp.eye(*system.shape, dtype=coef.dtype)
    if intercept:
        ridge_term = (
            -(jnp.finfo(coef.dtype).eps ** 0.75) * jnp.mean(jnp.abs(system[:, -m:])) - 1e-30
        )
        system = jnp.vstack([system, jnp.hstack([ones.T, ridge_term * ones[:m]])])
    response = jnp.linalg.solve(system.T, features.T).T[:, : n * m].reshape(n, m, n, m)
    own = response[jnp.arange(n), :, jnp.arange(n)]
    identity = jnp.eye(m, dtype=coef.dtype)
    return -jnp.linalg.solve(identity - mm(own, blocks), mm(own, coef[..., None]))[..., 0]


def _approximate(problem: Problem, solution: Solution) -> Array:
    gram, (n, m) = problem.quadratic, problem.target.shape
    fitted, coef = solution.fitted.reshape(n, m), solution.coef.reshape(n, m)
    residual = problem.observed(problem.loss._target(problem.labels) - fitted)
    curvature, matrix = problem.curvature(problem.linearize(residual)[1]), _matrix(gram, coef.dtype)
    if problem.elementwise and gram.outputs is None:
        columns = curvature(jnp.ones_like(coef)).T[..., None, None], coef.T[..., None]
        change = jax.lax.map(
            lambda a: _newton_step(matrix, a[0], a[1], problem.intercept), columns
        )[..., 0].T
    else:
        require_room(
            3 * (n * m) ** 2,
            coef.dtype,
            f"Leave-one-out on {n * m:,} entries",
            "Use `cross_validate`.",
        )
        identity = jnp.eye(m, dtype=coef.dtype)
        blocks = jax.vmap(lambda unit: curvature(jnp.broadcast_to(unit, (n, m))), out_axes=2)(
            identity
        )
        matrix = jnp.kron(matrix, identity if gram.outputs is None else gram.outputs)
        change = _newton_step(matrix, blocks, coef, problem.intercept)
    return (fitted + change).reshape(solution.fitted.shape)


@eqx.filter_jit
def _leave_one_out(inputs: Inputs, metric: Metric | None) -> tuple[Array, Array, Array]:
    shape, n = grid_shape(inputs), len(inputs.y)
    problem = pose(first_cell(inputs), jnp.zeros((), jnp.int32))[0]
    if not (problem.smooth and problem.gram.is_quadratic):
        raise ValueError(
            "`leave_one_out` needs a smooth loss and the ridge penalty. Use `cross_validate`."
        )
    if isinstance(inputs.loss, Square) and inputs.mask is None:
        predictions, causes = _exact(inputs)
    else:
        # A fit without a row divides by less total weight, which amounts to a smaller `lam`.
        weights = row_weights(inputs)
        shrink = 1 - jnp.sum(weights**2) / jnp.sum(weights) ** 2
        scaled = dataclasses.replace(inputs, lam=inputs.lam * shrink)
        shared = share(first_cell(scaled), None)
        predictions, causes = walk(
            scaled,
            None,
            shared,
            lambda s, at: (_approximate(pose(at, shared.cause)[0], s), jnp.full(n, s._cause)),
        )
    folds = Folds(jnp.arange(n)[:, None], (1,))
    per_row = jax.vmap(lambda members, row: score(inputs, folds, members, row[None], metric))
    scores = jax.vmap(lambda each: per_row(folds.members, each))(
        predictions.reshape(-1, *inputs.y.shape)
    )
    return scores.reshape(*shape, n), causes, predictions


def leave_one_out(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    metric: Metric | None = None,
    aggregate: Literal["mean", "median"] = "mean",
    throw: bool = True,
    **options: Any,
) -> CrossValidation:
    """`cross_validate` with each row as a fold, from the fit on all rows.

    For `Square()` without a mask it is exact, and the whole grid costs one eigendecomposition.
    Otherwise it takes one Newton step from the full fit, at the cost of a dense solve in the n
    rows, or in all n · m entries if the loss or the Gram couples the columns.
    """
    check_aggregate(aggregate)
    inputs = convert(gram, y, loss, lam, **options)
    if len(inputs.y) < 2:
        raise ValueError("`leave_one_out` needs at least two rows.")
    scores, causes, predictions = _leave_one_out(inputs, metric)
    return checked(*summarize(inputs, scores, causes, aggregate, predictions), throw)
