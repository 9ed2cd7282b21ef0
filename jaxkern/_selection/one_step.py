"""Each row's prediction without that row, by one Newton step from the fit on all rows.

Dropping row i takes its force, which is its coefficient, and its curvature out of the optimality
condition. To first order its prediction then moves by that force times the response that the other
rows leave it. A loss with kinks takes the curvature of `_problem/expected.py`. As its bandwidth
vanishes this is the formula of Wang, Zhou, Lu, Maleki and Mirrokni, "Approximate leave-one-out for
fast parameter tuning in high dimensions".
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxkern._linear.border import Border, Response
from jaxkern._linear.curvature import (
    Curvature,
    Diagonal,
    block_product,
    couples_columns,
    with_entries,
)
from jaxkern._linear.differentiable import differentiable_misfit
from jaxkern._linear.direct import Direct
from jaxkern._linear.span import Span, pseudo_inverses
from jaxkern._numerics.arrays import Columns, eps, positive_or_one, ratio
from jaxkern._numerics.lapack import inverse
from jaxkern._numerics.products import einsum, mm
from jaxkern._problem.expected import expected_hessian
from jaxkern._problem.hessian import curvature_of
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import largest_in_batch
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.trees import stop_gradient
from jaxkern._solve.solution import Solution
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic

# Few rows are near a kink. From this many rows on, the system is cut to the least of these shares
# that holds them.
_MANY_ROWS = 300
_SHARES = 0.3, 0.55
_ALONE = 1e3  # Roundings within which a leverage counts as one.


def dense_matrix(gram: Quadratic, dtype: Any) -> Array:
    n = gram.inputs.size
    require_room(3 * n * n, dtype, f"Leave-one-out on {n:,} rows", "Use `cross_validate`.")
    return gram.inputs.dense()


def _change_by_column(
    form: Direct, gram: Quadratic, entries: Columns, span: Span | None, coef: Columns
) -> Columns:
    """A force on row i moves its own prediction by Sᵢ, of which 1 − HᵢSᵢ is not its own leverage.

    Each follows from the other by a subtraction, so each row solves for the one that is small.
    """
    matrix = gram.inputs.dense()
    is_stiff = (entries * gram.diagonal() > 1).T
    c = jnp.where(is_stiff, jnp.eye(len(matrix), dtype=matrix.dtype), matrix)
    total = None if span is None else jnp.where(is_stiff, 0, span.matrix(coef).T)
    total = total[0] if span is not None and span.basis is None else total  # pyright: ignore
    misfit = differentiable_misfit(form, gram, Diagonal(entries), span)(c, total)
    own = jnp.diagonal(misfit)[:, None]
    response = jnp.where(is_stiff.T, ratio(1 - own, entries), own)
    rest = jnp.where(is_stiff.T, own, 1 - entries * own)
    # Without such a row nothing holds some intercept. The step would be infinite, so there it
    # stays.
    is_alone = span is not None and _holds_an_intercept_alone(*stop_gradient((entries, span)))
    return -coef * jnp.where(is_alone, gram.diagonal(), response / jnp.where(is_alone, 1, rest))


def _holds_an_intercept_alone(entries: Columns, span: Span) -> Bool[Array, "n 1"]:
    border = Border.of(lambda c: Response(c, entries * c), Diagonal(entries), span, False)
    return border.leverage() > 1 - _ALONE * eps(entries)


def _change_by_few_rows(
    gram: Quadratic, entries: Columns, span: Span | None, coef: Columns
) -> Columns:
    sizes = [int(share * len(coef)) for share in _SHARES]
    forms = [*(Direct(rows=size) for size in sizes), Direct()]
    count = largest_in_batch(jnp.sum(entries > 0, dtype=jnp.int32))
    branches = [
        functools.partial(_change_by_column, form, gram, entries, span, coef) for form in forms
    ]
    return jax.lax.switch(jnp.sum(count > np.array(sizes)), branches)


def _change_of_rows(
    problem: Problem, gram: Quadratic, curvature: Curvature, coef: Columns
) -> Columns:
    """The same for coupled columns, where Sᵢ is a matrix."""
    n, m = coef.shape
    span = problem._unpenalised
    identity = jnp.eye(m, dtype=coef.dtype)
    # Only differences between classes have curvature, so no force may move their common level.
    units = identity - problem.loss.shift_invariant / m
    misfit = differentiable_misfit(Direct(), gram, curvature, span)

    def response(i: Array, column: Array, level: Array, unit: Array) -> Array:
        c = column[:, None] * gram.readout(unit[None])
        total = (level[:, None] * unit).reshape(problem.zero_intercept.shape)
        return misfit(c, None if span is None else total)[i]

    of_row = jax.vmap(response, (None, None, None, 0), 1)
    responses = jax.vmap(of_row, (0, 0, 0, None))
    own = mm(units, responses(jnp.arange(n), gram.inputs.dense(), problem.span.matrix(coef), units))
    bent = jax.vmap(curvature, 1, 1)(own)  # SᵢHᵢ
    # The shift leaves a finite step for a row that alone holds some intercept.
    rest = jax.vmap(inverse)((1 + _ALONE * eps(own)) * identity - bent)
    return -block_product(rest, block_product(own, coef))


def _hessian(problem: Problem, residual: Columns, dual: Columns) -> Callable[[Columns], Columns]:
    """Where no dual reaches its bound, as on separable classes, a smaller `lam` changes nothing.

    The kinks' slopes then count only as far as the duals go, or the fit would seem ever stiffer.
    """
    hessian = expected_hessian(problem, residual, dual)
    if not (problem.piecewise_linear and problem.elementwise):
        return hessian
    slopes = problem.terms.piecewise_linear.slopes
    bound = jnp.where(dual > 0, problem.terms.join(slopes[-1]), problem.terms.join(slopes[0]))
    share = jnp.max(jnp.where(problem.mass > 0, ratio(dual, bound), 0), 0)
    return lambda u: positive_or_one(share) * hessian(u)


def _without_own_level(
    problem: Problem, residual: Columns, coef: Columns, change: Columns
) -> Columns:
    """A row that alone decides some covariate's coefficient is fitted exactly, with no force.

    Without it nothing decides that one. So it gets the mean of the others' unpenalised parts.
    """
    counted = (problem.mass > 0).astype(coef.dtype)
    span = stop_gradient(problem.span)
    basis = span.matrix(coef)
    leverage = einsum("ia,jab,ib->ij", basis, pseudo_inverses(span.moments(counted)), basis)
    is_alone = counted * leverage > 1 - eps(coef) ** 0.5
    part = problem.target - residual - problem.fitted(coef)
    weighted = problem.mass * part
    others = ratio(jnp.sum(weighted, 0) - weighted, jnp.sum(problem.mass, 0) - problem.mass)
    return jnp.where(is_alone, others - part, change)


def held_out_predictions(problem: Problem, solution: Solution) -> Array:
    n, m = problem.target.shape
    fitted, coef, dual = (x.reshape(n, m) for x in (solution.fitted, solution.coef, solution.dual))
    residual = problem.observed(problem.loss.target(problem.labels) - fitted)
    curvature = with_entries(curvature_of(problem, _hessian(problem, residual, dual)))
    gram = dataclasses.replace(
        problem.quadratic, inputs=Dense(dense_matrix(problem.quadratic, coef.dtype))
    )
    if couples_columns(gram, curvature):
        what = f"Leave-one-out on {n * m:,} entries"
        require_room(3 * (n * m) ** 2, coef.dtype, what, "Use `cross_validate`.")
        change = _change_of_rows(problem, gram, curvature, coef)
    else:
        has_few = problem.piecewise_linear and n >= _MANY_ROWS
        of_column = (
            _change_by_few_rows if has_few else functools.partial(_change_by_column, Direct())
        )
        columns = curvature(jnp.ones_like(coef)).T[..., None], coef.T[..., None]
        span = problem._unpenalised
        change = jax.lax.map(lambda a: of_column(gram, a[0], span, a[1]), columns)[..., 0].T
    if problem.has_covariates:
        change = _without_own_level(problem, residual, coef, change)
    return (fitted + change).reshape(solution.fitted.shape)
