"""Each row of the tables in `Accuracy`'s docstring, on numbers that are made up for it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from jaxkern._core.status import Cause
from jaxkern._solve.transform import build_problem
from jaxkern._solve.validate import as_inputs, gram_and_sample, with_gram
from jaxkern.solvers._accuracy import Accuracy
from jaxkern.solvers._certificate import Certified
from jaxkern.solvers._rounding_errors import RoundingErrors

L, F32, F64 = jk.losses, np.float32, np.float64
SOLVER, LIMIT = jk.solvers.Newton(), 50
SMOOTH, KINKED = L.Huber(1.0), L.Absolute()


def make_problem(dtype, loss=SMOOTH, features=False):
    """Its targets have a spread of one, and its coefficients are half its duals."""
    gram = jk.grams.Features(np.eye(2, dtype=dtype)) if features else np.eye(2, dtype=dtype)
    gram, sample = gram_and_sample(gram, np.array([1, -1], dtype), None, None, False)
    return build_problem(with_gram(as_inputs(sample, loss, 1.0), gram)).problem


def asked(dtype, tol=None):
    return Accuracy.asked(tol, np.int32(LIMIT), dtype).for_solver(SOLVER)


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
    problem = dataclasses.replace(make_problem(dtype), rounding=None)
    return run(accuracy, problem, [certified(problem, gap, objective) for gap in gaps])[:2]


def falling_to(gap):
    """Gaps that make progress at every step, and reach `gap` at the step limit."""
    return gap * 1.05 ** np.arange(LIMIT, -1, -1)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-14), (F32, 2e-7)])
def test_after_any_step(dtype, tol):
    assert run_gaps(asked(dtype), dtype, [1, 1.1 * tol, 0.9 * tol]) == (0, 2)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-12), (F32, 1e-5)])
def test_after_a_step_without_progress(dtype, tol):
    assert run_gaps(asked(dtype), dtype, [1, 0.9 * tol]) == (0, 2)
    assert run_gaps(asked(dtype), dtype, [1, 1.1 * tol]) == (0, 1 + SOLVER.patience)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-9), (F32, 2e-7)])
def test_at_the_step_limit(dtype, tol):
    assert run_gaps(asked(dtype), dtype, falling_to(0.98 * tol)) == (0, LIMIT)
    assert run_gaps(asked(dtype), dtype, falling_to(1.1 * tol)) == (Cause.STEP_LIMIT, LIMIT)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-6), (F32, 1e-2)])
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


def test_an_objective_far_above_the_range_of_y_counts_as_less_while_steps_make_progress():
    wanted = 2e-7 * 2**2 / 2  # The targets are 1 and -1.
    assert run_gaps(asked(F32), F32, [1, 0.1, 0.9 * wanted], objective=1e6) == (0, 2)
    assert run_gaps(asked(F32), F32, [1, 0.1, 1.1 * wanted], objective=1e6) == (0, 3)
    assert run_gaps(asked(F32, 2e-7), F32, [1, 0.1], objective=1e6) == (0, 1)


def test_an_infinite_objective_is_an_overflow():
    assert run_gaps(asked(F64), F64, [np.inf], objective=np.inf)[0] == Cause.OVERFLOW


@pytest.mark.sweeps
@pytest.mark.parametrize(
    ("tol", "dual", "moves", "steps"),
    [(None, 1e4, 5, 6), (None, 1e4, 99, 30), (None, 1.0, 5, 1), (1e-3, 1e4, 5, 1)],
    ids=["until they rest", "at most 30 steps", "not if noise is harmless", "not under a tol"],
)
def test_a_float32_run_goes_on_while_its_predictions_move(tol, dual, moves, steps):
    problem = make_problem(F32)
    ties = [certified(problem, 1e-7, dual=dual, fitted=k) for k in range(1, moves + 1)]
    cause, taken, best = run(asked(F32, tol), problem, [certified(problem, 1), *ties])
    assert (cause, taken) == (0, steps)
    assert best.point.fitted[0, 0] == min(moves, steps)  # The latest of those that tie.


def test_a_wild_step_does_not_tie_by_its_own_noise():
    problem = make_problem(F32)
    good, wild = certified(problem, 1e-7, dual=1e4, fitted=1), certified(problem, 5, dual=1e9)
    assert run(asked(F32), problem, [certified(problem, 1), good, wild])[2].gap == good.gap


def test_a_first_solver_must_keep_pace():
    accuracy = asked(F64).before_fallback(make_problem(F64), budget=12)
    assert run_gaps(accuracy, F64, 0.09 ** np.arange(15)) == (0, 14)
    assert run_gaps(accuracy, F64, 0.11 ** np.arange(15)) == (Cause.STEP_LIMIT, 1)


@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-9), (F32, 3.2e-4)])
def test_a_first_solver_may_stall_only_at_a_smaller_gap(dtype, tol):
    accuracy = asked(dtype).before_fallback(make_problem(dtype), None)
    assert run_gaps(accuracy, dtype, [1, 0.9 * tol])[0] == 0
    assert run_gaps(accuracy, dtype, [1, 1.1 * tol])[0] == Cause.STALLED


def test_a_first_solver_on_a_kink_in_float32():
    problem = make_problem(F32, KINKED)
    accuracy = asked(F32).before_fallback(problem, None)
    assert run_gaps(accuracy, F32, [1, 1e-6]) == (0, 1 + SOLVER.patience)

    def verdict(problem, **point):
        return accuracy.first_verdict(problem, certified(problem, **point), 0)

    assert verdict(problem, gap=3e-7) == 0
    assert verdict(problem, gap=5e-7) == Cause.STALLED
    # The noise is eps / 2 · ‖dual / 2‖, which reaches 3e-5 at a dual of 712.
    assert verdict(problem, gap=0, dual=650) == 0
    assert verdict(problem, gap=0, dual=780) == Cause.IMPRECISE
    assert verdict(make_problem(F32), gap=1, dual=780) == 0
    assert asked(F32, 1e-4).first_verdict(problem, certified(problem, 0, dual=780), 0) == 0


@pytest.mark.parametrize(("dtype", "roundings"), [(F64, 16), (F32, 2)])
def test_a_first_solver_on_a_kink_stops_at_the_rounding_of_the_first_risk(dtype, roundings):
    floor = roundings * np.finfo(dtype).eps / 2  # `run_gaps` starts from a risk of 1/2.

    def steps(loss, gap, objective=0.01, tol=None):
        accuracy = asked(dtype, tol).before_fallback(make_problem(dtype, loss), None)
        return run_gaps(accuracy, dtype, [1, gap, 0], objective)[1]

    assert steps(KINKED, 0.9 * floor) == 1
    assert steps(KINKED, 1.1 * floor) == steps(SMOOTH, 0.9 * floor) == 2
    assert steps(KINKED, 0.9 * floor, tol=floor) == 2
    assert steps(KINKED, 0.9 * floor, objective=1e-8) == 2  # It could not stall there.


def test_only_failures_of_the_solver_are_handed_over():
    handed = {cause for cause in Cause if Accuracy.needs_fallback(cause)}
    assert handed == {Cause.STEP_LIMIT, Cause.STALLED, Cause.IMPRECISE, Cause.OVERFLOW}


@pytest.mark.parametrize(
    ("first", "second", "keeps_first", "cause"),
    [
        ((Cause.STALLED, 1), (0, 2), False, 0),
        ((Cause.STEP_LIMIT, 1), (Cause.STALLED, 2), True, Cause.STALLED),
        ((Cause.STEP_LIMIT, 2), (Cause.STALLED, 1), False, Cause.STALLED),
        ((Cause.IMPRECISE, 2), (Cause.STALLED, 1), True, 0),
    ],
)
def test_after_the_fallback(first, second, keeps_first, cause):
    assert Accuracy.after_fallback(*first, *second) == (keeps_first, cause)


def verdict(loss, gap=0.0, objective=1.0, cause=0, tol=None, features=False, same=True, **errors):
    problem = make_problem(F32, loss, features)
    errors = RoundingErrors(0.0, 0.0, 0.0, 1.0)._replace(**errors)
    best = certified(problem, gap, objective)
    return asked(F32, tol).verdict(problem, best, jnp.int32(cause), errors, same)


@pytest.mark.parametrize(
    ("loss", "features", "limit"),
    [(SMOOTH, False, 1.7e-3), (KINKED, False, 1e-3), (KINKED, True, 1.7e-3)],
)
@pytest.mark.parametrize("tol", [None, 0.1])
def test_noisy_predictions_are_refused(loss, features, limit, tol):
    options = dict(features=features, tol=tol, spread=10.0)
    assert verdict(loss, noise=9 * limit, **options) == 0
    assert verdict(loss, noise=11 * limit, **options) == Cause.IMPRECISE


def test_the_gap_of_a_smooth_loss_adds_to_the_noise():
    assert verdict(SMOOTH, gap=2e-7 + 0.6e-3**2 / 2, noise=1e-3) == 0
    assert verdict(SMOOTH, gap=2e-7 + 0.8e-3**2 / 2, noise=1e-3) == Cause.IMPRECISE
    assert verdict(SMOOTH, gap=9e-5, noise=1e-5) == 0  # A slow solver, and not rounding.


@pytest.mark.parametrize("loss", [SMOOTH, KINKED], ids=repr)
def test_a_stalled_gap_above_1e_4_must_be_explained_by_rounding(loss):
    assert verdict(loss, gap=0.9e-4) == 0
    assert verdict(loss, gap=1.1e-4) == Cause.STALLED
    assert verdict(loss, gap=5e-3, gap_noise=5e-3) == 0
    assert verdict(loss, gap=5e-3, tol=1e-2) == 0


def test_rounding_explains_no_gap_of_explicit_weights():
    assert verdict(KINKED, gap=5e-3, gap_noise=5e-3, features=True) == Cause.STALLED


def test_a_piecewise_linear_fit_whose_gap_is_all_rounding_may_stall():
    stalled = dict(gap=2e-6, objective=4e-6, cause=Cause.STALLED, gap_error=1e-6, gap_noise=1e-5)
    assert verdict(KINKED, **stalled) == 0
    for change in dict(tol=1e-3), dict(gap_error=5e-7), dict(noise=3e-4), dict(spread=0.01):
        assert verdict(KINKED, **stalled | change) == Cause.STALLED
    assert verdict(SMOOTH, **stalled) == Cause.STALLED


@pytest.mark.parametrize(("gap", "cause"), [(0.9e-9, 0), (1.1e-9, Cause.STALLED)])
def test_in_float64_such_a_gap_must_be_smaller(gap, cause):
    problem = make_problem(F64, KINKED)
    errors = RoundingErrors(0.0, 0.0, 0.0, 1.0)._replace(gap_error=1e-8, gap_noise=1e-8)
    best = certified(problem, gap, objective=2 * gap)
    assert asked(F64).verdict(problem, best, jnp.int32(Cause.STALLED), errors) == cause


def test_a_fit_that_clipping_has_changed_is_refused():
    assert verdict(SMOOTH, same=False) == Cause.STALLED
