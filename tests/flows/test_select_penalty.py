import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk

_rng = np.random.default_rng(0)
X = _rng.uniform(-3, 3, 24)
Y = np.sin(2 * X) + 0.1 * _rng.normal(size=24)
pytestmark = pytest.mark.sweeps


@pytest.mark.parametrize(("rule", "norm"), [("coordinate", 1), ("sign", np.inf)])
def test_the_choice_is_that_of_separate_fits(rule, norm):
    scales, lams, folds = [0.1, 0.6, 5.0], [3.0, 0.5, 0.05], np.arange(24) % 2

    def predicted(scale, lam, rows):
        kernel = jk.kernels.Gaussian(scale)
        found = jk.flows.penalized(kernel(X[rows]), Y[rows], norm, lam, ridge=1e-3, intercept=True)
        return found.predict(kernel(X, X[rows]))

    def error(*cell):
        return np.mean([(predicted(*cell, folds != k) - Y)[folds == k] ** 2 for k in (0, 1)])

    errors = np.array([[error(scale, lam) for lam in lams] for scale in scales])
    options = dict(lengthscales=scales, penalized=lams, folds=folds, intercept=True)
    model = jk.flows.select(jk.kernels.Gaussian(), X, Y, rule, **options)
    i, j = np.unravel_index(errors.argmin(), errors.shape)
    assert_allclose(model.scores.mean(1), errors.min(1), rtol=1e-4)
    assert model.lam == lams[j]
    assert_allclose(model(X), predicted(scales[i], lams[j], slice(None)), atol=1e-6)


def test_the_estimator_needs_no_grid():
    y = 1000 * np.where(np.arange(24) == 3, 50, Y)
    model = jk.sklearn.DescentRegressor(penalized=True).fit(X[:, None], y)
    assert model.score(X[4:, None], y[4:]) > 0.8
