"""A small share of the sweep that `benchmarks.sweep` runs in full."""

import numpy as np
import pytest

from tests.sweep import CASES, FAULTS, Case, draw, error_of, solve, sweep


@pytest.mark.parametrize("case", CASES[:4], ids=lambda case: f"{case.loss}, {case.gram}")
def test_no_wrong_answer_passes(case):
    verdicts = sweep(case, range(24))
    assert {name: seeds for name, seeds in verdicts.items() if name.endswith(FAULTS)} == {}
    assert len(verdicts["float32: derivative checked"]) >= 8


@pytest.mark.parametrize("seed", [224, 430, 521])
def test_a_tube_that_nearly_interpolates_converges_in_float32(seed):
    case = Case("tube", "dense")
    problem = draw(case, seed)[0]
    single, double = (solve(case, problem, dtype) for dtype in (np.float32, np.float64))
    assert single["status"] == 0
    assert error_of(case, problem, single, double) < 1e-3
