"""Stage 1: from what the user passed to arrays of one dtype, and the cause if they are invalid.

A wrong shape raises here, while tracing. A wrong value cannot, so it becomes a `Cause`, and gives
way to a harmless stand-in: a failed lane of a `vmap` must bring no NaN to what the lanes share.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._inputs.by_row import map_rows, of_first_row, row_values, unwrapped
from jaxkern._inputs.checks import count, number, require_number, traced
from jaxkern._inputs.given import Given
from jaxkern._inputs.sample import Sample, with_usable_rows
from jaxkern._numerics.arrays import Columns, columns
from jaxkern._numerics.reductions import all_finite
from jaxkern._numerics.rows import with_stand_ins
from jaxkern._results.status import Cause, first_failure, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.trees import (
    cast,
    is_traced,
    replace_unless,
    stop_gradient,
    stop_gradient_if_failed,
)
from jaxkern._solve.solution import Solution
from jaxkern.convex import AddSquare, Sum
from jaxkern.convex._base import ConvexFunction
from jaxkern.grams._base import AnyGram
from jaxkern.grams._dense import as_any_gram
from jaxkern.grams._features import Features, as_features, centred_features
from jaxkern.grams._operator import Operator, Quadratic, as_operator
from jaxkern.grams._regularized import regularized
from jaxkern.losses._base import Loss, as_loss, require_no_grid
from jaxkern.losses._formula import Formula
from jaxkern.losses._mixed import Mixed
from jaxkern.losses._stacked import Stacked
from jaxkern.losses._thresholds import open_threshold
from jaxkern.solvers._base import Iterate

# Stand-ins that are in range for every parameter of a built-in loss, and of a built-in regularizer.
_VALID_LOSS = 0.5
_VALID_REGULARIZER = 2.0


class Inputs(Sample):
    """Arrays of one dtype and of shapes that agree. `with_gram` fills in the Gram's.

    Attributes:
        all_weights: In a fold, the weights before it held any row out.
        is_a_column: Whether `y` is one of several columns that are solved apart.
    """

    loss: Loss
    lam: Float[Array, ""]
    regularizer: ConvexFunction | None
    tol: Float[Array, ""] | None
    max_steps: Int[Array, ""] | None
    operator: Operator = None  # pyright: ignore[reportAssignmentType]
    gram_cause: Any = 0
    feature_centre: Float[Array, " d"] | None = None
    all_weights: Float[Array, " n"] | None = None
    is_a_column: bool = eqx.field(static=True, default=False)

    @property
    def has_separate_weights(self) -> bool:
        return self.regularizer is None or self.regularizer.elementwise


def as_inputs(
    sample: Sample,
    loss: Any,
    lam: Any,
    regularizer: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    is_learned: bool = False,
) -> Inputs:
    if not is_learned and (name := open_threshold(as_loss(loss))):
        raise TypeError(
            f"Give the loss its `{name}`, or let `jk.learn` take it from the residuals."
        )
    if not isinstance(regularizer, ConvexFunction | None):
        raise TypeError(
            f"`regularizer` must be an instance from `jk.regularizers`; got {regularizer!r}."
        )
    if isinstance(regularizer, Sum):  # In this form its conjugate needs no search.
        for square, other in (regularizer.f, regularizer.g), (regularizer.g, regularizer.f):
            regularizer = (
                AddSquare(other, square._quadratic)
                if square._quadratic is not None
                else regularizer
            )
    if (
        regularizer is not None
        and not regularizer.elementwise
        and regularizer.strong_convexity is None
    ):
        raise ValueError(
            "`regularizer` must be strongly convex, or a sum over the weights with scalar "
            "parameters. Add a square to it with `jk.convex.AddSquare`."
        )
    dtype = sample.y.dtype
    loss, regularizer = cast((as_loss(loss), regularizer), dtype)
    for values in row_values(loss):
        if values.shape != sample.y.shape[:1]:
            raise ValueError(
                f"`ByRow` needs a value for each of the {len(sample.y)} rows; got {values.shape}."
            )
    limits = number(tol, "tol", dtype), count(max_steps, "max_steps")
    data = sample.y, sample.weights, sample.mask, sample.intercept, sample.input_cause
    named: Any = {name: getattr(sample, name) for name in ("offset", "covariates", "gram_dtype")}
    return Inputs(*data, loss, traced(lam, "lam", dtype), regularizer, *limits, **named)


def read_gram(gram: Any, given: Given, channels: bool = True) -> tuple[AnyGram, Sample]:
    """The way in for a call that takes a Gram."""
    labelled = gram
    gram = as_any_gram(gram)
    sample = given.sample(gram.size, channels=channels, gram=labelled)
    sample = dataclasses.replace(sample, gram_dtype=gram._dtype_of_entries)
    gram = cast(gram, sample.y.dtype)
    return with_usable_rows(gram, sample, _finite_rows, _with_stand_ins, Cause.GRAM)


@compiled
def _finite_rows(gram: AnyGram) -> Array | None:
    return gram._finite_rows()


@compiled
def _with_stand_ins(gram: AnyGram, finite: Array) -> AnyGram:
    return gram._with_stand_ins(finite)


@compiled
def validate_gram(gram: AnyGram, dtype: np.dtype) -> Int[Array, ""]:
    return stop_gradient(gram)._validate(dtype)


def with_gram(inputs: Inputs, gram: AnyGram, cause: Array | None = None) -> Inputs:
    """`cause` is the Gram's, if known. A Gram is too large to copy: only its derivative is cut."""
    cause = validate_gram(gram, inputs.gram_dtype) if cause is None else cause
    gram = stop_gradient_if_failed(cause, gram)
    centre = None
    if inputs.intercept and isinstance(gram, Features):
        gram, centre = centred_features(gram)
    regularizer = inputs.regularizer
    if regularizer is None:
        operator = as_operator(gram)
    else:
        regularizer, cause = _validate_regularizer(regularizer, cause)
        operator = regularized(as_features(gram), regularizer)
    if isinstance(operator, Quadratic) and inputs.gram_dtype != np.float64:
        operator = dataclasses.replace(operator, is_rounded=True)
    shape = inputs.y.shape
    grid = operator.quadrature
    if grid is not None and shape[1:2] != grid.shape:
        raise ValueError(
            f"`y` must have shape ({gram.size}, {len(grid)}), one column for each point of the "
            f"output grid; got {shape}."
        )
    if grid is not None and len(shape) == 3:
        assert isinstance(operator, Quadratic)
        operator = operator.for_channels(shape[2])
    inputs.loss.check_shape(shape, grid is not None)
    return dataclasses.replace(inputs, operator=operator, gram_cause=cause, feature_centre=centre)


@compiled
def _validate_regularizer(
    regularizer: ConvexFunction, cause: Array
) -> tuple[ConvexFunction, Array]:
    valid = regularizer.has_valid_parameters()
    regularizer = replace_unless(valid, regularizer, _VALID_REGULARIZER)
    return regularizer, first_failure(cause, (valid, Cause.REGULARIZER))


def validate_loss(inputs: Inputs) -> tuple[Inputs, Int[Array, ""]]:
    """`inputs` with the loss in its canonical form and `y` as its labels, and the cause."""
    require_number(inputs.lam, "lam", "`jax.vmap` or `jk.path`")
    if isinstance(inputs.loss, Mixed):  # Each of its parts has been through here.
        return inputs, first_failure()
    require_no_grid(inputs.loss, "`jax.vmap` or `jk.path`")
    loss, labels, cause = _validate_loss(inputs.loss, inputs.y, inputs.mask, inputs.weights)
    return dataclasses.replace(inputs, loss=loss, y=labels), cause


@compiled
def _validate_loss(
    loss: Loss, y: Array, mask: Array | None, weights: Array | None
) -> tuple[Loss, Columns, Array]:
    y = columns(y)
    mask = None if mask is None else columns(mask)
    counts = mask
    if weights is not None:
        counts = weights[:, None] if mask is None else weights[:, None] * mask
    if counts is not None:
        loss = map_rows(lambda values: _where_dropped(values, counts), loss)
    first = of_first_row(loss)
    y = y if mask is None else jnp.where(mask, y, first.placeholder(y))
    if weights is not None and (valid := unwrapped(loss).has_valid_labels(y)) is not True:
        # Valid labels stay, since a weight of zero has a derivative that depends on them.
        y = jnp.where(valid | (weights != 0)[:, None], y, first.placeholder(y))
    cause = first_failure(
        (all_finite(y), Cause.Y),
        (_has_valid_pieces(first, y), Cause.PIECES),
        (unwrapped(loss).has_valid_parameters(), Cause.LOSS),
        unwrapped(loss)._label_cause(y, mask),
    )
    y = jnp.where(cause == 0, y, first.placeholder(y))
    loss = replace_unless(cause == 0, loss, _VALID_LOSS)
    if row_values(loss) and not isinstance(loss, Formula):
        return Stacked.of(loss, y, is_canonical=True), y, cause
    form, fault = loss._solver_form(y, counts)
    return form, y, cause if isinstance(fault, int) else first_failure(cause, fault)


def _where_dropped(values: Array, counts: Array) -> Array:
    """A row that does not count may have no parameter of its own."""
    is_finite = jnp.isfinite(values)
    return jnp.where(jnp.any(counts != 0, 1), values, with_stand_ins(values, is_finite))


def _has_valid_pieces(loss: Loss, labels: Columns) -> Array | bool:
    """Slopes out of order would make the loss concave somewhere, and the gap no bound."""
    first = labels[0]
    if not (first.size == 1 or loss.term(first).elementwise):
        return True
    if loss.term(first[:1]).as_piecewise_linear() is None:
        return True
    valid = jax.vmap(lambda y: loss.term(y).as_piecewise_linear().has_valid_parameters())
    return jnp.all(valid(labels.reshape(-1, 1)))


def validate_numbers(inputs: Inputs, loss_cause: Array) -> tuple[Inputs, Int[Array, ""]]:
    """`inputs` with a valid `lam` and weights, and the first cause among all the inputs."""
    cause = first_failure(
        inputs.gram_cause,
        loss_cause,
        ((inputs.lam > 0) & jnp.isfinite(inputs.lam), Cause.LAM),
        inputs.rows_cause(),
    )
    names = "y", "loss", "offset", "covariates"
    cut = stop_gradient_if_failed(cause, {name: getattr(inputs, name) for name in names})
    lam, weights = replace_unless(cause == 0, (inputs.lam, inputs.weights), 1.0)
    return dataclasses.replace(inputs, lam=lam, weights=weights, **cut), cause


def as_start(init: Any, sample: Sample) -> Iterate | None:
    y = sample.y
    solution = getattr(init, "solution", init)
    if solution is None:
        return None
    if not isinstance(solution, Solution):
        raise TypeError(f"`init` must be an earlier solution or model; got {type(init).__name__}.")
    require_single(solution)
    if solution.dual.shape != y.shape:
        raise ValueError(f"`init` solved a `y` of shape {solution.dual.shape}, not {y.shape}.")
    has_intercept = not is_traced(solution) and np.any(np.nan_to_num(solution.intercept))
    if has_intercept and not sample.intercept:
        raise ValueError("`init` has an intercept, and this call has none. Pass `intercept=True`.")
    if solution.covariate_coef is not None and sample.covariates is None:
        raise ValueError("`init` was fitted with `covariates`, and this call has none. Pass them.")
    return cast(solution._resume, y.dtype)
