"""A small share of the sweep that `benchmarks.sweep` runs in full.

Each chosen seed once showed a fault. Below float64 it may be right or refused, by processor, so
that not everything is refused is asserted only as a rate.
"""

import pytest

from tests.sweep import CASES, FAULTS, MODES, Case, sweep

pytestmark = [pytest.mark.sweeps, pytest.mark.float32]
SEEDS = range(24)


def name_of(case):
    return f"{case.loss}, {case.gram}, {case.m}"


def faults(verdicts):
    return {name: seeds for name, seeds in verdicts.items() if name.endswith(FAULTS)}


@pytest.mark.rate
@pytest.mark.parametrize("case", CASES[:3], ids=name_of)
def test_no_wrong_answer_passes(case):
    verdicts = sweep(case, SEEDS)
    if case.loss == "tube":  # The Gram of the rows on a kink may be singular to float32.
        assert len(verdicts.pop("float32: wrong derivative", [])) <= len(SEEDS) / 10
    assert faults(verdicts) == {}
    assert len(verdicts["default: derivative checked"]) >= len(SEEDS) / 2
    assert min(len(verdicts[f"{mode}: derivative checked"]) for mode in MODES) >= len(SEEDS) / 4


HARD = {
    "an intercept whose level is free": (CASES[4], [156, 277, 411, 509, 557]),
    "a class with no row, in a joint factor": (CASES[4], [0, 9, 17]),
    "a class with no row, and a narrow polytope": (CASES[12], [38, 49, 135, 115, 6, 23]),
    "intercepts of very different stiffness": (CASES[19], [24, 34, 106, 141, 225, 273]),
    "weights whose error far targets hide": (Case("Huber", "features", False), [131, 324]),
    "dependent centres": (Case("Huber", "nystrom"), [15, 40, 121]),
    "infinite curvature where the fit interpolates": (
        Case("power formula", "dense"),
        [25, 87, 142, 474],
    ),
}


@pytest.mark.parametrize(("case", "seeds"), HARD.values(), ids=HARD)
def test_hard_problems(case, seeds):
    verdicts = sweep(case, seeds, modes=["default"])
    assert faults(verdicts) == {} and verdicts["default: converged"] == seeds


@pytest.mark.parametrize(
    ("index", "seed", "mode"),
    [(10, 196, "float32"), (15, 135, "float32"), (4, 54, "float32"), (12, 227, "rounded Gram")],
)
def test_float32_at_its_edge_is_right_or_refused(index, seed, mode):
    verdicts = sweep(CASES[index], [seed], modes=[mode])
    assert faults(verdicts) == {} and verdicts["float64: converged"] == [seed]
