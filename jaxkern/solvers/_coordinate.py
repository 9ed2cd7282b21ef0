"""Block dual coordinate ascent."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._arrays import eps, ratio
from jaxkern.grams._base import Columns, Features
from jaxkern.grams._operator import Regularized
from jaxkern.solvers._certificate import Candidate, offer, proximal_step
from jaxkern.solvers._driver import Goal, Iterate, Solver, dual_iterate, origin
from jaxkern.solvers._problem import Intercept, Problem

_ORDERS = ("cyclic", "shuffled", "random")


class _State(NamedTuple):
    dual: Columns
    intercept: Intercept  # The multiplier of the dual's balance.


class _Tracker(NamedTuple):
    """What gives one row's fitted values, and follows a change of one row's coefficients."""

    start: Callable[[Columns], Array]
    read: Callable[[Array, Array], Array]
    update: Callable[[Array, Array, Array], Array]
    fitted: Callable[[Array], Columns]
    norms: Float[Array, " n"]  # Bounds on the curvature of each block.


def _tracker(problem: Problem) -> _Tracker:
    gram = problem.gram
    if isinstance(gram, Regularized):
        features, link, slope = gram.features, gram.link, gram.link_slope
        assert slope is not None
    else:
        quadratic = problem.quadratic
        features, link, slope = quadratic.inputs, quadratic.readout, 1.0
        if quadratic.outputs is not None and quadratic.measure is not None:
            slope = jnp.max(jnp.sum(jnp.abs(quadratic.outputs) * quadratic.measure, 1))
    norms = slope * features.diagonal()
    if isinstance(features, Features):
        phi = features.phi
        return _Tracker(
            lambda coef: features._project(coef).T,
            lambda scores, i: jnp.sum(link(scores.T).T * phi[i], 1),
            lambda scores, i, change: scores + change[:, None] * phi[i],
            lambda scores: features._expand(link(scores.T)),
            norms,
        )
    return _Tracker(
        lambda coef: gram.apply(coef).T,
        lambda fitted, i: fitted[:, i],
        lambda fitted, i, change: fitted + link(change)[:, None] * features.rows(i[None])[0],
        lambda fitted: fitted.T,
        norms,
    )


class BlockCoordinate(Solver):
    """Dual coordinate ascent on one row at a time, as in Blondel's slides. It fits every loss.

    A step makes about n row updates, spent on the rows that were not optimal when it began.

    Args:
        order: "cyclic", "shuffled" (a new permutation each step) or "random" (with replacement).
        seed: Of the shuffled and random orders.
    """

    order: Literal["cyclic", "shuffled", "random"] = eqx.field(static=True, default="shuffled")
    seed: int = eqx.field(static=True, default=0)
    _max_steps: ClassVar[int] = 100_000
    _patience: ClassVar[int] = 300

    def __check_init__(self) -> None:
        if self.order not in _ORDERS:
            raise ValueError(f"`order` must be one of {_ORDERS}; got {self.order!r}.")

    def _objection(self, problem: Problem) -> str | None:
        gram = problem.gram
        fits = gram.is_quadratic or (isinstance(gram, Regularized) and gram.link_slope is not None)
        return None if fits else "needs the ridge or the `ElasticNet` penalty"

    def _init(self, problem: Problem, factor: None, start: Iterate | None) -> _State:
        start = origin(problem) if start is None else start
        return _State(start.dual, start.intercept)

    def _schedule(self, active: Array, count: Array) -> Int[Array, " n"]:
        """n rows from among the active ones, in sweeps."""
        n = len(active)
        size, position = jnp.maximum(jnp.sum(active), 1), jnp.arange(n)
        rows = jnp.flatnonzero(active, size=n)
        if self.order == "cyclic":
            return rows[position % size]
        key = jax.random.fold_in(jax.random.key(self.seed), count)
        if self.order == "random":
            return rows[jax.random.randint(key, (n,), 0, size)]
        draws = jax.random.bits(key, (n,), jnp.uint32)
        return rows[jax.lax.sort((position // size, draws, position % size), num_keys=2)[2]]

    def _step(
        self, problem: Problem, factor: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        tracker, scale = _tracker(problem), problem.mass / problem.lam
        # The method of multipliers balances the dual: it adds `penalty` to every Gram entry.
        penalty = 0.1 * jnp.mean(tracker.norms) + 1e-30 if problem.intercept else 0.0
        norms = tracker.norms + penalty
        norms = jnp.maximum(norms, eps(norms) * jnp.max(norms))
        steps = ratio(problem.lam, problem.weights * jnp.where(norms > 0, norms, 1))
        steps = jnp.where(problem.weights > 0, steps, 1)
        measure = problem.gram.quadrature
        shift = penalty if measure is None else penalty / jnp.max(measure)

        def update(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            dual, tracked, intercept = carry
            residual = problem.target[i] - tracker.read(tracked, i) - intercept
            residual = residual if problem.mask is None else jnp.where(problem.mask[i], residual, 0)
            new = problem.row_prox(i, dual[i] + steps[i] * residual, steps[i])
            change = scale[i] * (new - dual[i])
            return (
                dual.at[i].set(new),
                tracker.update(tracked, i, change),
                intercept + shift * change,
            )

        coef = problem.coef(state.dual)
        tracked = tracker.start(coef)
        intercept = state.intercept + shift * jnp.sum(coef, 0)
        residual = problem.residual(tracker.fitted(tracked), intercept)
        moved = problem.dual_prox(state.dual + steps[:, None] * residual, steps[:, None])
        rows = self._schedule(jnp.any(scale * (moved - state.dual) != 0, 1), goal.count)
        dual, tracked, intercept = jax.lax.fori_loop(
            0,
            jnp.where(goal.count > 0, len(rows), 0),
            lambda k, carry: update(rows[k], carry),
            (state.dual, tracked, intercept),
        )
        residual = problem.residual(tracker.fitted(tracked), intercept)
        point = proximal_step(
            problem, dual, residual, problem.steps(jnp.sum(norms) * dual.shape[1])
        )
        return _State(dual, intercept), offer(problem, point, intercept)

    def _iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
