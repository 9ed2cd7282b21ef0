"""What accuracy was asked for, and every decision on whether a run has reached it.

The driver, the fallback and the last stage of a solve all ask `Accuracy`, and hold no threshold of
accuracy themselves. The methods are in the order in which a solve calls them.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkern._inputs.checks import traced
from jaxkern._numerics.arrays import by_precision, eps, ratio
from jaxkern._numerics.reductions import totals
from jaxkern._problem.certificate import Candidate, Certified
from jaxkern._problem.column_gaps import can_hide_errors, column_gaps
from jaxkern._problem.problem import Problem
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Cause, first_failure
from jaxkern._runtime.loops import Count
from jaxkern._runtime.precision import result_dtype
from jaxkern._runtime.trees import select
from jaxkern.grams._regularized import PowerPenalty

Number = Float[Array, ""]
Flag = Bool[Array, ""]

# `tol`, `tol_when_idle` and `tol_when_stalled`, by the dtypes of the work and of the answer.
# Predictions and derivatives are right to about the square root of the relative gap. The first is
# a few roundings of the objective, or what a float32 answer needs. The others allow for an
# ill-conditioned Gram, on which the computed gap cannot fall so far.
_TOLERANCES = {
    ("float64", "float64"): (1e-14, 1e-12, 1e-6),
    ("float64", "float32"): (1e-12, 1e-11, 1e-6),
    ("float32", "float32"): (2e-7, 5e-7, 2e-5),
}
# A column's gap may be this many times larger beside its own size than `tol` allows the whole. It
# leaves ordinary problems to the test of the whole.
_COLUMN_ALLOWANCE = 30
_FLOOR_ROUNDINGS = 16, 2  # See `wanted_gap`. float32 has fewer digits to spare.
# A step makes progress if it takes the least gap below this share of itself, or lowers the solver's
# merit by more than this many roundings. Smaller gains come by chance, and would hide a stall.
_GAP_PROGRESS = 0.99
_MERIT_ROUNDINGS = 16
_ONLY_ROUNDING = 3  # A gap within this many times its own rounding error can fall no further.


class Goal(NamedTuple):
    """What the driver tells a solver before a step.

    Attributes:
        count: The steps taken. Zero asks for the starting point as a candidate.
        gap: The least gap so far.
        objective: The primal value there, less any part that an outlier makes up. So it is the size
            beside which to judge an error.
        wanted: The gap at which the solve ends.
        must_certify: Whether a candidate is wanted even if its gap is known to be far from that.
    """

    count: Int[Array, ""]
    gap: Float[Array, ""]
    objective: Float[Array, ""]
    wanted: Float[Array, ""]
    must_certify: Bool[Array, ""]


class Progress(NamedTuple):
    """What `Accuracy` remembers of a run from one step to the next."""

    count: Count  # Candidates seen. The first is the starting point, and is not a step.
    best: Certified
    gap: Number  # The one that is tested: see `Accuracy.tested_gap`.
    ordinary_share: Number | float  # Of the objective.
    least_merit: Number
    idle: Count  # Steps in a row that have made no progress.
    too_slow: Flag | bool  # Whether the run is behind the pace that its `budget` sets.


class Accuracy(eqx.Module):
    """The one judge of whether a run is accepted. docs/internals.md has its rules in a table.

    All tests are on the gap as computed. The reported gap adds its rounding error, to be a bound.

    Attributes:
        tol_is_given: Whether `tol` is the user's. All three tolerances are then that one. It is
            an array, so that a call with `tol` and one without share a compiled program.
        max_steps: None until `limited` has filled in the solver's default.
        absolute_tol: A gap that is accepted on top of the relative one, for a subproblem.
        budget: The steps within which a solver that has a fallback must be on course to finish.
        stops_at_rounding: See `wanted_gap`.
        patience: The steps without progress after which a run has stalled.
        least_objective: See `_size`.
    """

    tol: Number
    tol_when_idle: Number
    tol_when_stalled: Number
    tol_is_given: Flag
    max_steps: Int[Array, ""] | None
    absolute_tol: Number | float = 0.0
    budget: int | None = eqx.field(static=True, default=None)
    stops_at_rounding: bool = eqx.field(static=True, default=False)
    patience: int = eqx.field(static=True, default=0)
    least_objective: Number | float = 0.0

    # What was asked for.

    @staticmethod
    def asked(tol: Any, max_steps: Any, like: Array) -> "Accuracy":
        """From the arguments of `solve`, either of which may be None, in the dtype of `like`."""
        defaults = _TOLERANCES[like.dtype.name, result_dtype(like).name]
        each = (traced(x if tol is None else tol, "tol", like.dtype) for x in defaults)
        aim, idle, stalled = each
        is_given: Any = np.asarray(tol is not None)
        return Accuracy(aim, idle, stalled, is_given, max_steps)

    @staticmethod
    def of_subproblem(enough: Number) -> "Accuracy":
        """For an inner solve, which may stop at the gap `enough`, or else at the dtype's limit."""
        tol = jnp.full_like(enough, by_precision(enough, 1e-15, 1e-7))
        return Accuracy(tol, 100 * tol, 100 * tol, jnp.array(False), None, absolute_tol=enough)

    def limited(self, max_steps: int, patience: int) -> "Accuracy":
        """With a solver's patience, and its step limit unless the user gave one."""
        limit = np.int32(max_steps) if self.max_steps is None else self.max_steps
        return dataclasses.replace(self, max_steps=limit, patience=patience)

    @property
    def is_valid(self) -> Flag:
        return (self.tol >= 0) & (self._step_limit >= 0)

    def only_if(self, needed: Flag) -> "Accuracy":
        """With a limit under which the loop does not even start, in lanes that do not need it."""
        return dataclasses.replace(self, max_steps=jnp.where(needed, self._step_limit, -1))

    def before_fallback(self, problem: Problem, budget: int | None) -> "Accuracy":
        """For a first solver, which need not settle for less, since another can take over."""
        has_kinks = not (problem.smooth or problem._may_be_smooth)
        return dataclasses.replace(
            self, tol_when_stalled=self._middle_tol, budget=budget, stops_at_rounding=has_kinks
        )

    @property
    def _step_limit(self) -> Int[Array, ""]:
        assert self.max_steps is not None
        return self.max_steps

    @property
    def _middle_tol(self) -> Number:
        """The geometric mean of the two looser tolerances."""
        return jnp.sqrt(self.tol_when_idle) * jnp.sqrt(self.tol_when_stalled)

    # During a run.

    def start(self, problem: Problem, primal: Array | None = None) -> tuple["Accuracy", Progress]:
        """This accuracy on the scale of `problem`, and the progress before the first candidate.

        `primal` is shaped like that of the candidates to come.
        """
        zero = jnp.zeros_like(problem.target)
        least = _rounding_of_first_risk(problem)
        if problem.loss._is_a_formula:
            least = jnp.maximum(least, _cancelling_risk(problem))
        infinity = jnp.asarray(jnp.inf, zero.dtype)
        point = Candidate(zero, zero, problem.zero_intercept, zero, infinity)
        if primal is not None:
            point = point._replace(primal=primal, penalty_gap=zero[0])
        nothing = Certified(point, infinity, infinity)
        progress = Progress(0, nothing, infinity, jnp.ones_like(infinity), infinity, 0, False)
        return dataclasses.replace(self, least_objective=least), progress

    def _size(self, certified: Certified) -> Number:
        """The objective, as the yardstick of the gap.

        An optimum of zero has no relative gap. So an objective counts as at least one rounding of
        the risk of predicting zero, below which it is only rounding error.
        """
        size = jnp.where(jnp.isfinite(certified.objective), jnp.abs(certified.objective), 0)
        return jnp.maximum(size, self.least_objective)

    def allowed_gap(self, best: Certified, tol: Number) -> Number:
        return tol * self._size(best) + self.absolute_tol

    def wanted_gap(self, best: Certified) -> Number:
        """The gap at which a run ends although it is still making progress.

        For non-smooth losses, rounding puts a floor under the gap, about eps times the loss of the
        zero predictor. For separable classes that is far above `tol` times the objective. A first
        solver stops at that floor, since waiting would only get it handed over as too slow.
        """
        allowed = self.allowed_gap(best, self.tol)
        if not self.stops_at_rounding:
            return allowed
        # A given `tol` is also `tol_when_stalled`, so it stands.
        floor = by_precision(allowed, *_FLOOR_ROUNDINGS) * self.least_objective
        return jnp.clip(floor, allowed, self.allowed_gap(best, self.tol_when_stalled))

    def goal(self, progress: Progress, is_recorded: Flag | bool) -> Goal:
        """What the solver is told before a step.

        It may skip the product that certifies a candidate which it knows to be far off. It must not
        if that candidate may be the last, or if its gap `is_recorded` in the history.
        """
        count = progress.count
        must_certify = (count == 0) | (count == self._step_limit) | (progress.idle > 0)
        sizes = progress.gap, progress.best.objective, self.wanted_gap(progress.best)
        gap, objective, wanted = (progress.ordinary_share * size for size in sizes)
        return Goal(count, gap, objective, wanted, must_certify | is_recorded)

    @staticmethod
    def tested_gap(problem: Problem, new: Certified) -> tuple[Number, Number]:
        """The gap, or more if it hides errors; and the share of the objective that is ordinary.

        A column whose own gap is the share ρ of its own size counts as if the whole gap were that
        share of the objective. See `column_gaps.py`.
        """
        if not can_hide_errors(problem):
            return new.gap, jnp.ones_like(new.gap)
        gaps, sizes, _ = column_gaps(problem, new.point)
        shares = ratio(jnp.abs(new.objective), _COLUMN_ALLOWANCE * sizes)
        worst, emphasis = totals(maxima=(jnp.minimum(gaps, sizes) * shares, shares))
        is_certified = jnp.isfinite(new.gap)
        share = jnp.where(is_certified, 1 / jnp.fmax(emphasis, 1), 1)
        return jnp.fmax(new.gap, worst), share

    def _gap_of_weights(self, problem: Problem, new: Certified) -> Number:
        """The penalty's part of the gap, scaled up so that rounding excuses none of it.

        With more features than rows it alone decides the weights. And under a high power the
        whole objective may be smaller than the rounding of the risk.
        """
        assert new.point.penalty_gap is not None
        floor = 1 if problem.smooth else eps(new.gap) ** -0.5
        size = jnp.maximum(self._size(new), floor * self.least_objective)
        return size * ratio(jnp.sum(new.point.penalty_gap), jnp.abs(new.objective))

    def update(self, problem: Problem, progress: Progress, new: Certified) -> Progress:
        """The progress after one more candidate."""
        gap, share = self.tested_gap(problem, new)
        if isinstance(problem.operator, PowerPenalty) and new.point.primal is not None:
            gap = jnp.fmax(gap, self._gap_of_weights(problem, new))
        merit = new.gap - new.objective if new.point.merit is None else new.point.merit
        lowers_gap = gap < _GAP_PROGRESS * progress.gap
        lowers_merit = merit + _MERIT_ROUNDINGS * eps(merit) * jnp.abs(merit) < progress.least_merit
        plain = new._replace(point=new.point._replace(merit=None, estimate=None))
        so_far = progress.best, progress.gap, progress.ordinary_share
        return Progress(
            progress.count + 1,
            *select(gap < progress.gap, (plain, gap, share), so_far),
            least_merit=jnp.fmin(merit, progress.least_merit),
            idle=jnp.where(lowers_gap | lowers_merit, 0, progress.idle + 1),
            too_slow=self._is_too_slow(progress, new, gap),
        )

    def continues(self, progress: Progress) -> Flag:
        """Whether to take another step."""
        wants_more = ~self._has_converged(progress) & ~self._has_stalled(progress)
        return wants_more & (progress.count <= self._step_limit) & ~jnp.asarray(progress.too_slow)

    def cause_of_stop(self, progress: Progress) -> Int[Array, ""]:
        """Zero if a run that has stopped converged.

        A run that was too slow for its budget gets `STEP_LIMIT`, which calls for the fallback.
        """
        best = progress.best
        # The last digits are no reason to fail at a step limit.
        tol = jnp.where(progress.count > self._step_limit, self._middle_tol, 0)
        converged = self._has_converged(progress) | (progress.gap <= self.allowed_gap(best, tol))
        return first_failure(
            (jnp.isfinite(best.gap) & jnp.isfinite(best.objective), Cause.OVERFLOW),
            (converged | ~self._has_stalled(progress), Cause.STALLED),
            (converged, Cause.STEP_LIMIT),
        )

    def _has_stalled(self, progress: Progress) -> Flag:
        return progress.idle >= self.patience

    def _has_converged(self, progress: Progress) -> Flag:
        loose = jnp.where(self._has_stalled(progress), self.tol_when_stalled, self.tol_when_idle)
        best = progress.best
        allowed = jnp.where(progress.idle > 0, self.allowed_gap(best, loose), self.wanted_gap(best))
        return progress.gap <= allowed

    def _is_too_slow(self, progress: Progress, new: Certified, gap: Number) -> Flag | bool:
        """A first-order solver's relative gap falls geometrically from about one.

        To reach `tol_when_idle` within `budget` steps, it must therefore be below that to the power
        k / budget after k steps.
        """
        if self.budget is None:
            return False
        relative = new.point.estimate
        if relative is None:
            size = jnp.maximum(jnp.abs(new.objective), self.least_objective)
            relative = jnp.fmin(gap, progress.gap) / size
        share = jnp.asarray(progress.count, relative.dtype) / self.budget
        return (progress.count > 0) & (relative > self.tol_when_idle**share)

    @staticmethod
    def needs_fallback(cause: Any) -> Any:
        """Whether another solver could do better. None can on invalid input."""
        return (cause == Cause.STEP_LIMIT) | (cause == Cause.STALLED) | (cause == Cause.OVERFLOW)

    # After the last run.

    def verdict(
        self,
        cause: Array,
        gap: Number,
        gap_error: Number,
        rounding: Rounding,
        is_same_optimum: Flag | bool,
    ) -> Int[Array, ""]:
        """The final cause of a run that stopped with `cause`: zero only if it can be trusted.

        `gap` is the tested one. `is_same_optimum` says that clipping the far targets did no harm.
        """
        # A fit that nearly interpolates has an objective as small as the rounding of its residuals,
        # and so a relative gap that may never reach any tolerance.
        is_excused = ~self.tol_is_given & (gap <= _ONLY_ROUNDING * gap_error)
        cause = jnp.where((cause == Cause.STALLED) & is_excused, 0, cause)
        cause = first_failure(cause, (is_same_optimum, Cause.STALLED))
        return rounding.verdict(cause, blames_stall=~self.tol_is_given)


def _rounding_of_first_risk(problem: Problem) -> Number:
    """One rounding of the risk of predicting zero."""
    zero = jnp.zeros_like(problem.target)
    (risk,) = problem.terms.totals(problem.terms.losses(problem.residual(zero)))
    return eps(zero) * jnp.abs(risk)


def _cancelling_risk(problem: Problem) -> Number:
    """The negative terms of a formula, near their least. The objective may be zero by chance."""
    losses = problem.terms.losses(jnp.zeros_like(problem.target))
    return problem.terms.totals(jnp.fmax(-losses, 0))[0]
