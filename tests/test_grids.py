import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jaxkern import grids

X = np.random.default_rng(0).normal(size=(20, 3))


def test_lengthscales():
    assert grids.median_distance(X) == pytest.approx(np.median(pdist(X)))
    assert grids.median_distance(0 * X) == 1
    assert grids.lengthscales(X)[4] == pytest.approx(np.median(pdist(X)))


def test_lams_follow_the_gram():
    np.testing.assert_allclose(grids.lams(5 * np.eye(3), 8), 5 * 10.0 ** -np.arange(8))


def test_thresholds_use_the_norm_that_the_loss_tests():
    rows = np.sqrt(np.mean(X**2, 1))
    np.testing.assert_allclose(
        grids.kappas(X, 2, measure=np.ones(3)), np.quantile(rows, [0.2, 0.98])
    )
    np.testing.assert_allclose(grids.kappas(X, 2, p=1), np.quantile(np.abs(X), [0.2, 0.98]))
    np.testing.assert_allclose(grids.epsilons(X, 2, p=1), np.quantile(np.abs(X).sum(1), [0.1, 0.9]))
