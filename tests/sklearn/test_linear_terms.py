"""The estimators with counts, formulas, offsets and covariates."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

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
