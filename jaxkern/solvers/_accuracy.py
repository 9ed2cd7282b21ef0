"""What accuracy was asked for, and every decision on whether a run has reached it.

The driver, the fallback and the last stage of a solve all ask `Accuracy`, and hold no threshold of
accuracy themselves: they only test whether the inputs are valid.

The methods are in the order in which a solve calls them.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxkern._core.arrays import by_precision, eps, ratio, select, totals
from jaxkern._core.checks import traced
from jaxkern._core.loops import Count
from jaxkern._core.status import Cause, first_failure
from jaxkern.grams._base import has_feature_weights
from jaxkern.solvers._base import Goal, Solver
from jaxkern.solvers._certificate import Candidate, Certified
from jaxkern.solvers._linear.curvature import local_smoothness
from jaxkern.solvers._problem import Problem
from jaxkern.solvers._rounding_errors import RoundingErrors
from jaxkern.solvers._settling import compare

Number = Float[Array, ""]
Flag = Bool[Array, ""]

# `tol`, `tol_when_idle` and `tol_when_stalled`. The first is a few roundings of the objective,
# because derivatives are right to only about its square root. The others allow for an
# ill-conditioned Gram, on which the computed gap cannot fall so far. Their geometric mean, 1e-9 or
# 3e-4, is `_middle_tol`.
_FLOAT64 = 1e-14, 1e-12, 1e-6
_FLOAT32 = 2e-7, 1e-5, 1e-2
_UNEXPLAINED_GAP = 1e-4  # By default, a larger relative gap must be explained by rounding.
# Beside the spread of y, for a loss that has the units of y. In float64 and float32.
_NEGLIGIBLE_GAP = 1e-9, 1e-4
_FLOOR_ROUNDINGS = 16, 2  # See `wanted_gap`. float32 has fewer digits to spare.

# A step makes progress if it takes the least gap below this share of itself, or lowers the solver's
# merit by more than this many roundings. Smaller gains come by chance, and would hide a stall.
_GAP_PROGRESS = 0.99
_MERIT_ROUNDINGS = 16

# The noise that is allowed in a prediction, as a share of the spread of y. We aim to refuse a fit
# whose worst prediction at new points is off by 1%. On the random problems of `benchmarks.sweep`
# that error is up to six times the noise, and up to ten times where kinks magnify it.
_NOISE_LIMIT = 1.7e-3
_NOISE_LIMIT_ON_KINKS = 1e-3
# The noise of the same model's product with a cross Gram is eight times that of its weights.
_CROSS_GRAM_LIMIT = 0.02
_SOLVER_ERROR_LIMIT = 20  # In units of the noise: see `_smooth_verdict`.

_SETTLING_WAIT = 3  # Steps that may go astray before the next candidate that ties with the best.
_SETTLING_STEPS = 30  # The most that are taken after the gap has said to stop.


class Settling(NamedTuple):
    """The extra state of a float32 run that goes on until its predictions stop moving."""

    least_gap: Number  # The best candidate may have a larger one, which ties with it.
    wait: Count = 0  # Steps left in which to find a better candidate.
    extra_steps: Count = 0  # Taken since the gap said to stop.
    passed: Any = False  # Whether the gap has ever been accepted.


class Progress(NamedTuple):
    """What `Accuracy` remembers of a run from one step to the next."""

    count: Count  # Candidates seen. The first is the starting point, and is not a step.
    best: Certified
    least_merit: Number
    idle: Count  # Steps in a row that have made no progress.
    too_slow: Flag | bool  # Whether the run is behind the pace that its `budget` sets.
    settling: Settling | None

    @property
    def least_gap(self) -> Number:
        return self.best.gap if self.settling is None else self.settling.least_gap


class Accuracy(eqx.Module):
    """The one judge of whether a run is accepted.

    A run converges when its least gap, relative to the objective, is at most:

    | When                          | float64 | float32                                | Given |
    |-------------------------------|---------|----------------------------------------|-------|
    | After any step                | 1e-14   | 2e-7                                   | `tol` |
    | After a step without progress | 1e-12   | 1e-5                                   | `tol` |
    | At the step limit             | 1e-9    | As above                               | `tol` |
    | When progress has stalled     | 1e-6    | 1e-4, or 1e-2 if rounding explains it  | `tol` |

    These rules are added to that table:

    | Rule                                                                    | Method            |
    |-------------------------------------------------------------------------|-------------------|
    | An objective below its own rounding error counts as that large          | `allowed_gap`     |
    | One whose terms are of both signs counts as at least the negative ones  | `start`           |
    | While steps make progress, one far above the range of y counts as less  | `wanted_gap`      |
    | In float32, a run goes on for up to 30 steps while its predictions move | `continues`       |
    | A solver with a fallback must keep pace, and may stall only at 1e-9     | `before_fallback` |
    | (float32: 3e-4)                                                         |                   |
    | On a kink it may stop within those, near the rounding of the first risk | `wanted_gap`      |
    | On a kink in float32, it also hands over if rounding is not harmless    | `first_verdict`   |
    | If the fallback fails too, its cause is reported with the better point  | `after_fallback`  |
    | A fit is refused if rounding may move a prediction by 1% of y's spread  | `verdict`         |
    | A piecewise-linear fit whose gap is all rounding may stall              | `verdict`         |

    A given `tol` switches off the third, fourth, sixth, seventh and last of these.

    All tests are on the gap as computed. The reported gap adds its rounding error, to be a bound.

    Attributes:
        tol_is_given: Whether `tol` is the user's. All three tolerances are then that one. It is
            an array, so that a call with `tol` and one without share a compiled program.
        max_steps: None until `for_solver` has filled in the solver's default.
        absolute_tol: A gap that is accepted on top of the relative one, for a subproblem.
        budget: The steps within which a solver that has a fallback must be on course to finish.
        stops_at_rounding: See `wanted_gap`.
        patience: The steps without progress after which a run has stalled.
        least_objective: See `allowed_gap`.
        largest_objective: See `wanted_gap`.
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
    largest_objective: Number | None = None

    # What was asked for.

    @staticmethod
    def asked(tol: Any, max_steps: Any, dtype: DTypeLike) -> "Accuracy":
        """From the arguments of `solve`, either of which may be None."""
        defaults = _FLOAT64 if dtype == np.float64 else _FLOAT32
        aim, idle, stalled = (traced(x if tol is None else tol, "tol", dtype) for x in defaults)
        is_given: Any = np.asarray(tol is not None)
        return Accuracy(aim, idle, stalled, is_given, max_steps)

    @staticmethod
    def of_subproblem(enough: Number) -> "Accuracy":
        """For an inner solve, which may stop at the gap `enough`, or else at the dtype's limit."""
        tol = jnp.full_like(enough, 1e-15 if enough.dtype == jnp.float64 else 1e-7)
        return Accuracy(tol, 100 * tol, 100 * tol, jnp.array(False), None, absolute_tol=enough)

    def for_solver(self, solver: Solver) -> "Accuracy":
        """With the solver's patience, and its step limit unless the user gave one."""
        limit = np.int32(solver.max_steps) if self.max_steps is None else self.max_steps
        return dataclasses.replace(self, max_steps=limit, patience=solver.patience)

    @property
    def is_valid(self) -> Flag:
        return (self.tol >= 0) & (self._step_limit >= 0)

    def only_if(self, needed: Flag) -> "Accuracy":
        """With a limit under which the loop does not even start, in lanes that do not need it."""
        return dataclasses.replace(self, max_steps=jnp.where(needed, self._step_limit, -1))

    def before_fallback(self, problem: Problem, budget: int | None) -> "Accuracy":
        """For a first solver, which need not settle for less, since another can take over."""
        # On a kink a gap of 1e-5 may leave the intercept far off, so only the aim will do.
        when_idle = self.tol if _is_float32_kink(problem) else self.tol_when_idle
        when_stalled = self._middle_tol
        if problem._may_be_smooth:  # `verdict` would refuse more, when it is too late to hand over.
            when_stalled = jnp.clip(_UNEXPLAINED_GAP, self.tol, when_stalled)
        return dataclasses.replace(
            self,
            tol_when_idle=when_idle,
            tol_when_stalled=when_stalled,
            budget=budget,
            stops_at_rounding=_has_kinks(problem),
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
        scaled = dataclasses.replace(self, least_objective=_rounding_of_first_risk(problem))
        if problem.loss._is_a_formula:
            least = jnp.maximum(scaled.least_objective, _cancelling_risk(problem))
            scaled = dataclasses.replace(scaled, least_objective=least)
        if problem.smoothness is not None and not (problem.intercept or problem.loss.has_classes):
            largest = _largest_risk_in_range(problem)
            largest = jnp.where((largest > 0) & ~self.tol_is_given, largest, jnp.inf)
            scaled = dataclasses.replace(scaled, largest_objective=largest)
        infinity = jnp.asarray(jnp.inf, zero.dtype)
        nothing = Certified(
            Candidate(zero, zero, problem.zero_intercept, zero, infinity, primal=primal),
            infinity,
            infinity,
        )
        settling = None if problem.rounding is None else Settling(infinity)
        return scaled, Progress(0, nothing, infinity, 0, False, settling)

    def allowed_gap(self, best: Certified, tol: Number) -> Number:
        """`tol` times the objective.

        An optimum of zero has no relative gap. So an objective counts as at least one rounding of
        the risk of predicting zero, below which it is only rounding error.
        """
        size = jnp.where(jnp.isfinite(best.objective), jnp.abs(best.objective), 0)
        return tol * jnp.maximum(size, self.least_objective) + self.absolute_tol

    def wanted_gap(self, best: Certified) -> Number:
        """The gap at which a run ends although it is still making progress.

        Without an intercept, targets near 1e4 that vary by one may have an objective of 1e6. A
        relative gap of 2e-7 then leaves errors of √(2 · 0.2), which is most of what there is to
        fit. So by default an objective counts as at most the risk of any constant prediction
        within the range of the targets.

        On a kink the gap is of first order in the rounding of the residuals, so it does not fall
        much below one rounding of the risk of predicting zero. For separable classes that is far
        above `tol` times the objective. A first solver stops there, if it would be allowed to stall
        there, since waiting would only get it handed over as too slow.
        """
        allowed = self.allowed_gap(best, self.tol)
        if self.stops_at_rounding:  # A given `tol` is also `tol_when_stalled`, so it stands.
            floor = by_precision(allowed, *_FLOOR_ROUNDINGS) * self.least_objective
            allowed = jnp.clip(floor, allowed, self.allowed_gap(best, self.tol_when_stalled))
        if self.largest_objective is None:
            return allowed
        return jnp.minimum(allowed, self.tol * self.largest_objective + self.absolute_tol)

    def goal(self, progress: Progress, is_recorded: Flag | bool) -> Goal:
        """What the solver is told before a step.

        It may skip the product that certifies a candidate which it knows to be far off. It must not
        if that candidate may be the last, or if its gap `is_recorded` in the history.
        """
        count = progress.count
        must_certify = (count == 0) | (count == self._step_limit) | (progress.idle > 0)
        if progress.settling is not None:
            must_certify |= progress.settling.wait > 0
        best = progress.best
        wanted = self.wanted_gap(best)
        return Goal(count, best.gap, best.objective, wanted, must_certify | is_recorded)

    def update(self, problem: Problem, progress: Progress, new: Certified) -> Progress:
        """The progress after one more candidate."""
        merit = new.gap - new.objective if new.point.merit is None else new.point.merit
        lowers_gap = new.gap < _GAP_PROGRESS * progress.least_gap
        lowers_merit = merit + _MERIT_ROUNDINGS * eps(merit) * jnp.abs(merit) < progress.least_merit
        is_better = new.gap < progress.best.gap
        settling = progress.settling
        if settling is not None:
            ties, moves, is_noisy = compare(problem, progress.best, new, settling.least_gap)
            # A tie has a larger gap than the best, which a `tol` of the user's does not allow.
            is_noisy &= ~self.tol_is_given
            is_better |= is_noisy & ties
            wait = jnp.where(is_better, _SETTLING_WAIT * (is_noisy & moves), settling.wait - 1)
            least_gap = jnp.fmin(new.gap, settling.least_gap)
            settling = settling._replace(least_gap=least_gap, wait=wait.astype(jnp.int32))
        kept = new._replace(point=new.point._replace(merit=None, estimate=None))
        progress = Progress(
            count=progress.count + 1,
            best=select(is_better, kept, progress.best),
            least_merit=jnp.fmin(merit, progress.least_merit),
            idle=jnp.where(lowers_gap | lowers_merit, 0, progress.idle + 1),
            too_slow=self._is_too_slow(progress, new),
            settling=settling,
        )
        if settling is None:
            return progress
        # Extra steps may reset `idle` and so tighten the tolerance again. A pass must outlast that.
        passes = self._gap_passes(progress)
        is_extra = passes | self._has_stalled(progress) | (settling.extra_steps > 0)
        settling = settling._replace(
            extra_steps=settling.extra_steps + is_extra, passed=settling.passed | passes
        )
        return progress._replace(settling=settling)

    def continues(self, progress: Progress) -> Flag:
        """Whether to take another step."""
        wants_more = ~self._has_converged(progress) & ~self._has_stalled(progress)
        if (settling := progress.settling) is not None:
            wants_more |= (settling.wait > 0) & (settling.extra_steps < _SETTLING_STEPS)
        return wants_more & (progress.count <= self._step_limit) & ~jnp.asarray(progress.too_slow)

    def cause_of_stop(self, progress: Progress) -> Int[Array, ""]:
        """Zero if a run that has stopped converged.

        A run that was too slow for its budget gets `STEP_LIMIT`, which calls for the fallback.
        """
        best = progress.best
        converged = self._has_converged(progress)
        if best.gap.dtype == jnp.float64:  # The last digits are no reason to fail at a step limit.
            tol = jnp.where(progress.count > self._step_limit, self._middle_tol, 0)
            converged |= best.gap <= self.allowed_gap(best, tol)
        return first_failure(
            (jnp.isfinite(best.gap) & jnp.isfinite(best.objective), Cause.OVERFLOW),
            (converged | ~self._has_stalled(progress), Cause.STALLED),
            (converged, Cause.STEP_LIMIT),
        )

    def _has_stalled(self, progress: Progress) -> Flag:
        return progress.idle >= self.patience

    def _gap_passes(self, progress: Progress) -> Flag:
        loose = jnp.where(self._has_stalled(progress), self.tol_when_stalled, self.tol_when_idle)
        best = progress.best
        allowed = jnp.where(progress.idle > 0, self.allowed_gap(best, loose), self.wanted_gap(best))
        return progress.least_gap <= allowed

    def _has_converged(self, progress: Progress) -> Flag:
        return self._gap_passes(progress) if progress.settling is None else progress.settling.passed

    def _is_too_slow(self, progress: Progress, new: Certified) -> Flag | bool:
        """A first-order solver's relative gap falls geometrically from about one.

        To reach `tol_when_idle` within `budget` steps, it must therefore be below that to the power
        k / budget after k steps.
        """
        if self.budget is None:
            return False
        relative = new.point.estimate
        if relative is None:
            size = jnp.maximum(jnp.abs(new.objective), self.least_objective)
            relative = jnp.fmin(new.gap, progress.best.gap) / size
        share = jnp.asarray(progress.count, relative.dtype) / self.budget
        return (progress.count > 0) & (relative > self.tol_when_idle**share)

    # The hand-over to a second solver.

    def first_verdict(self, problem: Problem, best: Certified, cause: Array) -> Int[Array, ""]:
        """The cause of a run that has a fallback, which is stricter on a kink in float32.

        The first solvers use plain products and do not settle. So their answer stands only if the
        noise is harmless, and if the gap is no more than twice what `tol` and that noise explain.
        The cause only asks for the fallback. It is not yet a refusal, which `verdict` would base on
        a far larger noise. Under a given `tol` the fallback would not settle either, so noise alone
        does not call for it.
        """
        if not _is_float32_kink(problem):
            return cause
        model = problem.rounding
        assert model is not None
        noise = model.noise(problem.coef(best.point.dual))
        mean_noise, noise = totals(problem.mass * noise, maxima=[noise])
        floor = by_precision(noise, *_FLOOR_ROUNDINGS) * _rounding_of_first_risk(problem)
        explained = jnp.maximum(2 * (self.tol * jnp.abs(best.objective) + mean_noise), floor)
        return first_failure(
            cause,
            (best.gap <= explained, Cause.STALLED),
            ((noise <= model.harmless) | self.tol_is_given, Cause.IMPRECISE),
        )

    @staticmethod
    def needs_fallback(cause: Any) -> Any:
        """Whether another solver could do better. None can on invalid input."""
        failed = (cause == Cause.STEP_LIMIT) | (cause == Cause.STALLED) | (cause == Cause.OVERFLOW)
        return failed | (cause == Cause.IMPRECISE)

    @staticmethod
    def after_fallback(
        first_cause: Array, first_gap: Number, second_cause: Array, second_gap: Number
    ) -> tuple[Flag, Int[Array, ""]]:
        """Whether to keep the first solver's point, and the cause.

        A first run that is only `IMPRECISE` did converge, and was handed over in the hope of more
        digits. If that hope fails it stands, and `verdict` judges its noise like any other's.
        """
        had_converged = first_cause == Cause.IMPRECISE
        keeps_first = (second_cause != 0) & (had_converged | (first_gap < second_gap))
        return keeps_first, jnp.where(had_converged, 0, second_cause)

    # After the last run.

    def verdict(
        self,
        problem: Problem,
        best: Certified,
        cause: Array,
        errors: RoundingErrors,
        is_same_optimum: Flag | bool = True,
    ) -> Int[Array, ""]:
        """The final cause of a run that stopped with `cause`: zero only if it can be trusted.

        `is_same_optimum` says that clipping the far targets has not changed the answer.
        """
        if problem.piecewise_linear:
            excused = ~self.tol_is_given & _gap_is_only_rounding(best, errors)
            cause = jnp.where((cause == Cause.STALLED) & excused, 0, cause)
        judge = self._smooth_verdict if problem.smooth else self._kinked_verdict
        is_precise, gap_is_small = judge(problem, best, errors)
        return first_failure(
            cause,
            (is_same_optimum, Cause.STALLED),
            (is_precise, Cause.IMPRECISE),
            (gap_is_small, Cause.STALLED),
        )

    @staticmethod
    def allows_cross_gram(noise: Number, errors: RoundingErrors) -> Flag:
        """Whether a model with weights may also predict by a product that has this `noise`."""
        return noise <= _CROSS_GRAM_LIMIT * errors.spread

    def _smooth_verdict(
        self, problem: Problem, best: Certified, errors: RoundingErrors
    ) -> tuple[Flag, Flag]:
        """Whether the predictions are precise, and whether the gap is small enough."""
        size = jnp.abs(best.objective)
        limit = _NOISE_LIMIT * errors.spread
        # Where the loss is quadratic, a residual that is off by e leaves the gap smoothness · e²/2.
        # So the gap that neither `tol` nor rounding explains measures the solver's own error.
        unexplained = jnp.maximum(best.gap - self.tol * size - errors.gap_noise, 0)
        smoothness = problem.smoothness
        if smoothness is None:
            residual = problem.residual(best.point.fitted, best.point.intercept)
            weighted = problem.mass * local_smoothness(problem, residual)
            smoothness = ratio(*totals(weighted, problem.mass))
        solver_error = jnp.sqrt(2 * unexplained / smoothness)
        # Far above the noise, that error is not rounding's doing but the slow tail of a first-order
        # solver. It must not be reported as imprecision, and the second test deals with it.
        error = errors.noise + jnp.minimum(solver_error, _SOLVER_ERROR_LIMIT * errors.noise)
        gap_is_small = (solver_error <= limit) | (best.gap <= _UNEXPLAINED_GAP * size)
        return error <= limit, gap_is_small

    def _kinked_verdict(
        self, problem: Problem, best: Certified, errors: RoundingErrors
    ) -> tuple[Flag, Flag]:
        """As `_smooth_verdict`. Here the gap says nothing about the error of a prediction."""
        size = jnp.abs(best.objective)
        tol = jnp.maximum(self.tol, _UNEXPLAINED_GAP)
        allowed = tol * size + errors.gap_noise
        limit = _NOISE_LIMIT_ON_KINKS
        if not problem.ridge or has_feature_weights(problem.quadratic.inputs):
            # The gap of a model with explicit weights is computed from those weights, so the noise
            # of forming them cannot excuse it. Nor is there a rounded Gram for kinks to magnify.
            allowed = jnp.minimum(allowed, tol * jnp.maximum(size, errors.spread / 2))
            limit = _NOISE_LIMIT
        return errors.noise <= limit * errors.spread, best.gap <= allowed


def _rounding_of_first_risk(problem: Problem) -> Number:
    """One rounding of the risk of predicting zero."""
    zero = jnp.zeros_like(problem.target)
    (risk,) = problem.terms.totals(problem.terms.losses(problem.residual(zero)))
    return eps(zero) * jnp.abs(risk)


def _largest_risk_in_range(problem: Problem) -> Number:
    """A bound on the risk of residuals as large as the range of the targets."""
    extremes = [jnp.where(problem.mass > 0, x, -jnp.inf) for x in (problem.target, -problem.target)]
    mass, highest, minus_lowest = totals(problem.mass, maxima=extremes)
    return mass * problem.smoothness * (highest + minus_lowest) ** 2 / 2


def _cancelling_risk(problem: Problem) -> Number:
    """The negative terms of a formula, near their least. The objective may be zero by chance."""
    losses = problem.terms.losses(jnp.zeros_like(problem.target))
    return problem.terms.totals(jnp.fmax(-losses, 0))[0]


def _has_kinks(problem: Problem) -> bool:
    return not (problem.smooth or problem._may_be_smooth)


def _is_float32_kink(problem: Problem) -> bool:
    return _has_kinks(problem) and problem.target.dtype == jnp.float32


def _gap_is_only_rounding(best: Certified, errors: RoundingErrors) -> Flag:
    """For a piecewise-linear loss that nearly interpolates.

    Its objective is as small as the rounding of its residuals, and so is its gap: their ratio says
    nothing, and may never reach any tolerance. We accept a gap within three times its own error if
    it is also tiny beside the targets, and the noise is five times below its usual limit.
    """
    negligible = by_precision(best.gap, *_NEGLIGIBLE_GAP) * errors.spread
    is_tiny = best.gap <= jnp.minimum(3 * errors.gap_error, negligible)
    return is_tiny & (errors.noise <= _NOISE_LIMIT_ON_KINKS / 5 * errors.spread)
