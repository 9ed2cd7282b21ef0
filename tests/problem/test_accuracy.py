"""Each rule of `Accuracy`, on numbers that are made up for it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from jaxkern._inputs.given import Given
from jaxkern._problem.accuracy import Accuracy
from jaxkern._problem.certificate import Certified
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Cause
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import as_inputs, read_gram, with_gram

L, F32, F64 = jk.losses, np.float32, np.float64
SOLVER, LIMIT = jk.solvers.Newton(), 50
SMOOTH, KINKED = L.Huber(1.0), L.Absolute()


def make_problem(dtype, loss=L.Square()):
    """Its targets have a spread of one, and its coefficients are half its duals."""
    gram = np.eye(2, dtype=dtype)
    gram, sample = read_gram(gram, Given(np.array([1, -1], dtype)))
    return build_problem(with_gram(as_inputs(sample, loss, 1.0), gram)).problem


def asked(dtype, tol=None):
    return Accuracy.asked(tol, np.int32(LIMIT), np.zeros((), dtype)).limited(
        SOLVER.max_steps, SOLVER.patience
    )


def certified(problem, gap, objective=1.0, dual=0.0, fitted=0.0):
    zero = jnp.zeros_like(problem.target)
    point = jk.solvers.Candidate(zero + dual, zero, zero[0], zero + fitted, zero[0, 0])
    return Certified(point, *(jnp.asarray(x, zero.dtype) for x in (objective, gap)))


def run(accuracy, problem, candidates):
    """The cause, steps and best point of a solver that offers these, then repeats the last."""
    accuracy, progress = accuracy.start(problem)
    while accuracy.continues(progress):
        new = candidates[min(progress.count, len(candidates) - 1)]
        progress = accuracy.update(problem, progress, new)
    return int(accuracy.cause_of_stop(progress)), progress.count - 1, progress.best


def run_gaps(accuracy, dtype, gaps, objective=1.0):
    problem = make_problem(dtype)
    return run(accuracy, problem, [certified(problem, gap, objective) for gap in gaps])[:2]


def falling_to(gap):
    """Gaps that make progress at every step, and reach `gap` at the step limit."""
    return gap * 1.05 ** np.arange(LIMIT, -1, -1)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-14), (F32, 2e-7)])
def test_after_any_step(dtype, tol):
    assert run_gaps(asked(dtype), dtype, [1, 1.1 * tol, 0.9 * tol]) == (0, 2)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-12), (F32, 5e-7)])
def test_after_a_step_without_progress(dtype, tol):
    assert run_gaps(asked(dtype), dtype, [1, 0.9 * tol]) == (0, 2)
    assert run_gaps(asked(dtype), dtype, [1, 1.1 * tol]) == (0, 1 + SOLVER.patience)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-9), (F32, 3.16e-6)])
def test_at_the_step_limit(dtype, tol):
    assert run_gaps(asked(dtype), dtype, falling_to(0.98 * tol)) == (0, LIMIT)
    assert run_gaps(asked(dtype), dtype, falling_to(1.1 * tol)) == (Cause.STEP_LIMIT, LIMIT)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (F32, 2e-5)])
def test_when_progress_has_stalled(dtype, tol):
    assert run_gaps(asked(dtype), dtype, [1, 0.9 * tol]) == (0, 1 + SOLVER.patience)
    assert run_gaps(asked(dtype), dtype, [1, 1.1 * tol]) == (Cause.STALLED, 1 + SOLVER.patience)


@pytest.mark.parametrize("dtype", [F64, F32])
def test_a_given_tol_holds_in_every_row(dtype):
    accuracy = asked(dtype, 1e-15)
    assert run_gaps(accuracy, dtype, [1, 0.9e-15]) == (0, 1)
    assert run_gaps(accuracy, dtype, [1, 1.1e-15])[0] == Cause.STALLED
    assert run_gaps(accuracy, dtype, falling_to(1.1e-15))[0] == Cause.STEP_LIMIT


def test_a_gap_that_creeps_is_no_progress_unless_the_merit_falls():
    problem = make_problem(F64)
    creeping = [certified(problem, 0.999**k) for k in range(LIMIT + 1)]
    assert run(asked(F64), problem, creeping)[0] == Cause.STEP_LIMIT  # The dual value rises.
    flat = [new._replace(point=new.point._replace(merit=jnp.zeros(()))) for new in creeping]
    assert run(asked(F64), problem, flat)[:2] == (Cause.STALLED, SOLVER.patience)


def test_an_objective_below_its_rounding_counts_as_that_large():
    allowed = 1e-14 * np.finfo(F64).eps / 2  # Predicting zero has the risk 1/2.
    assert run_gaps(asked(F64), F64, [1, 0.9 * allowed], objective=0) == (0, 1)
    assert run_gaps(asked(F64), F64, [1, 1.1 * allowed], objective=0) == (0, 2)


def test_an_infinite_objective_is_an_overflow():
    assert run_gaps(asked(F64), F64, [np.inf], objective=np.inf)[0] == Cause.OVERFLOW


def test_a_first_solver_must_keep_pace():
    accuracy = asked(F64).before_fallback(make_problem(F64), budget=12)
    assert run_gaps(accuracy, F64, 0.09 ** np.arange(15)) == (0, 14)
    assert run_gaps(accuracy, F64, 0.11 ** np.arange(15)) == (Cause.STEP_LIMIT, 1)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-9), (F32, 3.2e-6)])
def test_a_first_solver_may_stall_only_at_a_smaller_gap(dtype, tol):
    accuracy = asked(dtype).before_fallback(make_problem(dtype), None)
    assert run_gaps(accuracy, dtype, [1, 0.9 * tol])[0] == 0
    assert run_gaps(accuracy, dtype, [1, 1.1 * tol])[0] == Cause.STALLED


@pytest.mark.parametrize(("dtype", "roundings"), [(F64, 16), (F32, 2)])
def test_a_first_solver_on_a_kink_stops_at_the_rounding_of_the_first_risk(dtype, roundings):
    floor = roundings * np.finfo(dtype).eps / 2  # `run_gaps` starts from a risk of 1/2.

    def steps(loss, gap, objective=0.1 if dtype == F32 else 0.01, tol=None):
        accuracy = asked(dtype, tol).before_fallback(make_problem(dtype, loss), None)
        return run_gaps(accuracy, dtype, [1, gap, 0], objective)[1]

    assert steps(KINKED, 0.9 * floor) == 1
    assert steps(KINKED, 1.1 * floor) == steps(SMOOTH, 0.9 * floor) == 2
    assert steps(KINKED, 0.9 * floor, tol=floor) == 2
    assert steps(KINKED, 0.9 * floor, objective=1e-8) == 2  # It could not stall there.


def test_only_failures_of_the_solver_are_handed_over():
    handed = {cause for cause in Cause if Accuracy.needs_fallback(cause)}
    assert handed == {Cause.STEP_LIMIT, Cause.STALLED, Cause.OVERFLOW}


def verdict(gap=0.0, cause=0, tol=None, same=True, gap_error=0.0, noise=0.0, dtypes=(F64, F64)):
    working, entries = dtypes
    rounding = Rounding(jnp.asarray(noise / np.finfo(entries).eps, working), entries.__name__)
    return asked(working, tol).verdict(jnp.int32(cause), gap, gap_error, rounding, same)


@pytest.mark.parametrize(
    ("dtypes", "limit", "cause"),
    [
        ((F64, F64), 1e-3, Cause.IMPRECISE),
        ((F64, F32), 2e-4, Cause.FLOAT32_GRAM),
        ((F32, F32), 4e-5, Cause.FLOAT32_PRECISION),
    ],
)
@pytest.mark.parametrize("tol", [None, 0.1])
def test_noisy_predictions_are_refused(dtypes, limit, cause, tol):
    assert verdict(noise=0.9 * limit, tol=tol, dtypes=dtypes) == 0
    assert verdict(noise=1.1 * limit, tol=tol, dtypes=dtypes) == cause


def test_a_stall_on_a_rounded_gram_is_put_down_to_it_unless_a_tol_was_given():
    stalled = dict(gap=1.0, cause=Cause.STALLED, dtypes=(F64, F32))
    assert verdict(**stalled) == Cause.FLOAT32_GRAM
    assert verdict(**stalled, tol=1e-20) == Cause.STALLED


def test_a_fit_whose_gap_is_all_rounding_may_stall():
    stalled = dict(gap=2e-6, cause=Cause.STALLED, gap_error=1e-6)
    assert verdict(**stalled) == 0
    for change in dict(tol=1e-3), dict(gap_error=5e-7):
        assert verdict(**stalled | change) == Cause.STALLED


def test_a_fit_that_clipping_has_changed_is_refused():
    assert verdict(same=False) == Cause.STALLED
