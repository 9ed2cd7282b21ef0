"""Defaults that follow the loss, and each target."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, mean_pinball_loss, r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxkern as jk
from jaxkern.sklearn import KernelClassifier, KernelRegressor

L = jk.losses
sweeps = pytest.mark.sweeps


@sweeps
def test_a_quantile_follows_the_spread_where_the_mean_is_flat():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (4250, 1))
    spread = 0.1 + np.abs(x[:, 0])
    y = spread * rng.normal(size=len(x))
    model = KernelRegressor(loss=L.Pinball(0.9)).fit(x[:250], y[:250])
    found, best, flat = (
        mean_pinball_loss(y[250:], p, alpha=0.9)
        for p in (model.predict(x[250:]), 1.2816 * spread[250:], np.full(4000, np.quantile(y, 0.9)))
    )
    assert found - best < 0.5 * (flat - best)


@sweeps
@pytest.mark.parametrize("rows", [5, 20])
@pytest.mark.parametrize("length", [1, 4])
def test_the_median_of_an_exact_line(rows, length):
    x = np.linspace(0, length, rows)[:, None]
    model = KernelRegressor("linear", L.Absolute()).fit(x, 3 - 0.5 * x[:, 0])
    assert_allclose(model.predict([[0.0], [20.0]]), [3, -7], atol=0.02)


@sweeps
def test_probabilities_are_about_as_sharp_as_logistic_regression():
    x, y = load_breast_cancer(return_X_y=True)
    models = KernelClassifier(), make_pipeline(StandardScaler(), LogisticRegression())
    ours, peer = (log_loss(y[1::2], m.fit(x[::3], y[::3]).predict_proba(x[1::2])) for m in models)
    assert ours < 1.3 * peer


@sweeps
@pytest.mark.parametrize("loss", [None, L.Absolute()], ids=repr)
def test_a_target_in_small_units_is_not_given_up(loss):
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, (200, 1))
    y = np.c_[1000 * rng.normal(size=200), np.sin(2 * x[:, 0])]
    model = KernelRegressor(loss=loss).fit(x[:60], y[:60])
    noise, wave = r2_score(y[60:], model.predict(x[60:]), multioutput="raw_values")
    assert noise > -0.15 and wave > 0.95
    again = clone(model).set_params(kernel=model.model_.kernel, lam=model.lam_)
    assert_allclose(again.fit(x[:60], y[:60]).predict(x), model.predict(x))


@sweeps
@pytest.mark.parametrize(("rows", "seed"), [(100, 0), (37, 1)])
def test_a_target_with_no_events_has_a_mean_of_zero(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 1, (rows, 1))
    y = np.c_[rng.poisson(np.exp(1 + np.sin(6 * x[:, 0]))), np.zeros(rows)]
    means = KernelRegressor(loss=L.Poisson()).fit(x, y).predict(x)
    assert_allclose(means.mean(0), y.mean(0), atol=1e-3)
