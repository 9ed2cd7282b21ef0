"""The loop that runs a rule, watches the validation error and records the path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxkern._inputs.checks import count, number
from jaxkern._numerics.arrays import Scalar, eps
from jaxkern._numerics.products import dot
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.loops import Count, scan, while_loop
from jaxkern._runtime.meshes import varying_like
from jaxkern._runtime.platforms import on_accelerator
from jaxkern._runtime.trees import is_traced, select
from jaxkern.flows._rules import DescentPoint, DescentTask, Matrix, Rule, make_rule

_NAMES = ("gradient", "sign", "coordinate")
# Steps in one iteration on an accelerator, where each test of a loop's condition waits for the
# host. Those past the end change nothing.
_UNROLLED = 32


class Settings(eqx.Module):
    """The options that `descend` and `select` share."""

    rule: Any = eqx.field(static=True)
    step_size: Array
    max_steps: Array
    patience: Array
    momentum: Array | None
    nesterov: bool = eqx.field(static=True)
    absolute: bool = eqx.field(static=True, default=False)  # As in `DescentTask`.

    @property
    def cause(self) -> Array:
        momentum = 0.0 if self.momentum is None else self.momentum
        return first_failure(
            ((self.step_size > 0) & jnp.isfinite(self.step_size), Cause.STEP_SIZE),
            ((momentum >= 0) & (momentum < 1), Cause.MOMENTUM),
            ((self.max_steps >= 0) & (self.patience >= 1), Cause.COUNTS),
        )

    def build(self, task: DescentTask, y: Array) -> Rule:
        return make_rule(self.rule, self.nesterov, task, y.shape)


def settings(
    rule: Any,
    step_size: Scalar,
    max_steps: int | Array,
    patience: int | Array,
    momentum: Scalar | None,
    nesterov: bool,
    dtype: DTypeLike,
) -> Settings:
    if isinstance(rule, optax.GradientTransformation):
        if momentum is not None or nesterov:
            raise ValueError(
                "`momentum` and `nesterov` apply to the named rules. Chain `optax.trace` into an "
                "Optax rule."
            )
        if is_traced(step_size) or np.any(step_size != 0.01):
            raise ValueError("`step_size` has no effect on an Optax rule, which has its own rate.")
        step_size = 1.0
    elif not isinstance(rule, str) or rule not in _NAMES:
        raise ValueError(f"`rule` must be one of {_NAMES} or an Optax optimiser; got {rule!r}.")
    if nesterov and momentum is None:
        raise ValueError("`nesterov=True` needs a `momentum`, such as 0.9.")
    return Settings(
        rule,
        number(step_size, "step_size", dtype),
        count(max_steps, "max_steps"),
        count(patience, "patience"),
        number(momentum, "momentum", dtype),
        bool(nesterov),
    )


class DescentRun(NamedTuple):
    point: DescentPoint
    steps: Count
    diverged: Array
    best: Array | None  # `total` at the least validation error.
    best_steps: Count
    best_error: Array
    path: Array | None  # `total` after every so many steps.


def validation_error(task: DescentTask, residuals: tuple[Array, ...]) -> Array:
    assert task.held is not None
    residual = residuals[-1]
    if task.held_rows is not None:
        residual = residual.at[task.held_rows].get(mode="clip", wrap_negative_indices=False)
    return dot(task.held, jnp.abs(residual) if task.absolute else residual**2)


def run(
    rule: Rule,
    task: DescentTask,
    max_steps: Array,
    patience: Array,
    path_steps: tuple[int, int] | None = None,
) -> DescentRun:
    """Descend from zero. `path_steps` is the path's length and the steps between its rows."""
    end = _run(
        rule if on_accelerator() else rule.on_cpu(task), task, max_steps, patience, path_steps
    )
    return end._replace(point=end.point._replace(memory=None))


def _steps_at_once(rule: Rule, task: DescentTask) -> int:
    """One, if a step has loops of its own: then little is saved, and much more is compiled."""
    is_plain = rule.reversible and isinstance(task.grams[0], Matrix)
    return _UNROLLED if on_accelerator() and is_plain else 1


def _run(
    rule: Rule, task: DescentTask, max_steps: Array, patience: Array, path_steps: Any
) -> DescentRun:
    y = task.targets[0]
    validating = task.held is not None
    growth = rule.growth(task)
    ceiling = None if growth is None else growth**2 * dot(task.counted(y), y)
    max_steps = jnp.where(jnp.any(task.counted(y) != 0), max_steps, 0)

    def going(s: DescentRun) -> Array:
        patient = s.steps - s.best_steps < patience if validating else True
        return (s.steps < max_steps) & ~s.diverged & patient

    def advance(s: DescentRun) -> DescentRun:
        s = s._replace(point=rule.step(task, s.point), steps=s.steps + 1)
        if ceiling is not None:
            residual = s.point.residuals[0]
            s = s._replace(diverged=~(dot(task.counted(residual), residual) <= ceiling))
        if validating:
            assert s.best is not None
            error = validation_error(task, s.point.residuals)
            # Sign steps end in cycles, where a gain within rounding must not renew the patience.
            better = error < s.best_error * (1 - 16 * eps(y))
            s = s._replace(
                best=jnp.where(better, s.point.total, s.best),
                best_steps=jnp.where(better, s.steps, s.best_steps),
                best_error=jnp.where(better, error, s.best_error),
            )
        return s

    def record(s: DescentRun) -> DescentRun:
        if s.path is None or path_steps is None:
            return s
        row = jax.lax.div(s.steps - 1, jnp.int32(path_steps[1])) + 1
        return s._replace(path=jax.lax.dynamic_update_index_in_dim(s.path, s.point.total, row, 0))

    def advance_while(wanted: Callable[[DescentRun], Array], s: DescentRun) -> DescentRun:
        length = _steps_at_once(rule, task)
        if length == 1:
            return while_loop(wanted, lambda s: record(advance(s)), s)

        def if_wanted(s: DescentRun, _: None) -> tuple[DescentRun, None]:
            bare = s._replace(path=None)  # Selecting it would copy it. Its last row is rewritten.
            return record(select(wanted(s), advance(bare), bare)._replace(path=s.path)), None

        return while_loop(wanted, lambda s: scan(if_wanted, s, None, length, unroll=True)[0], s)

    def stretch(s: DescentRun) -> DescentRun:
        # One full product every n steps keeps a step's average cost O(n).
        end = s.steps + jnp.minimum(max(256, len(y)), max_steps - s.steps)
        s = advance_while(lambda s: going(s) & (s.steps < end), s)
        return s._replace(point=rule.refresh(task, s.point))

    point = rule.start(task)
    zero = jnp.zeros((), jnp.int32)
    first = DescentRun(
        point,
        zero,
        jnp.array(False),
        point.total if validating else None,
        zero,
        validation_error(task, point.residuals) if validating else jnp.zeros((), y.dtype),
        None if path_steps is None else jnp.zeros((path_steps[0], *y.shape), y.dtype),
    )
    first = varying_like(first, task)
    return while_loop(going, stretch, first) if rule.incremental else advance_while(going, first)
