"""Going on where a small gap does not yet mean that the predictions are right.

A gap g leaves them within √(2g · k / lam), for a Gram of diagonal k. With a tiny `lam` in float32,
that is far even when g is only rounding, and the candidate of least gap is merely the luckiest. So
among gaps that rounding cannot tell apart the latest wins, until the candidates stop moving.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkern._core.arrays import eps, totals
from jaxkern._core.loops import Count
from jaxkern._core.status import Cause
from jaxkern.solvers._certificate import Certified
from jaxkern.solvers._problem import Problem

_WAIT = 3  # Steps that may go astray before the next good candidate.
_OVERTIME = 30  # The most steps that are taken after the gap has said to stop.
_STILL = 10  # A move of the predictions below this many harmless roundings is none.
_STILL_DUAL = 1e-3  # On a kink the dual can drift along directions that only new points feel.


class LeastGap(NamedTuple):
    """The plain rule for which candidate to keep and when to stop. It has no state."""

    def gap(self, best: Certified) -> Array:
        """The gap by which the solve is judged."""
        return best.gap

    def choose(
        self, problem: Problem, best: Certified, new: Certified, ties: Array
    ) -> tuple[Self, Array]:
        """The next state, and whether `new` replaces `best`. `ties` lets a larger gap win."""
        return self, new.gap < best.gap

    def after(self, tests: Callable[[], tuple[Array, Array]]) -> Self:
        """`tests` says whether the gap is small, and whether patience has run out."""
        return self

    def converged(self, small: Callable[[], Array]) -> Array:
        return small()

    def insist(self, otherwise: Array) -> Array:
        return otherwise

    def going(self, otherwise: Array) -> Array:
        return otherwise


class Settling(NamedTuple):
    """The same methods as `LeastGap`, for a problem with a `RoundingModel`."""

    least: Float[Array, ""]  # Of all the gaps.
    wait: Count = 0  # Steps left in which to find a better candidate.
    overtime: Count = 0
    passed: Any = False  # Whether the gap has ever been accepted.

    def gap(self, best: Certified) -> Array:
        return self.least

    def choose(
        self, problem: Problem, best: Certified, new: Certified, ties: Array
    ) -> tuple[Self, Array]:
        grain = problem.rounding
        old = best.point
        point = new.point
        assert grain is not None
        noise = grain.noise(problem.coef(point.dual))
        blur = problem.smoothness * noise**2 if problem.smooth else noise
        move = problem.observed(point.fitted + point.intercept - old.fitted - old.intercept)
        sizes = [noise, *map(jnp.abs, (move, point.dual - old.dual, point.dual))]
        blur, noise, move, turn, dual = totals(problem.mass * blur, maxima=sizes)
        size = jnp.abs(new.objective)
        felt = ties & (noise > grain.harmless)
        # A fit that nearly interpolates has an objective no larger than its rounding.
        sane = new.gap < size / 10 + _STILL * grain.harmless
        tie = sane & (new.gap <= self.least + blur + 8 * eps(size) * size)
        better = (new.gap < best.gap) | (felt & tie)
        moving = move > jnp.maximum(2 * noise, _STILL * grain.harmless)
        if not problem.smooth:
            moving |= turn > _STILL_DUAL * dual
        wait = jnp.where(better, _WAIT * (felt & moving), self.wait - 1).astype(jnp.int32)
        return self._replace(least=jnp.fmin(new.gap, self.least), wait=wait), better

    def after(self, tests: Callable[[], tuple[Array, Array]]) -> Self:
        small, stalled = tests()
        over = small | stalled | (self.overtime > 0)
        return self._replace(overtime=self.overtime + over, passed=self.passed | small)

    def converged(self, small: Callable[[], Array]) -> Array:
        return self.passed

    def insist(self, otherwise: Array) -> Array:
        return otherwise | (self.wait > 0)

    def going(self, otherwise: Array) -> Array:
        return otherwise | ((self.wait > 0) & (self.overtime < _OVERTIME))


def doubts(problem: Problem, best: Certified, tol: Array) -> list[tuple[Array, Cause]]:
    """Checks on a kink for a solver that does not settle, which call for one that does."""
    grain = problem.rounding
    assert grain is not None
    noise = grain.noise(problem.coef(best.point.dual))
    blur, noise = totals(problem.mass * noise, maxima=[noise])
    explained = 2 * (tol * jnp.abs(best.objective) + blur)
    return [(best.gap <= explained, Cause.STALLED), (noise <= grain.harmless, Cause.IMPRECISE)]
