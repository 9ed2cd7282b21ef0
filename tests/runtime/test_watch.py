import itertools
import os
import signal
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._numerics.blocks import map_blocks
from jaxkern._runtime import watch
from jaxkern.sklearn import KernelRegressor
from tests.reference import problem

X, GRAM, Y = problem()
HUBER = jk.losses.Huber(0.3)


@pytest.fixture
def interrupt_at(monkeypatch):
    """Press Ctrl-C while the compiled program asks for the k-th time, and count its questions."""
    if threading.current_thread() is not threading.main_thread() or os.name == "nt":
        pytest.skip("signals go to the main thread")
    count, look = itertools.count(1), watch._Watch.is_interrupted.fget
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def arrange(k):
        def is_interrupted(self):
            if next(count) == k:
                signal.raise_signal(signal.SIGINT)
            return look(self)

        monkeypatch.setattr(watch._Watch, "is_interrupted", property(is_interrupted))
        return count

    yield arrange
    signal.signal(signal.SIGINT, previous)


@pytest.mark.sweeps
def test_ctrl_c_stops_a_solve_and_the_next_one_works(interrupt_at):
    def solve():
        return jk.solve(GRAM, Y, HUBER, 1e-3, solver=jk.solvers.APGD(), progress=True)

    count = interrupt_at(3)
    with pytest.raises(KeyboardInterrupt):
        solve()
    assert next(count) < 8
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    again = solve()
    assert again.steps > 50
    assert_allclose(again.objective, jk.solve(GRAM, Y, HUBER, 1e-3).objective)


def test_a_watched_map_over_blocks_is_right_or_interrupted(interrupt_at):
    x = np.arange(10_000.0)
    program = jax.jit(lambda x: map_blocks(lambda block: 2 * block, x, 2**20))
    interrupt_at(2)
    with pytest.raises(KeyboardInterrupt):
        watch.watched(lambda: program(x), x, True, False)
    assert_allclose(watch.watched(lambda: program(x), x, True, False), 2 * x)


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
