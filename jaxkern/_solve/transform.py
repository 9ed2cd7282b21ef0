"""Stage 2: from valid inputs to the problem that the solvers are given.

The loss takes its canonical form, the weights sum to one, the covariates are whitened, and the
targets lose the offset and are centred and clipped. None of this changes the answer.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._linear.span import Intercept, Moments, Span, Whitening, by_column, whitened
from jaxkern._numerics.arrays import Columns, columns, ratio
from jaxkern._numerics.products import mm
from jaxkern._numerics.reductions import every, totals
from jaxkern._problem.problem import Problem, make_problem
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import replace_unless, stop_gradient
from jaxkern._solve.targets import clipped_and_ordinary, target_centre
from jaxkern._solve.validate import Inputs, validate_loss, validate_numbers
from jaxkern.solvers._base import Iterate

_SILENT = -60.0  # The logarithm of a rate that is below any rounding error, and yet not zero.


class TransformedProblem(NamedTuple):
    """A problem, and what was done to it.

    Attributes:
        problem: With centred targets. Derivatives and the reported objective are this one's.
        centre: What was taken out of each column of the targets, to be added to the intercept.
        clipped_target: The targets with the far ones moved in, or None if none can be.
        cause: Why the inputs are invalid, or zero. If they are, `problem` is a harmless stand-in.
        feature_centre: What was taken out of explicit features, or None.
        offset: What was taken out of the targets, to be added to the predictions; or None.
        whitening: From the covariates to the problem's span, or None.
        determined: In a fold with covariates, the projection on the intercepts that it decides.
    """

    problem: Problem
    centre: Intercept
    clipped_target: Columns | None
    cause: Int[Array, ""]
    feature_centre: Float[Array, " d"] | None
    offset: Columns | None
    whitening: Whitening | None
    determined: Moments | None

    def level_of_features(self, coef: Columns, primal: Array | None = None) -> Intercept | int:
        """What centring the features has moved from the fitted values into the intercept."""
        if self.feature_centre is None:
            return 0
        primal = self.problem.operator.primal(coef) if primal is None else primal
        assert primal is not None
        return mm(self.feature_centre, primal)

    def with_unseen_levels(self, intercept: Intercept) -> Intercept:
        """A level that a fold holds out whole gets the mean of the other rows' unpenalised part."""
        if self.determined is None or self.whitening is None:
            return intercept
        span, mass = self.problem.span, self.problem.mass
        level = ratio(jnp.sum(mass * span.at_rows(intercept), 0), jnp.sum(mass, 0))
        common = span.of_constant(level) * (len(intercept) > len(self.whitening.centre))
        return common + by_column(self.determined, intercept - common)

    def to_given(self, coef: Columns) -> Intercept:
        """What to add to an intercept of `problem`, for the targets and features as given."""
        return self.problem.span.of_constant(self.centre - self.level_of_features(coef))

    def centred(self, start: Iterate) -> Iterate:
        """`start`, whose intercept belongs to the targets as the user gave them, for `problem`."""
        intercept = self.problem.zero_intercept
        if self.problem.intercept and start.intercept.shape == intercept.shape:
            moved = start.intercept - self.to_given(start.coef)
            # A start of zeros is no guess, and gives way to the centre.
            intercept = jnp.where(every([start.dual == 0, start.intercept == 0]), 0, moved)
        return dataclasses.replace(start, intercept=intercept)

    @property
    def clipped(self) -> Problem:
        """The problem that is solved and certified."""
        if self.clipped_target is None:
            return self.problem
        return dataclasses.replace(self.problem, target=self.clipped_target)

    @property
    def for_solver(self) -> Problem:
        return dataclasses.replace(self.clipped, operator=self.problem.operator.as_constant())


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
    span, whitening, cause = _span(inputs, weights, mask, cause)
    is_silent = _silent_columns(inputs, weights, mask)
    if is_silent is not None:
        mask = jnp.broadcast_to(~is_silent, labels.shape) & (True if mask is None else mask)
    problem = make_problem(
        inputs.operator, inputs.loss, labels, weights, mask, inputs.lam, inputs.intercept, span
    )
    offset = None if inputs.offset is None else columns(inputs.offset)
    if offset is not None:
        problem = dataclasses.replace(problem, target=problem.target - offset)
    centre = target_centre(problem) if inputs.intercept else jnp.zeros_like(labels[0])
    if is_silent is not None:
        centre = jnp.where(is_silent, _SILENT, centre)
    problem = dataclasses.replace(problem, target=problem.observed(problem.target - centre))
    fixed = stop_gradient(problem)
    clipped, size = clipped_and_ordinary(fixed)
    # A compiled function copies what it returns, so the caller puts the Gram back.
    problem = dataclasses.replace(problem, operator=None, ordinary_size=size)
    is_fold = inputs.all_weights is not None and problem.has_covariates
    determined = fixed.span.determined_by(fixed.mass > 0) if is_fold else None
    return TransformedProblem(
        problem, centre, clipped, cause, inputs.feature_centre, offset, whitening, determined
    )


def _silent_columns(inputs: Inputs, weights: Array, mask: Array | None) -> Array | None:
    """Among several targets of counts, those with no event. None if there can be no such target.

    The best intercept of one is −∞. It is left out of the solve, so that the others have a minimum.
    """
    is_one_of_several = inputs.is_a_column or inputs.y.shape[1] > 1
    is_free = inputs.intercept and inputs.operator.quadrature is None
    if not (inputs.loss._is_of_counts and is_one_of_several and is_free):
        return None
    counted = (weights > 0)[:, None] & (True if mask is None else mask)
    return jnp.any(counted, 0) & ~jnp.any(counted & (inputs.y > 0), 0)


def _span(
    inputs: Inputs, weights: Array, mask: Array | None, cause: Array
) -> tuple[Span, Whitening | None, Array]:
    """It does not depend on the weights, so that folds can share its work with the Gram."""
    if inputs.covariates is None:
        return Span(), None, cause
    span, whitening, is_independent = whitened(inputs.covariates, inputs.intercept)
    if inputs.leaves_out:
        counted = ((weights if inputs.all_weights is None else inputs.all_weights) > 0)[:, None]
        is_independent &= span.is_determined_by(counted if mask is None else counted & mask)
    return span, whitening, first_failure(cause, (is_independent, Cause.DEPENDENT))


def _normalised(weights: Array | None, labels: Columns) -> Array:
    if weights is None:
        return jnp.full(len(labels), 1 / len(labels), labels.dtype)
    weights = weights / totals(maxima=[weights])[0]  # Or their sum might overflow.
    return weights / jnp.sum(weights)
