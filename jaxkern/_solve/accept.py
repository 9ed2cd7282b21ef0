"""Stage 4: measure what rounding has done to a finished run, and have `Accuracy` judge it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxkern._core.arrays import totals
from jaxkern._core.deferred import deferred
from jaxkern._core.status import Cause, first_failure, has_point
from jaxkern._solve.targets import is_same_optimum
from jaxkern._solve.transform import TransformedProblem
from jaxkern.grams._dense import NEGATIVE_SHARE
from jaxkern.solvers._accuracy import Accuracy
from jaxkern.solvers._certificate import Candidate, Certified
from jaxkern.solvers._driver import Run
from jaxkern.solvers._problem import Problem
from jaxkern.solvers._recession import has_minimum, may_have_no_minimum
from jaxkern.solvers._rounding_errors import RoundingErrors, rounding_errors


class Verdict(NamedTuple):
    cause: Int[Array, ""]
    has_point: Bool[Array, ""]  # It follows from `cause`, but is known far more cheaply.
    errors: RoundingErrors


def accept(transformed: TransformedProblem, found: Run, factor: Any, accuracy: Accuracy) -> Verdict:
    """A program that reads neither the status nor the gap holds only the test for a point."""
    is_definite = _is_definite_along(transformed.problem, found.best.point)
    cause = first_failure((~has_point(found.cause) | is_definite, Cause.INDEFINITE), found.cause)
    like = cause, RoundingErrors(*[found.best.gap] * len(RoundingErrors._fields))
    judged, errors = deferred(_judge, like, transformed, found.best, cause, factor, accuracy)
    return Verdict(judged, has_point(cause), errors)


def _judge(
    transformed: TransformedProblem, best: Certified, cause: Array, factor: Any, accuracy: Accuracy
) -> tuple[Int[Array, ""], RoundingErrors]:
    """The final cause, and the errors on which it is based. It takes no point away."""
    problem = transformed.problem
    clipped = transformed.clipped
    point = best.point
    prediction = point.fitted + problem.span.at_rows(point.intercept)
    same = clipped is problem or is_same_optimum(problem, clipped, prediction)
    errors = rounding_errors(clipped, best, transformed.centre, factor)
    judged = accuracy.verdict(clipped, best, cause, errors, same)
    if problem.loss._is_a_formula or may_have_no_minimum(problem):
        fault = jnp.where(has_point(cause), _fault_of_problem(clipped, best, cause), 0)
        judged = first_failure(fault, judged)
    return judged, errors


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


def _is_definite_along(problem: Problem, point: Candidate) -> Array | bool:
    """Whether the solution's squared norm is no further below zero than rounding explains.

    A large Gram was validated on a sample of its rows only. If it is indefinite all the same, the
    solver tends to run along a negative direction, which shows here.
    """
    if not problem.ridge:
        return True
    trace, squares = totals(problem.quadratic.diagonal(), problem.coef(point.dual) ** 2)
    return ~(point.penalty < -NEGATIVE_SHARE * trace * squares)
