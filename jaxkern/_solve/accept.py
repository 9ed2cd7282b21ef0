"""Stage 4: measure what rounding has done to a finished run, and have `Accuracy` judge it."""

from typing import Any, NamedTuple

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
    return accuracy.verdict(clipped, best, cause, errors, same), errors


def _is_definite_along(problem: Problem, point: Candidate) -> Array | bool:
    """Whether the solution's squared norm is no further below zero than rounding explains.

    A large Gram was validated on a sample of its rows only. If it is indefinite all the same, the
    solver tends to run along a negative direction, which shows here.
    """
    if not problem.ridge:
        return True
    trace, squares = totals(problem.quadratic.diagonal(), problem.coef(point.dual) ** 2)
    return ~(point.penalty < -NEGATIVE_SHARE * trace * squares)
