"""CV+ against MAPIE's, and against its definition."""

import numpy as np
import pytest
from mapie.regression import CrossConformalRegressor
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import KFold

import jaxkern as jk
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, _, Y = problem(20)
NEW = X[:4] + 0.3


def test_beside_mapie():
    bands = jk.cv_plus(K.Gaussian(), X, Y, L.Square(), 0.01, 0.8, folds=5, intercept=False)
    peer = CrossConformalRegressor(KernelRidge(0.16, kernel="rbf", gamma=0.5), 0.8, cv=KFold(5))
    expected = peer.fit_conformalize(X, Y).predict_interval(NEW)[1]
    assert_allclose(np.transpose(bands(NEW)), expected[..., 0])


@pytest.mark.sweeps
def test_whole_curves_with_gaps():
    y, scale, folds = problem(20, 3)[2], np.array([1, 2, 0.5]), np.arange(20) % 3
    seen = np.random.default_rng(0).uniform(size=y.shape) > [0, 0.2, 0.2]
    kernel, loss = K.Separable(K.Gaussian(), K.Laplace(), np.arange(3.0)), L.Huber(0.3, 1)
    lower, upper = [], []
    for fold in range(3):
        held = folds == fold
        model = jk.fit(kernel, X[~held], y[~held], loss, 0.01, mask=seen[~held], intercept=True)
        errors = np.max(seen[held] * abs(y[held] - model(X[held])) / scale, 1)[:, None, None]
        lower.extend(model(NEW) - errors * scale)
        upper.extend(model(NEW) + errors * scale)
    bands = jk.cv_plus(kernel, X, y, loss, 0.01, 0.8, folds=folds, scale=scale, mask=seen)
    assert_allclose(bands(NEW), [np.sort(lower, 0)[3], np.sort(upper, 0)[16]], atol=1e-6)


@pytest.mark.sweeps
def test_a_scale_for_each_row():
    rng = np.random.default_rng(0)
    x, kernel, loss = rng.uniform(0.1, 1, 19), jk.kernels.Gaussian(), jk.losses.Square()
    y, new = x * rng.normal(size=19), np.array([0.1, 1.0])
    bands = jk.cv_plus(kernel, x, y, loss, 0.1, folds=19, scale=x)
    edges = []
    for k in range(19):
        model = jk.fit(kernel, x, y, loss, 0.1, weights=np.arange(19) != k, intercept=True)
        edges.append(model(new) + new * abs(y[k] - model(x)[k]) / x[k])
    np.testing.assert_allclose(bands(new, scale=new)[1], np.sort(edges, 0)[17])
    with pytest.raises(ValueError, match="need `scale`"):
        bands(new)
