"""The paper's Algorithm 1 for any weighted least squares problem, and its derivative."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import length
from jaxkern._inputs.sample import Sample
from jaxkern._numerics.averages import Counts, counted, kept
from jaxkern._numerics.reductions import all_finite
from jaxkern._results.status import Cause, Outcome, first_failure, has_point
from jaxkern._runtime.attach import differentiate_as
from jaxkern._runtime.batching import lane_by_lane, pooled_while
from jaxkern._runtime.loops import cond, largest_in_batch, scan
from jaxkern._runtime.trees import select, stop_gradient, stop_gradient_if_failed
from jaxkern.robust._rule import Reweighting, Spread

_PAPER_STEPS = 50


class Reweighted(Outcome):
    """Base of the results of `frlm` and `fit`."""

    weights: Float[Array, " n"]
    history: Float[Array, " max_steps+1"]
    steps: Int[Array, ""]

    @property
    def objective(self) -> Float[Array, ""]:
        """The robust objective of the fit: the last entry of `history`."""
        return self.history[..., -1]


class WeightedLeastSquares(eqx.Module):
    """A model that can be fitted by weighted least squares. A fit is any pytree of arrays."""

    counts: Counts

    @property
    def small(self) -> bool:
        """Whether a step is so cheap that the lanes of a `vmap` should share it."""
        return False

    @abc.abstractmethod
    def solve(self, weights: Float[Array, " n"], last: Any) -> Any:
        """The fit under `weights`, starting from the `last` one or None."""

    @abc.abstractmethod
    def assess(self, fit: Any) -> tuple[Float[Array, " n"], Array | float]:
        """The loss of each row, and the penalty."""

    @abc.abstractmethod
    def exact(self, fit: Any) -> Bool[Array, ""]:
        """Whether the losses are rounding errors, which say nothing about the rows."""

    def failure(self, fit: Any) -> Array | int:
        """The cause if the solve failed, or zero."""
        return 0


class Path(NamedTuple):
    """The last accepted fit, the weights that gave it, and the objectives on the way."""

    fit: Any
    weights: Float[Array, " n"]
    history: Float[Array, " max_steps+1"]


class Stop(NamedTuple):
    steps: Int[Array, ""]
    accepted: Int[Array, ""]
    cause: Int[Array, ""]


class _Point(NamedTuple):
    fit: Any
    weights: Array
    losses: Array
    spread: Spread
    location: Array
    objective: Array


class _Descent(NamedTuple):
    point: _Point
    history: Array
    stop: Stop
    going: Bool[Array, ""]


def step_limit(max_steps: Any) -> int | None:
    return None if max_steps is None else length(max_steps, "max_steps")


def first_weights(
    init: Any, sample: Sample, rule: Reweighting, tol: Array
) -> tuple[Array, Int[Array, ""]]:
    """The weights to start from, and the cause if any of these arguments is invalid."""
    n = len(sample.y)
    dtype = sample.y.dtype
    if init is not None and not (isinstance(init, Reweighted) and init.weights.shape == (n,)):
        raise ValueError(f"`init` must be an earlier result of this function for {n} rows.")
    weights = jnp.ones(n, dtype) if init is None else stop_gradient(init.weights.astype(dtype))
    return weights, first_failure(
        sample.cause(),
        (all_finite(weights), Cause.INIT),
        (rule.valid(), Cause.ROBUST_FUNCTION),
        (tol >= 0, Cause.TOL),
    )


def _visit(
    problem: WeightedLeastSquares, rule: Reweighting, weights: Array, last: _Point | None
) -> tuple[_Point, Int[Array, ""]]:
    fit = problem.solve(counted(weights, problem.counts), None if last is None else last.fit)
    losses, penalty = problem.assess(fit)
    spread = rule.spread(losses, problem.counts)
    start = None
    if last is not None:  # The location keeps about the same place, in scales from the pivot.
        offset = (last.location - last.spread.pivot) / last.spread.scale
        start = spread.pivot + spread.scale * jnp.where(jnp.abs(offset) < 2, offset, 0)
    root = rule.objective(losses, spread, problem.counts, start)
    objective = root.value + penalty
    failure = problem.failure(fit)
    cause = first_failure(failure, (root.done & jnp.isfinite(objective), Cause.OVERFLOW))
    return _Point(fit, weights, losses, spread, root.value, objective), cause


def _advance(fixed: tuple[WeightedLeastSquares, Reweighting, Array], descent: _Descent) -> _Descent:
    problem, rule, tol = fixed
    last, history, (steps, accepted, _), _ = descent
    new, cause = _visit(problem, rule, rule.weights(last.losses, last.spread, problem.counts), last)
    fall = last.objective - new.objective
    accept = (cause == 0) & (fall > 0)
    going = accept & (fall > tol * last.objective) & (new.objective > 0)
    new = select(accept, new, last)
    history = jnp.where(jnp.arange(len(history)) > steps, new.objective, history)
    return _Descent(new, history, Stop(steps + 1, accepted + accept, cause), going)


def _going(fixed: Any, descent: _Descent) -> Bool[Array, ""]:
    return descent.going & (descent.stop.steps < len(descent.history) - 1)


def _descend(
    problem: WeightedLeastSquares,
    rule: Reweighting,
    weights: Array,
    tol: Array,
    max_steps: int | None,
) -> tuple[Path, Stop]:
    first, cause = _visit(problem, rule, weights, None)
    history = jnp.full(1 + (_PAPER_STEPS if max_steps is None else max_steps), first.objective)
    zero = jnp.zeros((), jnp.int32)
    going = (cause == 0) & ~problem.exact(first.fit)
    start = _Descent(first, history, Stop(zero, zero, cause), going)
    last, history, stop, going = pooled_while(_going, _advance, (problem, rule, tol), start)
    if max_steps is not None:
        stop = stop._replace(cause=jnp.where(going, jnp.int32(Cause.STEP_LIMIT), stop.cause))
    return Path(last.fit, last.weights, history), stop


def _replay(
    problem: WeightedLeastSquares, rule: Reweighting, path: Path, weights: Array, accepted: Array
) -> Path:
    """The accepted steps again, in a loop that can be differentiated and stores only the fits.

    Turn i judges fit i − 1 and makes fit i, so that the program holds one copy of the solver.
    The first turn uses the fit of `path` as a mere starting point.
    """

    def judge(fit: Any) -> tuple[Array, Array]:
        losses, penalty = problem.assess(fit)
        spread = rule.spread(losses, problem.counts)
        objective = rule.objective(losses, spread, problem.counts).value + penalty
        return objective, rule.weights(losses, spread, problem.counts)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def turn(fits: tuple[Any, Any], index: Array) -> tuple[tuple[Any, Any], Array]:
        def take() -> tuple[tuple[Any, Any], Array]:
            objective, following = judge(fits[1])
            # A lane that has stopped idles on the first weights, which are known to be safe.
            reweighted = (index > 0) & (index <= accepted)
            fit = problem.solve(
                counted(jnp.where(reweighted, following, weights), problem.counts), fits[1]
            )
            return select(index <= accepted, (fits[1], fit), fits), objective

        return cond(index <= final, take, lambda: (fits, jnp.zeros((), weights.dtype)))

    final = largest_in_batch(accepted) + 1
    indices = jnp.arange(len(path.history) + 1)
    (previous, last), objectives = scan(turn, (path.fit, path.fit), indices)
    history = objectives[jnp.minimum(indices[:-1], accepted) + 1]
    return Path(last, jnp.where(accepted > 0, judge(previous)[1], weights), history)


def reweight(
    problem: WeightedLeastSquares,
    rule: Reweighting,
    weights: Array,
    tol: Array,
    max_steps: int | None,
) -> tuple[Path, Stop]:
    """Reweight until the objective stops falling.

    The stop is seldom a fixed point, so no optimality condition describes it. The derivative is
    that of the accepted steps with their number held fixed, each of them implicit.
    """
    weights = kept(weights, problem.counts)
    inputs = *stop_gradient((problem, rule, weights, tol)), max_steps
    path, stop = _descend(*inputs) if problem.small else lane_by_lane(_descend, *inputs)
    usable = stop_gradient_if_failed(
        jnp.where(has_point(stop.cause), 0, stop.cause), (problem, rule)
    )
    return differentiate_as(
        path, _replay, *usable, path, stop_gradient(weights), stop.accepted
    ), stop
