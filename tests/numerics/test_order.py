import jax
import numpy as np
import pytest

from jaxkern._numerics.order import kth_largest_sum


@pytest.mark.parametrize("shape", [(1, 9), (4, 30), (30, 2)])
def test_every_order_statistic_is_that_of_sorting(shape):
    rng = np.random.default_rng(0)
    lists = -np.sort(-rng.integers(0, 12, shape).astype(float))  # With ties.
    lists[:, -1] = lists[0, shape[1] // 2 :] = -np.inf
    shifts = rng.integers(-8, 8, shape[0]).astype(float)
    ranks = np.arange(1, np.isfinite(lists).sum() + 1)
    found = jax.jit(jax.vmap(kth_largest_sum, (None, 0, None)))(lists, ranks, shifts)
    np.testing.assert_array_equal(found, -np.sort(-(lists + shifts[:, None]).ravel())[ranks - 1])
