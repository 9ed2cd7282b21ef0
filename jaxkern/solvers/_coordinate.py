"""Block dual coordinate ascent."""

from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkern._linear.span import Intercept
from jaxkern._numerics.arrays import Columns, eps, ratio
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, make_candidate, proximal_step
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import fori_loop
from jaxkern.grams._features import Features
from jaxkern.solvers._base import Iterate, Solver, dual_iterate, origin

_ORDERS = ("cyclic", "shuffled", "random")
_FADE = 0.97  # By which the extra move of the intercept shrinks at each step.
# The multiplier's penalty, as a share of the mean curvature. A larger one balances the dual sooner,
# and shortens every step. The floor is for a Gram of zeros.
_PENALTY = 0.1
_LEAST_PENALTY = 1e-30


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
    linked = problem.operator.linked()
    assert linked is not None
    features, link, slope = linked
    norms = slope * features.diagonal()
    if isinstance(features, Features):
        phi = features.phi
        return _Tracker(
            lambda coef: features.project(coef).T,
            lambda scores, i: jnp.sum(link(scores.T).T * phi[i], 1),
            lambda scores, i, change: scores + change[:, None] * phi[i],
            lambda scores: features.expand(link(scores.T)),
            norms,
        )
    return _Tracker(
        lambda coef: problem.fitted(coef).T,
        lambda fitted, i: fitted[:, i],
        lambda fitted, i, change: fitted + link(change)[:, None] * features.rows(i[None])[0],
        lambda fitted: fitted.T,
        norms,
    )


class _Sweep(NamedTuple):
    dual: Columns
    tracked: Array
    intercept: Intercept


def _row_prox(problem: Problem, i: Array, x: Float[Array, " m"], step: Array) -> Array:
    """`dual_prox` for row i alone."""
    return problem.terms.of_row(i).map(lambda f, x: f.conjugate().prox(x, step), x[None]).ravel()


class BlockCoordinate(Solver):
    """Dual coordinate ascent on one row at a time, as in Blondel's slides. It fits every loss.

    A step makes about n row updates, spent on the rows that were not optimal when it began.

    Args:
        order: "cyclic", "shuffled" (a new permutation each step) or "random" (with replacement).
        seed: Of the shuffled and random orders.
    """

    order: Literal["cyclic", "shuffled", "random"] = eqx.field(static=True, default="shuffled")
    seed: int = eqx.field(static=True, default=0)
    max_steps: ClassVar[int] = 100_000
    patience: ClassVar[int] = 300

    def __check_init__(self) -> None:
        if self.order not in _ORDERS:
            raise ValueError(f"`order` must be one of {_ORDERS}; got {self.order!r}.")

    def objection(self, problem: Problem) -> str | None:
        fits = problem.operator.linked() is not None
        return (
            None if fits else "needs a strongly convex penalty, such as the ridge or `ElasticNet`"
        )

    def init(self, problem: Problem, prepared: None, start: Iterate | None) -> _State:
        start = origin(problem) if start is None else start
        return _State(start.dual, start.intercept)

    def _schedule(self, active: Array, count: Array) -> Int[Array, " n"]:
        """n rows from among the active ones, in sweeps."""
        n = len(active)
        size = jnp.maximum(jnp.sum(active), 1)
        position = jnp.arange(n)
        rows = jnp.flatnonzero(active, size=n)
        if self.order == "cyclic":
            return rows[position % size]
        key = jax.random.fold_in(jax.random.key(self.seed), count)
        if self.order == "random":
            return rows[jax.random.randint(key, (n,), 0, size)]
        draws = jax.random.bits(key, (n,), jnp.uint32)
        return rows[jax.lax.sort((position // size, draws, position % size), num_keys=2)[2]]

    def step(
        self, problem: Problem, prepared: None, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        tracker = _tracker(problem)
        scale = problem.mass / problem.lam
        # The method of multipliers balances the dual: it adds `penalty` to every Gram entry.
        penalty = _PENALTY * jnp.mean(tracker.norms) + _LEAST_PENALTY if problem.intercept else 0.0
        norms = tracker.norms + penalty
        norms = jnp.maximum(norms, eps(norms) * jnp.max(norms))
        steps = ratio(problem.lam, problem.weights * jnp.where(norms > 0, norms, 1))
        steps = jnp.where(problem.weights > 0, steps, 1)
        measure = problem.operator.quadrature
        shift = penalty if measure is None else penalty / jnp.max(measure)

        def update(i: Array, carry: _Sweep) -> _Sweep:
            dual, tracked, intercept = carry
            residual = problem.target[i] - tracker.read(tracked, i) - intercept
            residual = residual if problem.mask is None else jnp.where(problem.mask[i], residual, 0)
            new = _row_prox(problem, i, dual[i] + steps[i] * residual, steps[i])
            change = scale[i] * (new - dual[i])
            return _Sweep(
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
        dual, tracked, intercept = fori_loop(
            jnp.where(goal.count > 0, len(rows), 0),
            lambda k, carry: update(rows[k], carry),
            _Sweep(state.dual, tracked, intercept),
        )
        residual = problem.residual(tracker.fitted(tracked), intercept)
        point = proximal_step(
            problem, dual, residual, problem.steps(jnp.sum(norms) * dual.shape[1])
        )
        # The multiplier moves only as the dual does. Where nearly all rows are at a bound it
        # creeps, so add the shift that would balance one more step of all the rows. On a kink that
        # can cycle for ever, so it fades, which leaves the plain method's guarantee.
        ahead = proximal_step(problem, dual, residual, steps[:, None]).shift
        ahead *= _FADE ** goal.count.astype(ahead.dtype)
        return _State(dual, intercept + ahead), make_candidate(problem, point, intercept)

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.dual, state.intercept)
