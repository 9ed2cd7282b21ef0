"""Kernel gradient, sign and coordinate descent with early stopping."""

import functools
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import as_array, length
from jaxkern._inputs.entry import entry_point
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.arrays import Scalar, columns
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Cause, first_failure, raise_if_failed
from jaxkern._runtime.attach import differentiate_as, forward_only
from jaxkern._runtime.batching import lane_by_lane
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import REPEAT_LIMIT, repeat
from jaxkern._runtime.memory import require_room
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.precision import Precision
from jaxkern._runtime.trees import (
    cast,
    is_traced,
    replace_unless,
    stop_gradient,
    stop_gradient_if_failed,
)
from jaxkern._solve.validate import validate_gram
from jaxkern.flows._loop import Settings, run, settings, validation_error
from jaxkern.flows._rules import DescentTask, Matrix, Rule
from jaxkern.flows._shared import Expansion, centred, cross_matrix, rounding_of, training_set
from jaxkern.grams._base import Gram

RuleName = Literal["gradient", "sign", "coordinate"]


class Descent(Expansion):
    """The result of `descend`.

    Attributes:
        coef: The coefficients, shaped like `y`: the last iterate, or the best on validation data.
        fitted: The predictions on the training rows.
        steps: The number of steps that led to `coef`.
        steps_run: The number of steps taken, the patience included.
        stopped_early: Whether the patience ran out, rather than `max_steps`.
        validation_error: The mean squared error of `coef` on the validation data, or None.
        path: The coefficients after 0, `path_every`, 2 `path_every`, ... steps, or None. Rows past
            the end of the run repeat its last iterate. It has no derivative.
        path_steps: The number of steps behind each row of `path`, or None.
        intercept: Shaped like a row of `y`.
    """

    coef: Float[Array, "n ..."]
    fitted: Float[Array, "n ..."]
    steps: Int[Array, ""]
    steps_run: Int[Array, ""]
    stopped_early: Array
    validation_error: Float[Array, ""] | None
    path: Float[Array, "rows n ..."] | None
    path_steps: Int[Array, " rows"] | None
    _y_ndim: int = eqx.field(static=True)
    intercept: Scalar = 0.0
    _rounding: Rounding | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)


@entry_point("gram", "y")
def descend(
    gram: ArrayLike | Gram,
    y: ArrayLike,
    rule: RuleName | optax.GradientTransformation = "gradient",
    *,
    step_size: Scalar = 0.01,
    max_steps: int | Array = 1000,
    momentum: Scalar | None = None,
    nesterov: bool = False,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    patience: int | Array = 100,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    intercept: bool = False,
    path_every: int | None = None,
    throw: bool = True,
    precision: Precision = "float64",
) -> Descent:
    """Descend on ½ coefᵀ K coef − yᵀ coef from zero, so that the stopping time regularises.

    With r = y − K coef, a step adds `step_size` times

    - `"gradient"`: r, which tracks ridge regression;
    - `"sign"`: sign(r), which is robust to outliers and tracks an ℓ∞ penalty;
    - `"coordinate"`: sign(r) at the largest |r| only, which is sparse and tracks an ℓ1 penalty.

    Gradient and Optax rules have the derivatives of their iterate, with the number of steps held
    fixed; in forward mode only if the rule has a loop, like the line search of `optax.lbfgs()`.
    Sign and coordinate paths are piecewise constant in `gram` and `y`: the derivative of
    `coef` is zero in those and in `momentum`, and `coef / step_size` in `step_size`. Use
    `penalized` for a derivative that follows the data.

    Args:
        gram: The (n, n) kernel matrix, or a Gram such as `MatrixFree` or `Features`.
        y: Targets, (n,) or (n, m). Columns descend side by side and stop together.
        rule: One of the names above, or an Optax optimiser, which is given the gradient −r.
        step_size: For sign and coordinate steps, in the units of `y`. An Optax rule has its own
            learning rate and does not use it.
        max_steps: The number of steps, unless validation stops the run first. Reaching it is not
            a failure.
        momentum: In [0, 1), the share of each step that carries into the next.
        nesterov: Whether to take the residual after that carry.
        validation: `(kernel(x_val, x), y_val)`. The iterate with the least mean squared error on
            it is returned.
        patience: Stop after this many steps without a better validation error.
        weights: One for each row. Weight 2 repeats a row, and weight 0 drops it. An Optax rule
            sees each coefficient over the root of its weight. That equals repeating for SGD and
            L-BFGS, but not for a rule that scales each entry apart, such as Adam.
        mask: Booleans of shape (n,) or that of `y`, true where `y` is observed.
        intercept: Whether to descend from the median of `y` for sign steps, or else from its mean,
            rather than from zero.
        path_every: Record every so many iterates in `path`. `max_steps` must then be a Python
            number.
        throw: Whether a failure raises. If not, read `status`.
        precision: As in `solve`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> run = jk.flows.descend(gram, y, "coordinate", step_size=0.1, max_steps=10)
        >>> print(run.steps, jnp.count_nonzero(run.coef) < 5)
        10 True
    """
    gram, sample = training_set(gram, y, weights, mask, intercept)
    options = settings(rule, step_size, max_steps, patience, momentum, nesterov, sample.y.dtype)
    if validation is None and (is_traced(patience) or patience != 100):
        raise ValueError("`patience` has no effect without `validation`.")
    held = None if validation is None else _validation_set(validation, sample.y)
    path = None if path_every is None else _path_layout(path_every, max_steps, sample.y)
    return raise_if_failed(descent(gram, sample, options, held, path), throw)


def _validation_set(validation: Any, y: Array) -> tuple[Array, Array]:
    if not isinstance(validation, tuple | list) or len(validation) != 2:
        raise TypeError("`validation` must be the pair `(kernel(x_val, x), y_val)`.")
    matrix = cross_matrix(validation[0], len(y), "validation[0]")
    values = as_array(validation[1], "validation[1]")
    shape = (len(matrix), *y.shape[1:])
    if values.shape != shape or not values.size:
        raise ValueError(
            f"`validation[1]` must have shape {shape} and not be empty; got {values.shape}."
        )
    return cast(matrix, y.dtype), as_array(values, dtype=y.dtype)


def _path_layout(every: int, max_steps: Any, y: Array) -> tuple[int, int]:
    if is_traced((max_steps, every)):
        raise TypeError("`path_every` and `max_steps` set the path's shape and cannot be traced.")
    rows = -(-max(int(max_steps), 0) // length(every, "path_every", 1)) + 1
    require_room(rows * y.size, y.dtype, "The path", "Raise `path_every`.")
    return rows, int(every)


def _replay(rule: Rule, task: DescentTask, steps: Array, cause: Array) -> Array:
    rule, task = stop_gradient_if_failed(cause, (rule, task))
    steps = jnp.where(cause == 0, steps, 0)
    step = functools.partial(rule.step, task)
    start = varying_like(rule.start(task), task)
    return repeat(step, start, steps).total * jnp.where(steps <= REPEAT_LIMIT, 1, jnp.nan)


_FORWARD_ONLY = (
    "This `rule` has a loop, such as a line search, so `descend` has no reverse derivative. Use "
    "`jax.jacfwd`, or a rule with none, such as `optax.lbfgs(0.01, linesearch=None)`."
)


@compiled
def descent(
    gram: Gram,
    sample: Sample,
    options: Settings,
    validation: tuple[Array, Array] | None = None,
    path: tuple[int, int] | None = None,
) -> Descent:
    y = sample.y
    gram_cause = validate_gram(gram, sample.gram_dtype)
    gram = gram.prepare()
    target, counts, intercept, cause = centred(sample, robust=options.rule == "sign")
    stored = gram.stored()
    grams = (gram if stored is None else Matrix(stored),)
    targets = (target,)
    held = None
    if validation is not None:
        matrix = validation[0]
        values = columns(validation[1])
        grams = (*grams, Matrix(matrix.T))
        targets = (target, values - intercept)
        held = jnp.full_like(values, 1 / values.size)
    cause = first_failure(
        options.cause, gram_cause, cause, (all_finite(validation), Cause.VALIDATION)
    )
    task = DescentTask(grams, targets, counts, held, options.step_size, options.momentum)
    rule = options.build(task, y)
    valid = cause == 0
    limits = jnp.where(valid, options.max_steps, 0), options.patience
    end = lane_by_lane(run, *stop_gradient((rule, task)), *limits, path)
    total, steps = (end.point.total, end.steps) if end.best is None else (end.best, end.best_steps)
    cause = first_failure(
        cause, (~end.diverged & all_finite(end.point.residuals[0]), Cause.DIVERGED)
    )

    if rule.smooth:
        training = task._replace(grams=task.grams[:1], targets=task.targets[:1], held=None)
        # Targets of zero take no step, but any near them would take all.
        taken = options.max_steps if held is None else steps
        total = differentiate_as(total, _replay, rule, training, taken, cause)
        total = total if rule.reversible else forward_only(total, _FORWARD_ONLY)
    coef = stop_gradient_if_failed(cause, task.step_size) * total
    # A failed lane must bring only finite numbers to a Gram that other lanes share.
    coef = stop_gradient_if_failed(cause, jnp.where((cause == 0) | jnp.isfinite(coef), coef, 0))
    fitted = stop_gradient_if_failed(gram_cause, grams[0]).matmul(coef) + intercept
    rounding = rounding_of(gram.diagonal(), sample, coef, fitted)
    cause = rounding.verdict(cause)
    error = None
    if held is not None:
        error = validation_error(
            task, (stop_gradient_if_failed(cause, targets[-1] - grams[-1].matmul(coef)),)
        )
    coef, fitted, error, intercept = replace_unless(
        valid, (coef, fitted, error, intercept), jnp.nan
    )

    iterates = path_steps = None
    if path is not None:
        path_steps = jnp.minimum(jnp.arange(path[0], dtype=jnp.int32) * path[1], end.steps)
        assert end.path is not None
        iterates = jnp.where((path_steps < end.steps)[:, None, None], end.path, end.point.total)
        iterates = stop_gradient(task.step_size) * iterates.reshape(-1, *y.shape)
    return Descent(
        cause,
        coef.reshape(y.shape),
        fitted.reshape(y.shape),
        steps,
        end.steps,
        end.steps - steps >= options.patience,
        error,
        iterates,
        path_steps,
        y.ndim,
        intercept.reshape(y.shape[1:]),
        rounding,
    )
