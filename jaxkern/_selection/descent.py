"""The loop of `tune` and `learn`: gradient steps on a score, which retreat from a failure."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxkern._numerics.arrays import ratio
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime import progress as bars
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.loops import scan
from jaxkern._runtime.trees import select


class Objective(eqx.Module):
    """A subclass writes `evaluate`.

    Attributes:
        is_sampled: Whether each step scores other rows. The last point then counts as the best.
    """

    optimizer: Any
    is_sampled: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, free: Any, carry: Any) -> tuple[Array, tuple[Any, Array]]:
        """The score; with what the next step is to be given, and the cause."""


class State(NamedTuple):
    free: Any
    optimizer: Any
    carry: Any
    unit: Array  # By which all scores are divided. If it is zero, the first score takes its place.
    best: Any
    best_score: Array
    cause: Array

    @staticmethod
    def first(objective: Objective, free: Any, carry: Any, unit: Array) -> "State":
        optimizer = objective.optimizer.init(free)
        return State(free, optimizer, carry, unit, free, unit + jnp.inf, jnp.int32(-1))


@compiled
def _step(objective: Objective, state: State) -> tuple[State, Array]:
    (value, (carry, cause)), gradient = jax.value_and_grad(objective.evaluate, has_aux=True)(
        state.free, state.carry
    )
    ok = jnp.isfinite(value) & all_finite(gradient)
    unit = jnp.where(ok & (state.unit == 0), jnp.abs(value), state.unit)
    gradient = jax.tree.map(lambda g: ratio(g, unit).astype(g.dtype), gradient)
    updates, optimizer = objective.optimizer.update(
        gradient,
        state.optimizer,
        state.free,
        value=ratio(value, unit),
        grad=gradient,
        value_fn=lambda free: ratio(objective.evaluate(free, carry)[0], unit),
    )
    better = ok & ((value < state.best_score) | objective.is_sampled)
    cause = first_failure(cause, (ok, Cause.NO_GRADIENT))
    best = select(better, state.free, state.best)
    retreat = jax.tree.map(lambda a, b: (a + b) / 2, state.free, best)
    new = State(
        select(ok, optax.apply_updates(state.free, updates), retreat),
        select(ok, optimizer, state.optimizer),
        carry,
        unit,
        best,
        jnp.where(better, value, state.best_score),
        jnp.where(better | (state.cause < 0), cause, state.cause),
    )
    return new, value


@compiled
def _steps(objective: Objective, state: State, steps: int) -> tuple[State, Array]:
    return scan(lambda state, _: _step(objective, state), state, None, steps)


def descend(objective: Objective, state: State, steps: int, progress: bool) -> tuple[State, Array]:
    """With the score at each step."""
    if not progress or bars.is_tracing((objective, state)):
        return _steps(objective, state, steps)
    values = []
    for _ in bars.bar(steps, "step"):
        state, value = jax.block_until_ready(_step(objective, state))
        values.append(value)
    return state, jnp.stack(values)
