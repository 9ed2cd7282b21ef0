"""The loop that runs a rule, watches the validation error and records the path."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxkern._arrays import Scalar, dot, eps
from jaxkern._batching import lockstep
from jaxkern._status import first_failure
from jaxkern.flows import _causes
from jaxkern.flows._fuse import fused_while
from jaxkern.flows._inputs import count, scalar
from jaxkern.flows._rules import Point, Problem, Rule, make_rule

_NAMES = ("gradient", "sign", "coordinate")


class Settings(eqx.Module):
    """The options that `descend` and `select` share."""

    rule: Any = eqx.field(static=True)
    step_size: Array
    max_steps: Array
    patience: Array
    momentum: Array | None
    nesterov: bool = eqx.field(static=True)

    @property
    def cause(self) -> Array:
        momentum = 0.0 if self.momentum is None else self.momentum
        return first_failure(
            ((self.step_size > 0) & jnp.isfinite(self.step_size), _causes.STEP_SIZE),
            ((momentum >= 0) & (momentum < 1), _causes.MOMENTUM),
            ((self.max_steps >= 0) & (self.patience >= 1), _causes.COUNTS),
        )

    def small(self, y: Array, in_memory: bool) -> bool:
        """Whether a step is a few short vector operations on a CPU."""
        return in_memory and y.size == len(y) and isinstance(self.rule, str) and not lockstep()

    def build(self, problem: Problem, y: Array, in_memory: bool) -> Rule:
        return make_rule(self.rule, self.nesterov, problem, y.shape, self.small(y, in_memory))


def settings(
    rule: Any,
    step_size: Scalar,
    max_steps: int | Array,
    patience: int | Array,
    momentum: Scalar | None,
    nesterov: bool,
) -> Settings:
    if isinstance(rule, optax.GradientTransformation):
        if momentum is not None or nesterov:
            raise ValueError(
                "`momentum` and `nesterov` apply to the named rules. Chain `optax.trace` into an "
                "Optax rule."
            )
        step_size = 1.0
    elif not isinstance(rule, str) or rule not in _NAMES:
        raise ValueError(f"`rule` must be one of {_NAMES} or an Optax optimiser; got {rule!r}.")
    if nesterov and momentum is None:
        raise ValueError("`nesterov=True` needs a `momentum`, such as 0.9.")
    return Settings(
        rule,
        scalar(step_size, "step_size"),
        count(max_steps, "max_steps"),
        count(patience, "patience"),
        None if momentum is None else scalar(momentum, "momentum"),
        bool(nesterov),
    )


class Run(NamedTuple):
    point: Point
    steps: Array
    diverged: Array
    best: Array | None  # `total` at the least validation error.
    best_steps: Array
    best_error: Array
    path: Array | None  # `total` after every so many steps.


def validation_error(problem: Problem, residuals: tuple[Array, ...]) -> Array:
    assert problem.held is not None
    residual = residuals[-1]
    if problem.held_rows is not None:
        residual = residual.at[problem.held_rows].get(mode="clip", wrap_negative_indices=False)
    return dot(problem.held, residual**2)


def run(
    rule: Rule,
    problem: Problem,
    max_steps: Array,
    patience: Array,
    fuse: bool,
    path_steps: tuple[int, int] | None = None,
) -> Run:
    """Descend from zero. `path_steps` is the path's length and the steps between its rows."""
    y = problem.masked(problem.targets[0])
    validating = problem.held is not None
    growth = rule.growth(problem)
    ceiling = None if growth is None else growth**2 * dot(y, y)
    max_steps = jnp.where(jnp.any(y != 0), max_steps, 0)

    def going(s: Run) -> Array:
        patient = s.steps - s.best_steps < patience if validating else True
        return (s.steps < max_steps) & ~s.diverged & patient

    def advance(s: Run) -> Run:
        s = s._replace(point=rule.step(problem, s.point), steps=s.steps + 1)
        if ceiling is not None:
            residual = problem.masked(s.point.residuals[0])
            s = s._replace(diverged=~(dot(residual, residual) <= ceiling))
        if validating:
            assert s.best is not None
            error = validation_error(problem, s.point.residuals)
            # Sign steps end in cycles, where a gain within rounding must not renew the patience.
            better = error < s.best_error * (1 - 16 * eps(y))
            s = s._replace(
                best=jnp.where(better, s.point.total, s.best),
                best_steps=jnp.where(better, s.steps, s.best_steps),
                best_error=jnp.where(better, error, s.best_error),
            )
        if s.path is not None and path_steps is not None:
            row = jax.lax.div(s.steps - 1, jnp.int32(path_steps[1])) + 1
            s = s._replace(path=jax.lax.dynamic_update_index_in_dim(s.path, s.point.total, row, 0))
        return s

    def until(s: Run, end: Array) -> Run:
        loop = (lambda s: going(s) & (s.steps < end), advance, s)
        size = max(target.size for target in problem.targets)
        return fused_while(*loop, size) if fuse else jax.lax.while_loop(*loop)

    def stretch(s: Run) -> Run:
        # One full product every n steps keeps a step's average cost O(n).
        s = until(s, s.steps + jnp.minimum(max(256, len(y)), max_steps - s.steps))
        return s._replace(point=rule.refresh(problem, s.point))

    point, zero = rule.start(problem), jnp.zeros((), jnp.int32)
    first = Run(
        point,
        zero,
        jnp.array(False),
        point.total if validating else None,
        zero,
        validation_error(problem, point.residuals) if validating else jnp.zeros((), y.dtype),
        None if path_steps is None else jnp.zeros((path_steps[0], *y.shape), y.dtype),
    )
    if rule.incremental:
        return jax.lax.while_loop(going, stretch, first)
    return until(first, max_steps)
