"""Stage 4: measure what rounding has done to a finished run, and have `Accuracy` judge it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._linear.system import Form
from jaxkern._numerics.arrays import Columns, eps
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import totals
from jaxkern._problem.accuracy import Accuracy
from jaxkern._problem.certificate import Candidate, Certified
from jaxkern._problem.column_gaps import column_gaps
from jaxkern._problem.problem import Problem
from jaxkern._results.rounding import Rounding, noise_of_product, spread_of
from jaxkern._results.status import Cause, first_failure, has_point
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.precision import coarsest, result_dtype
from jaxkern._solve.recession import has_minimum, may_have_no_minimum
from jaxkern._solve.rounding_errors import rounding_errors
from jaxkern._solve.targets import is_same_optimum
from jaxkern._solve.transform import TransformedProblem
from jaxkern.grams._base import has_feature_weights
from jaxkern.grams._dense import negative_share
from jaxkern.solvers._driver import Run

_ROUGH_SHARE = 0.02  # See `_noise_of_derivatives`. It is small, since they need fewer digits.
# In float32 a gap may be all rounding, and yet as large as the objective. With this share of the
# error that it implies counted as noise, a fit is refused once that error is 0.12% of the spread.
# At new points it has been seven times as large.
_GAP_AS_NOISE = 1 / 30
_WORST_OF_NOISE = 4  # The largest error among the predictions is about so many typical ones.


class Measures(NamedTuple):
    gap_error: Float[Array, ""]
    prediction_error: Float[Array, ""]
    rounding: Rounding  # Of a product of `coef` with a cross Gram.


class Verdict(NamedTuple):
    cause: Int[Array, ""]
    has_point: Bool[Array, ""]  # It follows from `cause`, but is known far more cheaply.
    measures: Measures


def accept(
    transformed: TransformedProblem,
    found: Run,
    form: Form | None,
    accuracy: Accuracy,
    gram_dtype: np.dtype,
) -> Verdict:
    """A program that reads neither the status nor the gap holds only the test for a point."""
    number = found.best.gap
    dtype = coarsest(gram_dtype, number.dtype)
    is_definite = _is_definite_along(transformed.problem, found.best.point, dtype)
    cause = first_failure((~has_point(found.cause) | is_definite, Cause.INDEFINITE), found.cause)
    like = cause, Measures(number, number, Rounding(number, dtype.name))
    given = transformed, found.best, found.tested_gap, cause, form, accuracy, dtype
    judged, measures = deferred(_judge, like, *given)
    return Verdict(judged, has_point(cause), measures)


def _judge(
    transformed: TransformedProblem,
    best: Certified,
    tested_gap: Array,
    cause: Array,
    form: Form | None,
    accuracy: Accuracy,
    dtype: np.dtype,
) -> tuple[Int[Array, ""], Measures]:
    """The final cause, and the measures on which it is based. It takes no point away."""
    problem = transformed.problem
    clipped = transformed.clipped
    point = best.point
    prediction = point.fitted + problem.span.at_rows(point.intercept)
    gap_error, noise = rounding_errors(clipped, best, transformed.centre, form)
    noise += _noise_of_linear_terms(transformed, point)
    spread = spread_of(clipped.target, prediction, problem.mass, dtype)
    if problem.operator.quadrature is not None:  # At some point of the grid all curves may agree.
        spread = jnp.max(spread)
    tested = noise + _noise_of_derivatives(problem, point) * spread
    of_gap = column_gaps(clipped, point).errors
    if noise.dtype == np.float32:
        tested += jnp.where(
            accuracy.tol_is_given, 0, _GAP_AS_NOISE * jnp.max(of_gap / jnp.max(spread)) * spread
        )
    rounding = Rounding.of(tested, spread, dtype)

    same = clipped is problem or is_same_optimum(problem, clipped, prediction)
    judged = accuracy.verdict(cause, tested_gap, gap_error, rounding, same)
    if problem.loss._is_a_formula or may_have_no_minimum(problem):
        fault = jnp.where(has_point(cause), _fault_of_problem(clipped, best, cause), 0)
        judged = first_failure(fault, judged)

    of_gram = _WORST_OF_NOISE * noise * (float(jnp.finfo(dtype).eps) / float(eps(noise)))
    of_answer = float(jnp.finfo(result_dtype(noise)).eps) * jnp.abs(prediction + transformed.centre)
    errors = of_gram, of_gap, jnp.where(problem.mass > 0, of_answer, 0)
    error = sum(each.reshape(()) if each.size == 1 else totals(maxima=[each])[0] for each in errors)
    if problem.ridge and has_feature_weights(problem.quadratic.inputs):
        rounding = Rounding.of(_noise_without_weights(transformed, point), spread, dtype)
    return judged, Measures(gap_error, jnp.asarray(error), rounding)


def _noise_of_linear_terms(transformed: TransformedProblem, point: Candidate) -> Array | int:
    """A large offset, or covariates far from zero, round whatever they are added to."""
    sizes: Any = 0
    if transformed.offset is not None:
        counted = transformed.problem.mass > 0
        sizes += jnp.max(jnp.where(counted, jnp.abs(transformed.offset), 0), 0)
    if (whitening := transformed.whitening) is not None:
        sizes += mm(jnp.abs(whitening.centre), jnp.abs(whitening.coefficients(point.intercept)[1]))
    return eps(point.dual) / 2 * sizes


def _noise_of_derivatives(problem: Problem, point: Candidate) -> Array | int:
    """In float32, a fit to smooth targets can be precise on a system that is singular to rounding.

    Its derivatives solve that system for a rough right side, so they have the noise of a fit whose
    residuals are a fair share of the spread. This is that noise, over the spread.
    """
    if point.dual.dtype == np.float64 or point.primal is not None:
        return 0
    if not problem.ridge or problem.smoothness is None:
        return 0
    coef = problem.coef(jnp.full_like(point.dual, _ROUGH_SHARE) * problem.smoothness)
    return jnp.max(noise_of_product(problem.quadratic.diagonal(), coef), 0)


def _noise_without_weights(transformed: TransformedProblem, point: Candidate) -> Columns:
    """A fit on features may be accurate although their Gram times `coef` would be only noise."""
    problem = transformed.problem
    diagonal = problem.quadratic.diagonal()
    if transformed.feature_centre is not None:
        diagonal = (jnp.sqrt(diagonal) + jnp.linalg.norm(transformed.feature_centre)) ** 2
    return jnp.where(problem.mass > 0, noise_of_product(diagonal, problem.coef(point.dual)), 0)


def _fault_of_problem(problem: Problem, best: Certified, cause: Array) -> Int[Array, ""]:
    """What a solution shows to be wrong with the problem itself, whatever its gap."""
    point = best.point
    residual = problem.residual(point.fitted, point.intercept)
    curvature = jax.jvp(problem.gradient, (residual,), (jnp.ones_like(residual),))[1]
    dual = jnp.where(cause == Cause.STEP_LIMIT, 0, point.dual)  # It may be far from the optimum.
    return first_failure(
        problem.loss._cause_at(dual, curvature, problem.mass > 0),
        (not may_have_no_minimum(problem) or has_minimum(problem, best), Cause.NO_MINIMUM),
    )


def _is_definite_along(problem: Problem, point: Candidate, dtype: np.dtype) -> Array | bool:
    """Whether the solution's squared norm is no further below zero than rounding explains.

    A large Gram was validated on a sample of its rows only. If it is indefinite all the same, the
    solver tends to run along a negative direction, which shows here.
    """
    if not problem.ridge:
        return True
    trace, squares = totals(problem.quadratic.diagonal(), problem.coef(point.dual) ** 2)
    return ~(point.penalty < -negative_share(dtype) * trace * squares)
