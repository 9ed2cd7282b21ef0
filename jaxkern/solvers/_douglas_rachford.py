"""Douglas-Rachford splitting of the dual into the loss's conjugate and the Gram's quadratic.

The unknown u is the dual times the row's weight, scaled to a mean weight of one. The quadratic then
does not depend on the weights, so one eigenbasis serves all folds. An iterate z stands for the
dual u = prox(z) and the residual ρ(z − u), at which it is a subgradient of the loss.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkern._linear.eigenbasis import Eigenbasis, Smoother, eigenbasis, has_eigenbasis
from jaxkern._numerics.arrays import Columns, positive_or_one, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.accuracy import Goal
from jaxkern._problem.certificate import Candidate, make_candidate, proximal_step
from jaxkern._problem.problem import Problem
from jaxkern._runtime.loops import Count, fori_loop, largest_in_batch, while_loop
from jaxkern._runtime.trees import cast
from jaxkern.solvers._base import Iterate, Solver, dual_iterate, origin

_RELAXATION = 1.7  # Anything below 2 converges, and this was fastest on curves.
_ROUND = 8  # Iterations between changes of ρ.
_ROUNDS = 25  # The most in a step.
_SETTLE = 25  # Rounds after which ρ moves half as fast. If it never settled, nor might the iterate.
_LARGE = 1e7  # Multiplications in a change of basis, above which they outweigh the rest.
_READ = 30  # Reading an entry of the basis takes as long as this many of them.
_TAIL = 1e-2  # An eigenvalue this far below ρ may be left out.
_SINGLE_RANGE = 1e5  # One this far above ρ magnifies the rounding of float32 too much.
_IMBALANCE = 100  # The most that one round's estimate of the imbalance is believed, either way.
# The least share of the gap that one step aims for, on a smooth loss and on any other. Further
# ahead, the forecast from the iterate's moves is no longer reliable.
_SMOOTH_FALL = 1e-4
_KINKED_FALL = 1e-3


class _State(NamedTuple):
    dual: Columns
    residual: Columns  # Where there is no mass it has no dual, and follows the prediction.
    rho: Array
    rounds: Count
    last: Candidate


class _Loop(NamedTuple):
    count: Count
    u: Columns
    residual: Columns
    rho: Array
    error: Array
    first_error: Array


class DouglasRachford(Solver):
    """Douglas-Rachford splitting: for any loss, on a Gram that has an eigenbasis.

    An iteration is one prox of the loss and one ridge solve in that basis, which a grid and its
    folds share. A step is up to 200 of them. It suits curves, several outputs and classes. On a
    piecewise-linear loss with a Gram of low rank, the last digits come slowly.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> loss, solver = jk.losses.Absolute(), jk.solvers.DouglasRachford()
        >>> print(f"{jk.solve(gram, y, loss, 0.01, solver=solver).objective:.3f}")
        0.016
    """

    max_steps: ClassVar[int] = 1_000
    patience: ClassVar[int] = 8
    takes_covariates: ClassVar[bool] = True

    def objection(self, problem: Problem) -> str | None:
        if not problem.ridge:
            return "needs the ridge penalty"
        return None if has_eigenbasis(problem.quadratic) else "needs a stored or low-rank Gram"

    def prepare(self, problem: Problem) -> Eigenbasis:
        return eigenbasis(problem.quadratic, problem._unpenalised, problem.target.dtype)

    def init(self, problem: Problem, prepared: Eigenbasis, start: Iterate | None) -> _State:
        begin = origin(problem) if start is None else start
        fitted = begin.dual if start is None else problem.fitted(begin.coef)
        residual = problem.target - problem.span.at_rows(begin.intercept) - fitted
        gradient = problem.gradient(problem.observed(residual))
        rho = ratio(*totals(problem.mass * jnp.abs(residual), problem.mass * jnp.abs(gradient)))
        last = Candidate(begin.dual, residual, begin.intercept, fitted, 0 * rho)
        return _State(begin.dual, residual, positive_or_one(rho), jnp.int32(0), last)

    def step(
        self, problem: Problem, prepared: Eigenbasis, state: _State, goal: Goal
    ) -> tuple[_State, Candidate]:
        weights = len(problem.weights) * problem.weights[:, None]
        end = _iterate(problem, prepared, state, weights, goal)
        dual = jnp.where(goal.count > 0, ratio(end.u, weights), state.dual)
        # The first step is so short that an optimal start stays optimal.
        short = problem.lam * len(weights) / positive_or_one(jnp.max(prepared.values))
        step = jnp.where(goal.count > 0, 1 / end.rho, short) / positive_or_one(weights)
        point = proximal_step(problem, problem.observed(dual), problem.observed(end.residual), step)
        last = make_candidate(problem, point, state.last.intercept)
        if problem.intercept:
            level = problem.span.means(problem.target - last.fitted - end.residual)
            last = last._replace(intercept=jnp.where(goal.count > 0, level, last.intercept))
        return _State(dual, end.residual, end.rho, state.rounds + end.count, last), last

    def iterate(self, problem: Problem, state: _State) -> Iterate:
        return dual_iterate(problem, state.last.dual, state.last.intercept)


def _smoothers(problem: Problem, basis: Eigenbasis) -> Callable[[Array], Smoother]:
    """`basis.smoother`, or on a large problem the cheapest version of it that is near enough.

    It is applied to a correction, so its error slows the iteration and does not move its limit.
    """
    gram = problem.quadratic
    span = problem._unpenalised
    r = len(basis.values)
    if gram.inputs.as_low_rank() is not None or r * r * (problem.target.shape[1] + _READ) < _LARGE:
        return functools.partial(basis.smoother, gram, span)
    q = basis.values.shape[1]
    few = -(-q // 4)
    single, single_span = cast((gram, span), jnp.float32)
    thin, thin_tails = zip(
        *(basis.leading(*cut) for cut in ((r // 4, few), (r // 4, q))), strict=True
    )
    wide, wide_tails = zip(*(basis.leading(rank, q) for rank in (r // 2, r)), strict=True)
    wide = cast(wide, jnp.float32)

    def smoother(mean: Array) -> Smoother:
        def in_single(version: Eigenbasis) -> Smoother:
            apply = version.smoother(single, single_span, mean.astype(jnp.float32))
            return lambda v: apply(v.astype(jnp.float32)).astype(v.dtype)

        branches = [version.smoother(gram, span, mean) for version in thin]
        branches += [*map(in_single, wide), basis.smoother(gram, span, mean)]
        is_in_range = mean * jnp.max(basis.values) < _SINGLE_RANGE
        suits = [mean * tail <= _TAIL for tail in thin_tails]
        suits += [is_in_range & (mean * tail <= _TAIL) for tail in wide_tails]
        index = jnp.argmax(jnp.array([*suits, True])).astype(jnp.int32)
        return functools.partial(jax.lax.switch, largest_in_batch(index), branches)

    return smoother


def _iterate(
    problem: Problem, basis: Eigenbasis, state: _State, weights: Array, goal: Goal
) -> _Loop:
    """Iterate on the correction to the last candidate, so that rounding shrinks with the error."""
    gram = problem.quadratic
    live = problem.mass > 0
    n = len(weights)
    measure = 1 if gram.measure is None else gram.measure
    safe = positive_or_one(weights)
    base = jnp.where(live, weights * state.last.dual, 0)
    base_residual = problem.target - problem.span.at_rows(state.last.intercept) - state.last.fitted

    smoother = _smoothers(problem, basis)

    def advance(s: _Loop) -> _Loop:
        mean = 1 / (problem.lam * n * s.rho)
        smooth = smoother(mean)

        def once(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            u, residual = pair
            v = base_residual - residual + s.rho * (u - base)
            moved = residual + _RELAXATION * (v - mean * smooth(measure * v) - s.rho * (u - base))
            z = problem.observed((u + moved / s.rho) / safe)
            new = jnp.where(live, weights * problem.dual_prox(z, 1 / (s.rho * safe)), 0)
            return new, moved + s.rho * (u - new)

        u, residual = fori_loop(_ROUND, once, (s.u, s.residual))
        rise, run = totals(measure * (residual - s.residual) ** 2, measure * (u - s.u) ** 2)
        # At first, halfway in logarithms to the ρ at which the two move alike. Late in a solve the
        # dual drifts along flat directions, which says too little for ρ, so aim at twice that.
        youth = 1 / (1 + ((state.rounds + s.count).astype(rise.dtype) / _SETTLE) ** 2)
        imbalance = (4 - 3 * youth) * rise / (run * s.rho**2)
        imbalance = jnp.where(jnp.isnan(imbalance), 1, imbalance)
        factor = jnp.clip(imbalance, 1 / _IMBALANCE, _IMBALANCE) ** (youth / 4)
        error = rise / s.rho + run * s.rho
        first = jnp.where(s.count == 0, error, s.first_error)
        return _Loop(s.count + 1, u, residual, s.rho * factor, error, first)

    # The gap of a smooth loss falls as `error` does, and that of any other as its root.
    # A step ends somewhat before the aim, since that forecast errs on the safe side. It adds at
    # least an eighth to the rounds so far, or a slow tail would pass for a stall.
    fall = jnp.clip(goal.wanted / goal.gap, _SMOOTH_FALL if problem.smooth else _KINKED_FALL, 0.5)
    fall = fall if problem.smooth else fall**2

    def unfinished(s: _Loop) -> Array:
        short = (s.count <= state.rounds // 8) | (s.error > 10 * fall * s.first_error)
        return (goal.count > 0) & (s.count < _ROUNDS) & short

    u = jnp.where(live, weights * state.dual, 0)
    zero = 0 * state.rho
    return while_loop(unfinished, advance, _Loop(0, u, state.residual, state.rho, zero, zero))
