"""Stage 4: measure what rounding has done to a finished run, and have `Accuracy` judge it."""

from typing import Any

from jaxtyping import Array, Int

from jaxkern._core.arrays import totals
from jaxkern._core.status import Cause, first_failure, has_point
from jaxkern._solve.targets import is_same_optimum
from jaxkern._solve.transform import TransformedProblem
from jaxkern.grams._dense import NEGATIVE_SHARE
from jaxkern.solvers._accuracy import Accuracy
from jaxkern.solvers._certificate import Candidate
from jaxkern.solvers._driver import Run
from jaxkern.solvers._problem import Problem
from jaxkern.solvers._rounding_errors import RoundingErrors, rounding_errors


def accept(
    transformed: TransformedProblem, found: Run, factor: Any, accuracy: Accuracy
) -> tuple[Int[Array, ""], RoundingErrors]:
    """The solution's cause, and the errors on which that is based."""
    problem = transformed.problem
    clipped = transformed.clipped
    point = found.best.point
    same = clipped is problem or is_same_optimum(problem, clipped, point.fitted + point.intercept)
    errors = rounding_errors(clipped, found.best, transformed.centre, factor)
    cause = first_failure(
        (~has_point(found.cause) | _is_definite_along(problem, point), Cause.INDEFINITE),
        accuracy.verdict(clipped, found.best, found.cause, errors, same),
    )
    return cause, errors


def _is_definite_along(problem: Problem, point: Candidate) -> Array | bool:
    """Whether the solution's squared norm is no further below zero than rounding explains.

    A large Gram was validated on a sample of its rows only. If it is indefinite all the same, the
    solver tends to run along a negative direction, which shows here.
    """
    if not problem.ridge:
        return True
    trace = problem.quadratic.sizes(point.dual.shape[1])[0]
    coef = problem.coef(point.dual)
    return ~(point.penalty < -NEGATIVE_SHARE * trace * totals(coef**2)[0])
