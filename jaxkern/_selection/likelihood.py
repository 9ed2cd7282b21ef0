"""The marginal likelihood: exact for the square loss, and Laplace's for any other smooth one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkern._inputs.checks import number
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.given import Given
from jaxkern._linear.curvature import Curvature, Diagonal, couples_columns, with_entries
from jaxkern._numerics.arrays import Columns, columns, positive_or_one, ratio
from jaxkern._numerics.lapack import log_determinant
from jaxkern._numerics.products import einsum
from jaxkern._problem.hessian import curvature_at
from jaxkern._problem.problem import Problem
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.precision import Precision, coarsest
from jaxkern._runtime.trees import replace_unless
from jaxkern._selection.gaussian import (
    Contrasts,
    evidence,
    separable_log_determinant,
    separable_solve,
)
from jaxkern._solve.pipeline import solve_inputs
from jaxkern._solve.solution import Solution
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import Inputs, as_inputs, read_gram, with_gram
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic

_ROUNDINGS = 100  # Of the Gram's largest entry. A smaller `lam` leaves the determinant to chance.


class _Terms(NamedTuple):
    """Minus twice the logarithm is energy / noise + rest + count · log(2π · noise)."""

    energy: Array
    rest: Array
    count: Array


def _basis(problem: Problem) -> Array | None:
    return problem.span.matrix(problem.target) if problem.intercept else None


def _counts(problem: Problem, total: Array) -> Columns:
    """How many times each entry of `y` is observed."""
    return problem.observed(jnp.broadcast_to(total * problem.weights[:, None], problem.mass.shape))


def _of_columns(problem: Problem, matrix: Array, total: Array) -> _Terms:
    def of(y: Columns, weights: Array) -> _Terms:
        contrasts = Contrasts.of(matrix, y, weights, _basis(problem))
        found = evidence(contrasts, problem.lam)
        count = total * jnp.sum(weights) - jnp.sum(contrasts.leverage)
        return _Terms(*jnp.broadcast_arrays(total * found.energy, found.log_determinant, count))

    if problem.mask is None:
        return of(problem.target, problem.weights)
    each = jax.lax.map(lambda a: of(a[0][:, None], a[1]), (problem.target.T, problem.mass.T))
    return jax.tree.map(jnp.ravel, each)


def _of_curves(problem: Problem, matrix: Array, total: Array) -> _Terms:
    """The noise at a point of the grid has the variance `noise` over its measure."""
    gram = problem.quadratic
    assert gram.outputs is not None and gram.measure is not None
    root = jnp.sqrt(gram.measure)
    contrasts = Contrasts.of(matrix, problem.target * root, problem.weights, _basis(problem))
    sides = contrasts.matrix, root[:, None] * gram.outputs * root / problem.lam
    y = contrasts.y[..., None]
    rows = total - jnp.sum(contrasts.leverage)
    rest = separable_log_determinant(*sides) - rows * jnp.sum(jnp.log(gram.measure))
    return _Terms(total * jnp.sum(y * separable_solve(*sides, y)), rest, rows * len(root))


def _log_determinant(problem: Problem, gram: Quadratic, curvature: Curvature) -> Array:
    """Of the linear system with its border, for the columns that `curvature` has."""
    span = problem.span
    like = curvature.zeros()
    zero = span.zeros(like)
    is_free = problem.loss.shift_invariant  # No loss holds the common level of the classes.

    def left_side(flat: Array) -> Array:
        misfit, b = flat[: like.size].reshape(like.shape), flat[like.size :]
        coef = curvature(misfit)
        moved = misfit + gram.apply(coef)
        if not problem.intercept:
            return moved.ravel()
        b = b.reshape(zero.shape)
        sums = problem.lam * span.sums(coef) - is_free * jnp.mean(b, -1, keepdims=True)
        return jnp.concatenate([(moved + span.at_rows(b)).ravel(), sums.ravel()])

    size = like.size + problem.intercept * zero.size
    require_room(2 * size**2, like.dtype, f"The likelihood of {size:,} entries", "Take fewer rows.")
    return log_determinant(jax.vmap(left_side)(jnp.eye(size, dtype=like.dtype)))


def _by_laplace(problem: Problem, matrix: Array, total: Array, solution: Solution) -> _Terms:
    residual = problem.observed(problem.loss.target(problem.labels) - columns(solution.fitted))
    curvature = with_entries(curvature_at(problem, residual))
    gram = dataclasses.replace(problem.quadratic, inputs=Dense(matrix))
    if couples_columns(gram, curvature):
        rest = _log_determinant(problem, gram, curvature)
    else:
        entries = curvature(jnp.ones_like(residual)).T[..., None]
        rest = jnp.sum(jax.lax.map(lambda h: _log_determinant(problem, gram, Diagonal(h)), entries))
    counts = _counts(problem, total)
    free = 0
    if (basis := _basis(problem)) is not None:  # So that the covariates' units have no say.
        moments = einsum("ia,ib,ij->jab", basis, basis, counts / total)
        columns_held = 1 - problem.loss.shift_invariant / counts.shape[1]
        rest -= columns_held * jnp.sum(jax.vmap(log_determinant)(moments))
        free = columns_held * basis.shape[1] * counts.shape[1]
    if gram.measure is not None and problem.loss.is_square:
        rest -= jnp.sum(counts * jnp.log(gram.measure))
    count = problem.loss.is_square * jnp.sum(counts) - free
    return _Terms(2 * total * solution.objective, rest, count)


@compiled
def _likelihood(inputs: Inputs, noise: Array | None) -> tuple[Array, Array]:
    transformed = build_problem(inputs)
    problem = transformed.problem
    if not (problem.ridge and (problem.smooth or problem._may_be_smooth)):
        raise ValueError(
            "`marginal_likelihood` needs a smooth loss and an ordinary kernel. Use `leave_one_out`."
        )
    n = len(inputs.y)
    require_room(3 * n * n, inputs.y.dtype, f"The likelihood of {n:,} rows", "Take fewer rows.")
    matrix = problem.quadratic.inputs.dense()
    total = jnp.sum(replace_unless(transformed.cause == 0, inputs.live_weights, 1.0))
    cause = transformed.cause
    is_curves = problem.quadratic.outputs is not None
    if problem.loss.is_square and not (is_curves and problem.mask is not None):
        terms = (_of_curves if is_curves else _of_columns)(problem, matrix, total)
        rounding = float(jnp.finfo(coarsest(inputs.gram_dtype, matrix.dtype)).eps)
        is_resolved = problem.lam > _ROUNDINGS * rounding * problem.quadratic.sizes()[1]
        cause = first_failure(cause, (is_resolved, Cause.LIKELIHOOD))
    else:
        solution = solve_inputs(inputs, None)
        terms, cause = _by_laplace(problem, matrix, total, solution), solution._cause
    if noise is None:
        most_likely = positive_or_one(ratio(terms.energy, terms.count))
        noise = most_likely if problem.loss.is_square else jnp.ones_like(terms.energy)
    each = terms.energy / noise + terms.rest + terms.count * jnp.log(2 * jnp.pi * noise)
    value = -jnp.sum(each) / 2
    cause = first_failure(
        cause, (jnp.all(noise > 0), Cause.NOISE), (jnp.isfinite(value), Cause.LIKELIHOOD)
    )
    return jnp.where(cause == 0, value, jnp.nan), cause


@entry_point("gram", "y")
def marginal_likelihood(
    gram: Any,
    y: ArrayLike,
    loss: Any,
    lam: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    intercept: bool = False,
    throw: bool = True,
    precision: Precision = "float64",
) -> Float[Array, ""]:
    """The logarithm of the probability of `y`, under the Gaussian process whose mode `solve` finds.

    The likelihood of a row is exp(−loss / noise), and the prior covariance is the Gram times
    noise / (n · lam). The intercept and the covariates are integrated out, as in REML. It is exact
    for `Square`. For another smooth loss it is Laplace's approximation, without the constant that
    would make exp(−loss) a density. It costs a dense factorisation in the rows. That is in all the
    entries of `y` if its columns are coupled, except for `Square` on curves with no `mask`.

    Args:
        noise: For `Square` it is the variance of the noise, and the default is the most likely one
            for each target. On curves a point's is that over its measure. Otherwise it defaults to
            1.
        weights: As in `solve`, like the other keywords. They count repeats, so n is their sum.
        throw: Whether a failure raises. If not, it gives NaN.

    Examples:
        >>> print(f"{jk.marginal_likelihood([[1.0]], [0.0], jk.losses.Square(), 1, noise=0.5):.3f}")
        -0.919
    """
    gram, sample = read_gram(gram, Given(y, weights, mask, intercept, offset, covariates))
    inputs = with_gram(as_inputs(sample, loss, lam), gram)
    value, cause = _likelihood(inputs, number(noise, "noise", sample.y.dtype))
    return raise_if_failed(value, throw, cause)
