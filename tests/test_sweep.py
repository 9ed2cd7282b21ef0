"""A small share of the sweep that `benchmarks.sweep` runs in full."""

import pytest

from tests.sweep import CASES, FAULTS, sweep


@pytest.mark.parametrize("case", CASES[:4], ids=lambda case: f"{case.loss}, {case.gram}")
def test_no_wrong_answer_passes(case):
    verdicts = sweep(case, range(24))
    assert {name: seeds for name, seeds in verdicts.items() if name.endswith(FAULTS)} == {}
    assert len(verdicts["float32: derivative checked"]) >= 8
