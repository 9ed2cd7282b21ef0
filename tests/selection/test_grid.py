import jax
import numpy as np

import jaxkern as jk
from jaxkern._selection.grid import next_start


def test_a_failed_cell_does_not_start_the_next():
    good, bad = (
        jk.solve(np.eye(2), np.ones(2), jk.losses.Huber(9.0), lam, throw=False)
        for lam in (1.0, -1.0)
    )
    start = jax.tree.map(lambda x: x + 7, good._resume)
    np.testing.assert_array_equal(next_start(good, start).coef, good._resume.coef)
    np.testing.assert_array_equal(next_start(bad, start).coef, start.coef)
