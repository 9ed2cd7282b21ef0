import signal

import jax
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._solve import slices
from jaxkern.sklearn import KernelRegressor
from tests.reference import problem

X, GRAM, Y = problem()
HUBER = jk.losses.Huber(0.3)


@pytest.fixture
def all_are_long(monkeypatch):
    monkeypatch.setattr(slices, "_LONG_WORK", 0)


@pytest.mark.sweeps
@pytest.mark.parametrize(
    ("gram", "loss"),
    [
        (GRAM, HUBER),
        (GRAM, jk.losses.Absolute()),
        (jk.grams.MatrixFree(jk.kernels.Gaussian(), X), jk.losses.Square()),
    ],
    ids=["Newton", "with a fallback", "ridge"],
)
def test_slices_give_what_one_loop_does(all_are_long, gram, loss):
    def solve():
        return jk.solve(gram, Y, loss, 1e-3, intercept=True, history=5)

    sliced, whole = solve(), jax.jit(solve)()
    assert sliced.steps == whole.steps and sliced.method == whole.method
    assert_allclose(sliced.fitted, whole.fitted, atol=1e-9)


@pytest.mark.parametrize("error", [KeyboardInterrupt, TimeoutError])
def test_an_exception_ends_a_solve_between_steps_and_no_handler_changes(
    all_are_long, monkeypatch, error
):
    advance, handlers = slices._advance, []

    def interrupted(*arguments):
        handlers.append(signal.getsignal(signal.SIGINT))
        if len(handlers) == 3:
            raise error
        return advance(*arguments)

    monkeypatch.setattr(slices, "_advance", interrupted)
    with pytest.raises(error):
        jk.solve(GRAM, Y, HUBER, 1e-3)
    assert handlers == 3 * [signal.getsignal(signal.SIGINT)]
    assert jk.solve(GRAM, Y, HUBER, 1e-3).converged


@pytest.mark.sweeps
def test_progress_shows_the_gap_and_changes_no_result(capsys):
    shown = KernelRegressor(jk.kernels.Gaussian(), HUBER, 0.01, progress=True).fit(X, Y)
    assert float(capsys.readouterr().err.split("relative gap ")[-1].split("]")[0]) < 1e-9
    plain = jk.fit(jk.kernels.Gaussian(), X, Y, HUBER, 0.01, intercept=True)
    assert_allclose(shown.predict(X), plain(X), atol=1e-6)


def test_a_traced_solve_has_no_callback():
    def objective(lam):
        return jk.solve(GRAM, Y, HUBER, lam, progress=True, throw=False).objective

    assert "python_cpu_callback" not in jax.jit(objective).lower(0.1).as_text()
