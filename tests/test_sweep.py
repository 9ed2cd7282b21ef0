"""A small share of the sweep that `benchmarks.sweep` runs in full.

The chosen seeds sit at float32's edge, and fall on either side of it by processor. So each must be
right or refused. That not everything is refused is asserted only as a rate, over other seeds.
"""

import numpy as np
import pytest

from tests.sweep import CASES, FAULTS, Case, draw, error_of, solve, sweep

pytestmark = [pytest.mark.sweeps, pytest.mark.float32]
SEEDS = range(24)


def name_of(case):
    return f"{case.loss}, {case.gram}, {case.m}"


def faults(verdicts):
    return {name: seeds for name, seeds in verdicts.items() if name.endswith(FAULTS)}


@pytest.mark.rate
@pytest.mark.parametrize("case", CASES[:4], ids=name_of)
def test_no_wrong_answer_passes(case):
    verdicts = sweep(case, SEEDS)
    assert faults(verdicts) == {}
    assert len(verdicts["float32: derivative checked"]) >= len(SEEDS) / 3


TUBE, CURVES = Case("tube", "dense"), Case("square", "curves", m=5)
VALUES = {
    "a tube that nearly interpolates": (TUBE, [224, 430, 521], 1e-3),
    "a kink whose gap hides an error": (TUBE, [413, 419, 770], 1e-2),
    "an objective as small as rounding": (TUBE, [457], 5e-3),
    "a line search on noise": (Case("Huber", "features", False), [466, 498, 554], 1e-3),
}


@pytest.mark.parametrize(("case", "seeds", "error"), VALUES.values(), ids=VALUES)
def test_values_are_right_or_refused(case, seeds, error):
    for seed in seeds:
        problem = draw(case, seed)[0]
        single, double = (
            solve(case, problem, dtype, derivatives=case in CASES[:4])  # Those are compiled.
            for dtype in (np.float32, np.float64)
        )
        assert double["status"] == 0
        assert single["status"] != 0 or error_of(case, problem, single, double) < error


GRADIENTS = {
    "a tube": (TUBE, [437, 748]),
    "curves": (CURVES, [19, 203, 457, 557]),
    "an intercept whose level is free": (CASES[4], [156, 277, 411, 509, 557]),
    "intercepts in a narrow polytope": (CASES[12], [115, 6, 23]),
    "two classes that are tied, and one that is light": (CASES[23], [146, 197, 289]),
    "intercepts of very different stiffness": (CASES[19], [34, 106, 141, 225, 273]),
    "rows of very different norms": (CASES[7], [305, 542, 548]),
}


@pytest.mark.rate
@pytest.mark.parametrize(("case", "seeds"), GRADIENTS.values(), ids=GRADIENTS)
def test_ill_conditioned_gradients_are_right_or_refused(case, seeds):
    assert faults(sweep(case, seeds)) == {}
    statuses = [solve(case, draw(case, seed)[0], np.float32)["status"] for seed in SEEDS]
    assert statuses.count(0) >= len(SEEDS) / 2


@pytest.mark.parametrize(
    ("case", "seeds"), [(CASES[12], [38, 49, 135]), (CASES[19], [24])], ids=["dense", "features"]
)
def test_the_gap_and_the_gradients_hold_when_a_class_has_no_row(case, seeds):
    verdicts = sweep(case, seeds)
    assert faults(verdicts) == {}
    assert verdicts["float64: derivative checked"] == seeds
