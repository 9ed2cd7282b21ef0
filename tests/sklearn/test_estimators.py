import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxkern as jk
import jaxkern.sklearn as estimators

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, size=(120, 2)) * [1, 1000]
NOISE = 0.05 * RNG.normal(size=120)


@pytest.mark.sweeps
@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_own_checks(name, float32):
    results = check_estimator(getattr(estimators, name)(), on_fail=None, on_skip=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []

    wave = 100 + np.sin(3 * X[:, 0]) + X[:, 1] / 1000
    y = {
        "KernelClassifier": np.where(wave > 100, "high", "low"),
        "CurveRegressor": wave[:, None] * np.linspace(1, 2, 5) + NOISE[:, None],
        "LpRegressor": 100 + X @ [1, 0.001] + NOISE,
        "FRLMRegressor": 100 + X @ [1, 0.001] + NOISE,
    }.get(name, wave + NOISE)
    fitted = getattr(estimators, name)().fit(X[:60], y[:60])
    assert pickle.loads(pickle.dumps(fitted)).score(X[60:], y[60:]) > 0.9


def test_pipeline_search_and_pandas(float32):
    x, y = pd.DataFrame(X[:60], columns=["a", "b"]), pd.Series(X[:60, 0] + NOISE[:60])
    y[:3] += 30
    pipeline = make_pipeline(
        StandardScaler(), estimators.KernelRegressor(jk.kernels.Gaussian(2.0), lam=1e-3)
    )
    grid = {"kernelregressor__loss": [jk.losses.Square(), jk.losses.Huber(0.1)]}
    search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_median_absolute_error").fit(x, y)
    assert isinstance(search.best_params_["kernelregressor__loss"], jk.losses.Huber)


def test_padding_changes_nothing():
    x, y, kernel = X[:30] / [1, 1000], X[:30, 0] ** 2, jk.kernels.Gaussian([1.0, 2.0])
    ours = estimators.KernelRegressor(kernel, lam=0.01).fit(x, y).model_
    plain = jk.fit(kernel, x, y, jk.losses.Square(), 0.01, intercept=True)
    np.testing.assert_allclose(ours.solution.dual, plain.solution.dual, atol=1e-9)
    np.testing.assert_allclose(ours(x + 1), plain(x + 1), atol=1e-9)


@pytest.mark.sweeps
def test_a_binary_loss_on_three_classes():
    x, y = datasets.load_iris(return_X_y=True)
    classifier = estimators.KernelClassifier(loss=jk.losses.Hinge()).fit(x[::3], y[::3])
    assert classifier.score(x, y) > 0.9 and not hasattr(classifier, "predict_proba")


def test_curves_with_gaps_on_a_new_grid():
    theta = np.array([0, 0.1, 0.4, 0.7, 1])
    y = np.outer(X[:40, 0], 1 + theta)
    gaps = np.where(RNG.uniform(size=y.shape) < 0.1, np.nan, y)
    regressor = estimators.CurveRegressor(theta=theta).fit(X[:40], gaps)
    assert regressor.score(X[:40], gaps) > 0.95
    np.testing.assert_allclose(
        regressor.predict(X[:40], theta[1:3]), regressor.predict(X[:40])[:, 1:3]
    )
