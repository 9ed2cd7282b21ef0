from unittest import mock

import pytest

from jaxkern._runtime import programs


@pytest.mark.parametrize(
    "shares, releases",
    [([0.5], 0), ([0.7, 0.1, 0.7, 0.1], 2), ([0.7, 0.7, 0.75], 1)],
    ids=["room", "ours", "another's"],
)
def test_programs_are_released_when_maps_run_short(shares, releases, monkeypatch):
    left, counter, clear = list(shares), programs.Programs(), mock.Mock()
    monkeypatch.setattr(programs, "share_of_maps_in_use", lambda: left.pop(0))
    monkeypatch.setattr("jax.clear_caches", clear)
    while left:
        counter.new += 1
        counter.make_room()
    assert clear.call_count == releases
