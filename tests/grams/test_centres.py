import numpy as np
import pytest

import jaxkern as jk


@pytest.mark.parametrize("n", [2500, pytest.param(20_000, marks=pytest.mark.sweeps)])
def test_a_small_remote_group_gets_a_centre(n):
    x = np.random.default_rng(0).normal(size=(n, 2))
    x[n // 2 : n // 2 + 3] = [[20, 20], [20.1, 20], [20, 20.1]]
    centres = jk.grams.Nystrom(jk.kernels.Gaussian(1.5), x, 30).centres
    assert len(np.unique(centres, axis=0)) == 30 and np.any(centres[:, 0] > 19)
