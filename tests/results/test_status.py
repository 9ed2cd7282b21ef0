import jax
import numpy as np

import jaxkern as jk


def test_a_batch_reports_its_first_failure():
    def solve(lam):
        return jk.solve(np.eye(2), np.ones(2), jk.losses.Square(), lam, throw=False)

    assert "`lam`" in jax.vmap(solve)(np.array([1.0, -1.0])).message
