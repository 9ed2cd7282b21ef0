"""The estimators with counts, formulas, offsets and covariates."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import jaxkern as jk
from jaxkern.sklearn import CurveRegressor, KernelClassifier, KernelRegressor

pytestmark = pytest.mark.sweeps
_rng = np.random.default_rng(0)
X = _rng.uniform(-2, 2, (250, 1))
Z = pd.DataFrame(_rng.normal(size=(250, 2)), columns=["dose", "age"])
SIGNAL = np.sin(2 * X[:, 0]) + Z.to_numpy() @ [0.5, -0.3]


def test_counts_are_predicted_on_their_own_scale(tmp_path):
    offset = np.log(_rng.uniform(2, 20, 250))
    mean = np.exp(SIGNAL + offset)
    model = KernelRegressor(loss=jk.losses.Poisson())
    model.fit(X, np.random.default_rng(1).poisson(mean), offset=offset, covariates=Z)
    jk.save(tmp_path / "model.jk", model)
    model = jk.load(tmp_path / "model.jk")
    assert model.score(X, mean, offset=offset, covariates=Z[["age", "dose"]]) > 0.98
    assert_allclose(model.model_.solution.covariate_coef, [0.5, -0.3], atol=0.05)


def test_a_classifier_from_a_formula():
    loss = jk.losses.FromFunction(lambda y, score: jax.nn.relu(1 - y * score) ** 2)
    model = KernelClassifier(loss=loss).fit(X, SIGNAL > 0, covariates=Z)
    assert model.score(X, SIGNAL > 0, covariates=Z) > 0.95


def test_curves():
    curves = SIGNAL[:, None] * [1, 2, 3] + 5
    model = CurveRegressor().fit(X, curves, offset=5, covariates=Z)
    assert model.score(X, curves, offset=5, covariates=Z) > 0.999
    with pytest.raises(ValueError, match="Pass those of the new rows"):
        model.predict(X, offset=5)


def test_terms_as_columns_follow_the_folds():
    frame = Z.assign(x=X[:, 0], exposure=np.linspace(0, 3, 250))
    y = SIGNAL + frame.exposure
    given = dict(kernel=jk.kernels.Gaussian(0.7), lam=1e-4)
    by_name = KernelRegressor(**given, offset_column="exposure", covariate_columns=["dose", "age"])
    assert cross_val_score(by_name, frame, y, cv=2).min() > 0.999
    expected = KernelRegressor(**given).fit(X, y, offset=frame.exposure, covariates=Z)
    by_position = KernelRegressor(**given, offset_column=-1, covariate_columns=[0, 1])
    found = by_position.fit(frame, y).predict(frame, offset=0, return_std=True)
    assert_allclose(found, expected.predict(X, 0, Z, return_std=True), atol=1e-9)
    with pytest.raises(ValueError, match=r"no columns \['time'\]"):
        by_name.set_params(offset_column="time").fit(frame, y)


def test_gaps_in_several_targets():
    y = np.c_[np.sin(2 * X), X**2]
    gaps = np.where(np.random.default_rng(2).uniform(size=y.shape) < 0.3, np.nan, y)
    model = KernelRegressor().fit(X, pd.DataFrame(gaps))
    assert min(model.score(X, y), model.score(X, gaps)) > 0.999
