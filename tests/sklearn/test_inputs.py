"""Data as it comes: rare classes, columns of any size, dates and channels."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import jaxkern as jk
from jaxkern.sklearn import (
    CurveRegressor,
    DescentRegressor,
    KernelClassifier,
    KernelRegressor,
    LpRegressor,
)
from tests.longley import LONGLEY
from tests.reference import problem


@pytest.mark.sweeps
@pytest.mark.parametrize("options", [{}, dict(gram="nystrom", centres=40)], ids=str)
def test_a_rare_class_is_predicted(options):
    rng = np.random.default_rng(13)
    x, new = rng.normal(size=(2500, 4)), 0.5 * rng.normal(size=(200, 4)) + [4, 4, 0, 0]
    labels = np.arange(2500) % 500 == 250
    x[labels] = 0.5 * x[labels] + [4, 4, 0, 0]
    model = KernelClassifier(**options).fit(x, labels)
    assert model.predict(new).mean() > 0.9 and model.predict(x[~labels]).mean() < 0.002


@pytest.mark.parametrize("model", [LpRegressor(), KernelRegressor("linear")], ids=repr)
def test_a_column_of_prices_hides_no_other(model):
    rng = np.random.default_rng(14)
    x = np.c_[rng.normal(size=(400, 3)), 5e5 + 2e5 * rng.normal(size=400)]
    y = x @ [2, -1, 0.5, 0] + 0.1 * rng.normal(size=400)
    assert model.fit(x[:120], y[:120]).score(x[120:], y[120:]) > 0.99


def test_longley_without_scaling():
    x, y = LONGLEY[:, 1:], LONGLEY[:, 0]
    assert KernelRegressor("linear").fit(x, y).score(x, y) > 0.99
    exact = KernelRegressor("linear", lam=1e-14).fit(x, y)
    assert_allclose(exact.predict(x), LinearRegression().fit(x, y).predict(x), rtol=1e-9)


def test_dates_in_another_unit():
    days, y = pd.date_range("2024-01-01", periods=60).values, np.sin(np.arange(60) / 10)
    fine, coarse = (pd.DataFrame({"day": days.astype(f"M8[{unit}]")}) for unit in ("ns", "s"))
    assert KernelRegressor().fit(fine, y).score(coarse, y) > 0.99


def test_curves_with_channels():
    x, _, y = problem(30, m=3)
    y = np.stack([y, -y], -1)
    predicted = CurveRegressor().fit(x, y).predict(x)
    assert predicted.shape == y.shape and np.mean((predicted - y) ** 2) < y.var() / 2
    assert_allclose(predicted[..., 0], -predicted[..., 1], atol=1e-9)


def test_a_routing_request_is_saved(tmp_path):
    x, _, y = problem()
    with sklearn.config_context(enable_metadata_routing=True):
        model = KernelRegressor().set_fit_request(sample_weight="w").fit(x, y)
        jk.save(tmp_path / "model.jk", model)
        loaded = jk.load(tmp_path / "model.jk")
        assert loaded.get_metadata_routing().fit.requests["sample_weight"] == "w"
    assert_allclose(loaded.predict(x), model.predict(x))


@pytest.mark.sweeps
def test_sign_descent_on_a_rare_large_feature():
    def data(rng):
        x = rng.normal(size=(60, 2))
        x[:, 0] = np.where(np.arange(60) % 12, 0.01 * x[:, 0], 5 + x[:, 0])
        return x, x[:, 0] + np.sin(x[:, 1])

    rngs = map(np.random.default_rng, range(8))
    assert min(DescentRegressor().fit(*data(rng)).score(*data(rng)) for rng in rngs) > 0.8
