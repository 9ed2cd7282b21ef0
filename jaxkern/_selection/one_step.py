"""Each row's prediction without that row, by one Newton step from the fit on all rows.

Dropping row i takes its force, which is its coefficient, and its curvature out of the optimality
condition. To first order its prediction then moves by that force times the response that the other
rows leave it. A loss with kinks takes the curvature of `_linear/expected.py`. As its bandwidth
vanishes this is the formula of Wang, Zhou, Lu, Maleki and Mirrokni, "Approximate leave-one-out for
fast parameter tuning in high dimensions".
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkern._linear.curvature import as_blocks, curvature_of
from jaxkern._linear.span import Span
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.products import einsum, mm
from jaxkern._problem.expected import expected_hessian
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import largest_in_batch
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.trees import stop_gradient
from jaxkern._solve.solution import Solution
from jaxkern.grams._operator import Quadratic

Blocks = Float[Array, "n m m"]

# Few rows are near a kink. From this many rows on, the system is cut to the least of these shares
# that holds them.
_MANY_ROWS = 300
_SHARES = 0.3, 0.55, 1


def dense_matrix(gram: Quadratic, dtype: Any) -> Array:
    n = gram.inputs.size
    require_room(3 * n * n, dtype, f"Leave-one-out on {n:,} rows", "Use `cross_validate`.")
    return gram.inputs.dense()


def _undetermined(blocks: Array) -> Array:
    """For each row, the projection on the intercepts in which no other row has curvature."""
    blocks = stop_gradient(blocks)
    blocks = ratio(blocks, jnp.trace(blocks, axis1=1, axis2=2)[:, None, None])
    rest = jnp.sum(blocks, 0) - blocks
    least = 8 * len(blocks) * eps(blocks)
    if blocks.shape[1] == 1:
        return (rest < least).astype(rest.dtype)
    values, vectors = jnp.linalg.eigh(rest)
    return mm(vectors * (values < least)[:, None], vectors.mT)


def _responses(matrix: Array, blocks: Blocks, levels: Array) -> tuple[Blocks, Array]:
    """Of each row's predictions: to a force on that row, and to a shift of the intercept."""
    n, m, _ = blocks.shape
    system = einsum("iab,ibk->iak", blocks, matrix.reshape(n, m, -1)).reshape(n * m, -1)
    system = system + jnp.eye(n * m, dtype=matrix.dtype)
    both = jnp.linalg.solve(system.T, jnp.hstack([matrix, levels]))
    own = both[:, : n * m].reshape(n, m, n, m)[jnp.arange(n), :, jnp.arange(n)]
    return own, both[:, n * m :].reshape(n, m, -1)


def _responses_by_some(
    size: int, matrix: Array, blocks: Blocks, levels: Array
) -> tuple[Blocks, Array]:
    """The same for one column in which at most `size` rows have curvature."""
    n = len(matrix)
    entries = blocks[:, 0]
    rows = jax.lax.top_k((entries[:, 0] > 0).astype(jnp.float32), size)[1]
    part = matrix[rows]
    system = jnp.eye(size, dtype=matrix.dtype) + part[:, rows] * entries[rows].T
    both = jnp.linalg.solve(system, jnp.hstack([part, levels[rows]]))
    pulled = entries[rows] * both
    own = jnp.diagonal(matrix) - jnp.sum(part * pulled[:, :n], 0)
    shift = levels - mm(part.T, pulled[:, n:])
    # On the rows with curvature those differences would cancel.
    own = own.at[rows].set(both[jnp.arange(size), rows])
    return own[:, None, None], shift.at[rows].set(both[:, n:])[:, None]


def _responses_by_few(matrix: Array, blocks: Blocks, levels: Array) -> tuple[Blocks, Array]:
    sizes = [int(share * len(matrix)) for share in _SHARES]
    count = largest_in_batch(jnp.sum(blocks > 0, dtype=jnp.int32))
    branches = [
        functools.partial(_responses_by_some, size, matrix, blocks, levels) for size in sizes
    ]
    return jax.lax.switch(jnp.sum(count > np.array(sizes)), branches)


def _change(matrix: Array, blocks: Blocks, coef: Columns, span: Span | None, few: bool) -> Columns:
    n, m = coef.shape
    identity = jnp.eye(m, dtype=coef.dtype)
    basis = jnp.ones_like(coef[:, :1]) if span is None or span.basis is None else span.basis
    levels = jnp.kron(basis, identity)
    own, shift = (_responses_by_few if few else _responses)(matrix, blocks, levels)
    # The same at each row, once its own curvature is gone.
    dropped = _solve(identity - mm(own, blocks), jnp.concatenate([own, shift], 2))
    own = dropped[..., :m]
    free = dropped[..., m:]
    change = mm(own, coef[..., None])
    if span is not None:  # Where nothing holds it the step would be infinite, so there it stays.
        pull = mm(blocks, shift)
        levels = levels.reshape(n, m, -1)
        stiffness = jnp.sum(mm(levels.mT, pull), 0)
        flat = _undetermined(mm(levels.mT, mm(blocks, levels)))
        unit = positive_or_one(stop_gradient(jnp.max(stiffness)))
        force = mm(free.mT, coef[..., None])
        change += mm(
            free, _solve(stiffness - mm(pull.mT, free) + unit * flat, force - mm(flat, force))
        )
    return -change[..., 0]


def _solve(matrices: Array, right: Array) -> Array:
    return right / matrices if matrices.shape[1] == 1 else jnp.linalg.solve(matrices, right)


def held_out_predictions(problem: Problem, solution: Solution, scales: Array | int = 1) -> Array:
    """Each column's `lam` is `scales` times that of `problem`."""
    gram = problem.quadratic
    n, m = problem.target.shape
    fitted, coef, dual = (x.reshape(n, m) for x in (solution.fitted, solution.coef, solution.dual))
    residual = problem.observed(problem.loss.target(problem.labels) - fitted)
    curvature = curvature_of(problem, expected_hessian(problem, residual, dual))
    matrix = dense_matrix(gram, coef.dtype)
    span = problem._unpenalised
    if problem.elementwise and gram.outputs is None:
        few = problem.piecewise_linear and n >= _MANY_ROWS
        columns = (curvature(jnp.ones_like(coef)) / scales).T[..., None, None], coef.T[..., None]
        change = jax.lax.map(lambda a: _change(matrix, a[0], a[1], span, few), columns)[..., 0].T
    else:
        what = f"Leave-one-out on {n * m:,} entries"
        require_room(3 * (n * m) ** 2, coef.dtype, what, "Use `cross_validate`.")
        matrix = jnp.kron(
            matrix, jnp.eye(m, dtype=coef.dtype) if gram.outputs is None else gram.outputs
        )
        change = _change(matrix, as_blocks(curvature, coef), coef, span, False)
    return (fitted + change).reshape(solution.fitted.shape)
