"""Stage 2: from valid inputs to the problem that the solvers are given.

The loss takes its canonical form, the weights sum to one, and the targets are centred and clipped.
None of this changes the answer.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import Columns, columns, every, mm, replace_unless, stop_gradient, totals
from jaxkern._core.compilation import compiled
from jaxkern._solve.targets import clipped_target, target_centre
from jaxkern._solve.validate import Inputs, validate_loss, validate_numbers
from jaxkern.solvers._base import Iterate
from jaxkern.solvers._problem import Intercept, Problem, make_problem
from jaxkern.solvers._rounding_model import RoundingModel, spread_of


class TransformedProblem(NamedTuple):
    """A problem, and what was done to it.

    Attributes:
        problem: With centred targets. Derivatives and the reported objective are this one's.
        centre: What was taken out of each column of the targets, to be added to the intercept.
        clipped_target: The targets with the far ones moved in, or None if none can be.
        cause: Why the inputs are invalid, or zero. If they are, `problem` is a harmless stand-in.
        feature_centre: What was taken out of explicit features, or None.
    """

    problem: Problem
    centre: Intercept
    clipped_target: Columns | None
    cause: Int[Array, ""]
    feature_centre: Float[Array, " d"] | None

    def level_of_features(self, coef: Columns, primal: Array | None = None) -> Intercept | int:
        """What centring the features has moved from the fitted values into the intercept."""
        if self.feature_centre is None:
            return 0
        primal = self.problem.operator.primal(coef) if primal is None else primal
        assert primal is not None
        return mm(self.feature_centre, primal)

    def centred(self, start: Iterate) -> Iterate:
        """`start`, whose intercept belongs to the targets as the user gave them, for `problem`."""
        intercept = 0 * self.centre
        if self.problem.intercept:  # A start of zeros is no guess, and gives way to the centre.
            moved = start.intercept - self.centre + self.level_of_features(start.coef)
            intercept = jnp.where(every([start.dual == 0, start.intercept == 0]), 0, moved)
        return dataclasses.replace(start, intercept=intercept)

    @property
    def clipped(self) -> Problem:
        """The problem that is solved and certified."""
        if self.clipped_target is None:
            return self.problem
        return dataclasses.replace(self.problem, target=self.clipped_target)


def build_problem(inputs: Inputs) -> TransformedProblem:
    """It is compiled in two parts, so that losses of one canonical form share the larger."""
    inputs, cause = validate_loss(inputs)
    transformed = _transform(dataclasses.replace(inputs, tol=None, max_steps=None), cause)
    problem = dataclasses.replace(transformed.problem, operator=inputs.operator)
    return transformed._replace(problem=problem)


@compiled
def _transform(inputs: Inputs, cause: Array) -> TransformedProblem:
    inputs, cause = validate_numbers(inputs, cause)
    labels = inputs.y
    mask = None if inputs.mask is None else columns(inputs.mask)
    weights = replace_unless(cause == 0, inputs.live_weights, 1.0) if inputs.leaves_out else None
    weights = _normalised(weights, labels)
    problem = make_problem(
        inputs.operator, inputs.loss, labels, weights, mask, inputs.lam, inputs.intercept
    )
    centre = target_centre(problem) if inputs.intercept else jnp.zeros_like(labels[0])
    problem = dataclasses.replace(problem, target=problem.observed(problem.target - centre))
    fixed = stop_gradient(problem)
    clipped = clipped_target(fixed)
    rounding = _rounding_model(fixed, fixed.target if clipped is None else clipped)
    # A compiled function copies what it returns, so the caller puts the Gram back.
    problem = dataclasses.replace(problem, operator=None, rounding=rounding)
    return TransformedProblem(problem, centre, clipped, cause, inputs.feature_centre)


def _normalised(weights: Array | None, labels: Columns) -> Array:
    if weights is None:
        return jnp.full(len(labels), 1 / len(labels), labels.dtype)
    weights = weights / totals(maxima=[weights])[0]  # Or their sum might overflow.
    return weights / jnp.sum(weights)


def _rounding_model(problem: Problem, target: Columns) -> RoundingModel | None:
    """None where compensated products and settling would gain nothing.

    That is so in float64. It is also so for ridge regression, whose refined linear solve is as
    accurate as the rounding of the Gram's own entries allows.
    """
    if target.dtype == jnp.float64 or (problem.loss.is_square and problem.ridge):
        return None
    diagonal = problem.operator.ridge_diagonal()
    if diagonal is None:
        return None
    return RoundingModel.of(diagonal, spread_of(target, problem.mass, problem.loss.has_classes))
