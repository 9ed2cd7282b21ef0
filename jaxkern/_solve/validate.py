"""From the arguments of `solve` to a problem, in stages that other calls can share."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._core.arrays import (
    Columns,
    all_finite,
    cast,
    columns,
    replace_unless,
    stop_gradient,
    stop_gradient_if_failed,
    totals,
)
from jaxkern._core.checks import Sample, as_sample, count, number, require_number, traced
from jaxkern._core.compilation import compiled
from jaxkern._core.status import Cause, first_failure
from jaxkern._solve.targets import clipped_target, target_centre
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.grams._dense import as_any_gram
from jaxkern.grams._features import as_features
from jaxkern.grams._operator import Operator, as_operator
from jaxkern.grams._regularized import Regularized
from jaxkern.losses._base import Loss, as_loss, require_no_grid
from jaxkern.solvers._grain import RoundingModel, spread_of
from jaxkern.solvers._problem import Intercept, Problem, make_problem


class Inputs(Sample):
    """Arrays of one dtype and of shapes that agree. `with_gram` fills in the last two."""

    loss: Loss
    lam: Float[Array, ""]
    regularizer: ConvexFunction | None
    tol: Float[Array, ""] | None
    max_steps: Int[Array, ""] | None
    gram: Operator = None  # pyright: ignore[reportAssignmentType]
    gram_cause: Any = 0


def as_inputs(
    sample: Sample,
    loss: Any,
    lam: Any,
    regularizer: Any = None,
    tol: Any = None,
    max_steps: Any = None,
) -> Inputs:
    if not isinstance(regularizer, ConvexFunction | None):
        raise TypeError(
            f"`regularizer` must be an instance from `jk.regularizers`; got {regularizer!r}."
        )
    if regularizer is not None and not regularizer.elementwise:
        raise ValueError("`regularizer` must be a sum over the weights, with scalar parameters.")
    dtype = sample.y.dtype
    loss, regularizer = cast((as_loss(loss), regularizer), dtype)
    limits = number(tol, "tol", dtype), count(max_steps, "max_steps")
    data = sample.y, sample.weights, sample.mask, sample.intercept
    return Inputs(*data, loss, traced(lam, "lam", dtype), regularizer, *limits)


def gram_and_sample(
    gram: Any, y: Any, weights: Any, mask: Any, intercept: Any
) -> tuple[AnyGram, Sample]:
    gram = as_any_gram(gram)
    sample = as_sample(y, gram.size, gram._values_of_dtype, weights, mask, intercept)
    return cast(gram, sample.y.dtype), sample


@compiled
def validate_gram(gram: AnyGram) -> Int[Array, ""]:
    return stop_gradient(gram)._validate()


def with_gram(inputs: Inputs, gram: AnyGram, cause: Array | None = None) -> Inputs:
    """`cause` is the Gram's, if known. A Gram is too large to copy: only its derivative is cut."""
    cause = validate_gram(gram) if cause is None else cause
    gram = stop_gradient_if_failed(cause, gram)
    regularizer = inputs.regularizer
    if regularizer is None:
        operator = as_operator(gram)
    else:
        regularizer, cause = _validate_regularizer(regularizer, cause)
        operator = Regularized(as_features(gram), regularizer)
    shape = inputs.y.shape
    grid = operator.quadrature
    if grid is not None and shape[1:] != grid.shape:
        raise ValueError(
            f"`y` must have shape ({gram.size}, {len(grid)}), one column for each point of the "
            f"output grid; got {shape}."
        )
    inputs.loss.check_shape(shape, grid is not None)
    return dataclasses.replace(inputs, gram=operator, gram_cause=cause)


@compiled
def _validate_regularizer(
    regularizer: ConvexFunction, cause: Array
) -> tuple[ConvexFunction, Array]:
    valid = regularizer.has_valid_parameters()
    return replace_unless(valid, regularizer, 2.0), first_failure(cause, (valid, Cause.REGULARIZER))


@compiled
def _validate_loss(loss: Loss, y: Array, mask: Array | None) -> tuple[Loss, Columns, Array]:
    """The loss in its canonical form, the labels, and the cause if either is invalid."""
    y = columns(y)
    mask = None if mask is None else columns(mask)
    y = y if mask is None else jnp.where(mask, y, loss.placeholder(y))
    cause = first_failure(
        (all_finite(y), Cause.Y),
        (_has_valid_pieces(loss, y), Cause.PIECES),
        (loss.has_valid_parameters(), Cause.LOSS),
        loss._label_cause(y, mask),
    )
    y = jnp.where(cause == 0, y, loss.placeholder(y))
    return replace_unless(cause == 0, loss, 0.5).canonical_form(y), y, cause


def _has_valid_pieces(loss: Loss, labels: Columns) -> Array | bool:
    """Slopes out of order would make the loss concave somewhere, and the gap no bound."""
    first = labels[0]
    if not (first.size == 1 or loss.term(first).elementwise):
        return True
    if loss.term(first[:1]).as_piecewise_linear() is None:
        return True
    valid = jax.vmap(lambda y: loss.term(y).as_piecewise_linear().has_valid_parameters())
    return jnp.all(valid(labels.reshape(-1, 1)))


class TransformedProblem(NamedTuple):
    problem: Problem
    offset: Intercept  # What was taken out of the target.
    pulled: Columns | None  # The target that the solver is given, if it may differ.
    cause: Int[Array, ""]


def build_problem(inputs: Inputs) -> TransformedProblem:
    """Invalid values give way to harmless ones, so that a failed lane spoils no other."""
    require_number(inputs.lam, "lam", "`jax.vmap` or `jk.path`")
    require_no_grid(inputs.loss, "`jax.vmap` or `jk.path`")
    loss, labels, cause = _validate_loss(inputs.loss, inputs.y, inputs.mask)
    transformed = _build_problem(
        dataclasses.replace(inputs, loss=loss, y=labels, tol=None, max_steps=None), cause
    )
    return transformed._replace(
        problem=dataclasses.replace(transformed.problem, operator=inputs.gram)
    )


@compiled
def _build_problem(inputs: Inputs, cause: Array) -> TransformedProblem:
    labels = inputs.y
    lam = inputs.lam
    weights = inputs.weights
    checks = ((lam > 0) & jnp.isfinite(lam), Cause.LAM), inputs.weights_cause()
    cause = first_failure(inputs.gram_cause, cause, *checks)
    labels, loss = stop_gradient_if_failed(cause, (labels, inputs.loss))
    lam, weights = replace_unless(cause == 0, (lam, weights), 1.0)
    if weights is None:
        weights = jnp.full(len(labels), 1 / len(labels), labels.dtype)
    else:
        weights = weights / totals(maxima=[weights])[0]
        weights = weights / jnp.sum(weights)
    mask = None if inputs.mask is None else columns(inputs.mask)
    problem = make_problem(inputs.gram, loss, labels, weights, mask, lam, inputs.intercept)
    offset = target_centre(problem) if inputs.intercept else jnp.zeros_like(labels[0])
    problem = dataclasses.replace(problem, target=problem.observed(problem.target - offset))
    fixed = stop_gradient(problem)
    pulled = clipped_target(fixed)
    grain = _grain(fixed, fixed.target if pulled is None else pulled)
    # Returning the Gram would copy it.
    return TransformedProblem(
        dataclasses.replace(problem, operator=None, rounding=grain), offset, pulled, cause
    )


def _grain(problem: Problem, target: Columns) -> RoundingModel | None:
    """In ridge regression the rounding of the Gram's own entries is all that matters."""
    if target.dtype == jnp.float64 or (problem.loss.is_square and problem.ridge):
        return None
    diagonal = problem.operator.ridge_diagonal()
    if diagonal is None:
        return None
    spread = spread_of(target, problem.mass, problem.loss.has_classes)
    return RoundingModel.of(diagonal, spread)
