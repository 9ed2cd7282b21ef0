"""Kernel gradient, sign and coordinate descent with early stopping."""

import operator
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import optax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._arrays import (
    Scalar,
    all_finite,
    as_array,
    cast,
    constant,
    float_dtype,
    gate,
    replace_unless,
)
from jaxkern._batching import lane_by_lane
from jaxkern._memory import require_room
from jaxkern._status import Outcome, checked, first_failure
from jaxkern.flows import _causes
from jaxkern.flows._derivative import REPLAY_LIMIT, differentiate_as, repeat
from jaxkern.flows._inputs import columns, cross, predict, training_set
from jaxkern.flows._loop import Run, Settings, run, settings, validation_error
from jaxkern.flows._rules import Matrix, Problem, Rule
from jaxkern.grams._base import Dense, Gram

RuleName = Literal["gradient", "sign", "coordinate"]


class Descent(Outcome):
    """The result of `descend`.

    Attributes:
        coef: The coefficients, shaped like `y`: the last iterate, or the best on validation data.
        fitted: The Gram times `coef`.
        steps: The number of steps that led to `coef`.
        steps_run: The number of steps taken, the patience included.
        stopped_early: Whether the patience ran out, rather than `max_steps`.
        validation_error: The mean squared error of `coef` on the validation data, or None.
        path: The coefficients after 0, `path_every`, 2 `path_every`, ... steps, or None. Rows past
            the end of the run repeat its last iterate. It has no derivative.
        path_steps: The number of steps behind each row of `path`, or None.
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

    def predict(self, cross_gram: ArrayLike) -> Array:
        """The predictions at new points, from `kernel(x_new, x)` of shape (n_new, n)."""
        return predict(cross_gram, self.coef, self._y_ndim)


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
    mask: ArrayLike | None = None,
    path_every: int | None = None,
    throw: bool = True,
) -> Descent:
    """Descend on ½ coefᵀ K coef − yᵀ coef from zero, so that the stopping time regularises.

    With r = y − K coef, a step adds `step_size` times

    - `"gradient"`: r, which tracks ridge regression;
    - `"sign"`: sign(r), which is robust to outliers and tracks an ℓ∞ penalty;
    - `"coordinate"`: sign(r) at the largest |r| only, which is sparse and tracks an ℓ1 penalty.

    Gradient and Optax rules have the derivatives of their iterate, with the number of steps held
    fixed. Sign and coordinate paths are piecewise constant in `gram` and `y`: the derivative of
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
        mask: Booleans of shape (n,) or that of `y`, true where `y` is observed.
        path_every: Record every so many iterates in `path`. `max_steps` must then be a Python
            number.
        throw: Whether a failure raises. If not, read `status`.
    """
    gram, y = training_set(gram, y)
    options = settings(rule, step_size, max_steps, patience, momentum, nesterov)
    held = None if validation is None else _validation_set(validation, y)
    path = None if path_every is None else _path_layout(path_every, max_steps, y)
    result = fit(gram, y, options, held, None if mask is None else _mask(mask, y), path)
    return checked(result, result._cause, throw)


def _validation_set(validation: Any, y: Array) -> tuple[Array, Array]:
    if not isinstance(validation, tuple | list) or len(validation) != 2:
        raise TypeError("`validation` must be the pair `(kernel(x_val, x), y_val)`.")
    matrix = cross(validation[0], len(y), "validation[0]")
    values, shape = as_array(validation[1], "validation[1]"), (len(matrix), *y.shape[1:])
    if values.shape != shape or not values.size:
        raise ValueError(
            f"`validation[1]` must have shape {shape} and not be empty; got {values.shape}."
        )
    return matrix, values


def _mask(mask: Any, y: Array) -> Array:
    mask = as_array(mask, "mask")
    if mask.shape not in (y.shape, y.shape[:1]):
        raise ValueError(f"`mask` must have shape {y.shape} or {y.shape[:1]}; got {mask.shape}.")
    return mask


def _path_layout(every: int, max_steps: Any, y: Array) -> tuple[int, int]:
    if isinstance(max_steps, Tracer) or isinstance(every, Tracer):
        raise TypeError("`path_every` and `max_steps` set the path's shape and cannot be traced.")
    if operator.index(every) < 1:
        raise ValueError(f"`path_every` must be at least 1; got {every}.")
    rows = -(-max(int(max_steps), 0) // int(every)) + 1
    require_room(rows * y.size, float_dtype(y), "The path", "Raise `path_every`.")
    return rows, int(every)


def _replay(rule: Rule, problem: Problem, steps: Array, ok: Array) -> Array:
    rule, problem = gate(ok, (rule, problem))
    steps = jnp.where(ok, steps, 0)
    point = repeat(lambda point: rule.step(problem, point), rule.start(problem), steps)
    return point.total * jnp.where(steps <= REPLAY_LIMIT, 1, jnp.nan)


@eqx.filter_jit
def fit(
    gram: Gram,
    y: Array,
    options: Settings,
    validation: tuple[Array, Array] | None = None,
    mask: Array | None = None,
    path: tuple[int, int] | None = None,
) -> Descent:
    dtype = float_dtype(gram, y)
    gram, options = cast((gram, options), dtype)
    gram, target, train = gram._prepare(), columns(y).astype(dtype), None
    if mask is not None:
        train = jnp.broadcast_to(columns(mask != 0), target.shape).astype(dtype)
        target = jnp.where(train != 0, target, 0)
    in_memory = isinstance(gram, Dense)
    grams, targets, held = (Matrix(gram.matrix) if in_memory else gram,), (target,), None
    if validation is not None:
        matrix, values = validation[0].astype(dtype), columns(validation[1]).astype(dtype)
        grams, targets = (*grams, Matrix(matrix.T)), (target, values)
        held = jnp.full_like(values, 1 / values.size)
    gram_cause = constant(gram)._failure()
    cause = first_failure(
        (options.cause == 0, options.cause),
        (gram_cause == 0, gram_cause),
        (all_finite(target), _causes.Y),
        (all_finite(validation), _causes.VALIDATION),
    )
    problem = Problem(grams, targets, train, held, options.step_size, options.momentum)
    rule, fuse = options.build(problem, y, in_memory), options.small(y, in_memory)

    def loop(rule: Rule, problem: Problem, max_steps: Array, patience: Array) -> Run:
        return run(rule, problem, max_steps, patience, fuse, path)

    max_steps = jnp.where(cause == 0, options.max_steps, 0)
    end = lane_by_lane(loop, *constant((rule, problem)), max_steps, options.patience)
    total, steps = (end.point.total, end.steps) if end.best is None else (end.best, end.best_steps)
    valid = cause == 0
    cause = first_failure(
        (valid, cause), (~end.diverged & all_finite(end.point.residuals[0]), _causes.DIVERGED)
    )

    ok = cause == 0
    if rule.smooth:
        training = problem._replace(grams=problem.grams[:1], targets=problem.targets[:1], held=None)
        total = differentiate_as(total, _replay, rule, training, steps, ok)
    coef = gate(ok, problem.step_size) * total
    # A failed lane must bring only finite numbers to a Gram that other lanes share.
    coef = gate(ok, jnp.where(ok | jnp.isfinite(coef), coef, 0))
    fitted, error = gate(gram_cause == 0, grams[0]).matmul(coef), None
    if held is not None:
        error = validation_error(problem, (gate(ok, targets[-1] - grams[-1].matmul(coef)),))
    coef, fitted, error = replace_unless(valid, (coef, fitted, error), jnp.nan)

    iterates = path_steps = None
    if path is not None:
        path_steps = jnp.minimum(jnp.arange(path[0], dtype=jnp.int32) * path[1], end.steps)
        assert end.path is not None
        iterates = jnp.where((path_steps < end.steps)[:, None, None], end.path, end.point.total)
        iterates = constant(problem.step_size) * iterates.reshape(-1, *y.shape)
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
    )
