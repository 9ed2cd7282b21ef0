import jax
import numpy as np
import pytest

from jaxkern import datasets

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def y():
    x, y, theta = datasets.curves(KEY, 30, 20)
    assert np.linalg.matrix_rank(np.c_[x, y]) == 4 and theta.shape == (20,)
    return np.asarray(y)


def test_swaps(y):
    new, rows = jax.device_get(datasets.add_swap_outliers(KEY, y, 0.2))
    assert rows.sum() == 6 and (new[~rows] == y[~rows]).all() and (new[rows] != -y[rows]).all()
    np.testing.assert_array_equal(np.sort(-new[rows], 0), np.sort(y[rows], 0))


def test_processes(y):
    new, rows = datasets.add_process_outliers(KEY, y, 0.2)
    np.testing.assert_array_equal((new != y).all(1), rows)
    assert np.linalg.matrix_rank(new - y, 1e-10) == 4


def test_spikes(y):
    new, rows = datasets.add_spike_outliers(KEY, y, 0.2, points=0.25)
    np.testing.assert_array_equal((new != y).sum(1), 5 * rows)
    assert np.abs(new).max() <= np.abs(y).max()
