"""The nearest earlier points, against all distances."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist

import jaxkern as jk
from jaxkern.grams._nearest import nearest_earlier


def test_the_nearest_and_nearly_all_of_the_next_are_found():
    n, count = 1000, 5
    x = np.random.default_rng(0).normal(size=(n, 3))
    found = np.asarray(nearest_earlier(jk.kernels.Laplace(), jnp.asarray(x), count))
    distances = np.where(np.tri(n, k=-1, dtype=bool), cdist(x, x), np.inf)
    expected = np.argsort(distances, 1)[:, :count]
    assert_array_equal(found[1:, 0], expected[1:, 0])
    assert np.mean((found[count:, :, None] == expected[count:, None]).any(2)) > 0.98
    assert all(len(set(found[i])) == count and found[i].max() < i for i in range(count, n))
    assert sorted(found[2]) == [0, 1, 2, 2, 2]
