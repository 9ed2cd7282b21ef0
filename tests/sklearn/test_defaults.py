"""What is chosen when nothing is given."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import jaxkern as jk
from jaxkern.sklearn import CurveRegressor, KernelClassifier, KernelRegressor

L, RNG = jk.losses, np.random.default_rng(1)
X, NOISE, NEW = RNG.normal(size=(60, 2)), 0.2 * RNG.normal(size=60), RNG.normal(size=(60, 2))
CLEAN, TRUTH = (np.sin(2 * a[:, 0]) + a[:, 1] / 2 for a in (X, NEW))
Y = CLEAN + NOISE
MAKERS = {"square": lambda _: None, "Huber": L.Huber, "tube": L.EpsilonInsensitive}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.sweeps
def test_what_should_not_matter_does_not(make):
    def predict(x=X, y=Y, unit=1.0, new=NEW, **weights):
        return (
            KernelRegressor(loss=make(0.1 * unit)).fit(x, unit * y, **weights).predict(new) / unit
        )

    def with_constant(x):
        return np.c_[x, 0.3 + 1e-16 * RNG.normal(size=len(x)), 1e-17 * RNG.normal(size=len(x))]

    expected = predict()
    assert np.mean((expected - TRUTH) ** 2) < 0.15 * TRUTH.var()
    for found in (
        predict(unit=1e-3),
        predict(sample_weight=np.full(60, 2.5)),
        predict(np.tile(X, (2, 1)), np.tile(Y, 2)),
        predict(with_constant(X), new=with_constant(NEW)),
    ):
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [L.Huber(0.2), L.EpsilonInsensitive(0.1)], ids=repr)
@pytest.mark.parametrize("size", [10, 1e6])
def test_outliers_do_not_capture_the_choice(loss, size):
    dirty = Y + size * (np.arange(60) < 3)
    clean, spoilt = (KernelRegressor(loss=loss).fit(X, y).score(NEW, TRUTH) for y in (Y, dirty))
    assert spoilt > 0.9 * clean > 0.75


@pytest.mark.sweeps
def test_gross_outliers_have_no_say_in_the_lengthscale():
    dirty, estimator = Y + 1e3 * (np.arange(60) < 3), KernelRegressor("rbf", L.Huber(0.2))
    expected = estimator.fit(X[3:], Y[3:]).model_.kernel.lengthscale
    assert_allclose(estimator.fit(X, dirty).model_.kernel.lengthscale, expected)


@pytest.mark.parametrize("far", [1e3, 1e12])
def test_one_far_row_does_not_capture_the_lengthscale(far):
    stray = np.r_[[[far, 0]], X[1:]]
    clean, spoilt = (KernelRegressor().fit(x, Y).score(NEW, TRUTH) for x in (X, stray))
    assert spoilt > 0.95 * clean > 0.8


@pytest.mark.sweeps
def test_a_few_far_values_may_be_the_signal():
    def data(x):
        x = np.c_[np.where(np.arange(60) % 12, 0.01 * x[:, 0], 5 + x[:, 0]), x[:, 1]]
        return x, x[:, 0] + np.sin(x[:, 1])

    assert jk.sklearn.DescentRegressor("gradient").fit(*data(X)).score(*data(NEW)) > 0.9


@pytest.mark.sweeps
def test_many_rows_are_fitted_as_roughly_as_the_function_is():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(1200, 2))
    rough = np.linalg.cholesky(np.asarray(jk.kernels.Laplace(0.5)(x))) @ rng.normal(size=1200)
    for y, is_rough in (rough, True), (np.sin(5 * x[:, 0]), False):
        y = y + 0.05 * rng.normal(size=1200)
        model = KernelRegressor().fit(x[:1000], y[:1000])
        peer = jk.kernels.Laplace(0.5) if is_rough else jk.kernels.Gaussian([0.4, 100])
        best = KernelRegressor(peer).fit(x[:1000], y[:1000])
        assert 1 - model.score(x[1000:], y[1000:]) < 1.2 * (1 - best.score(x[1000:], y[1000:]))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])
def test_a_frame_with_categories_and_gaps(frame, tmp_path):
    sites, gaps = np.array(["north", "south", "east"])[np.arange(60) % 3], np.arange(60) % 7 == 0

    def table(x, sites):
        return frame({"site": sites.tolist(), "a": x[:, 0], "b": np.where(gaps, np.nan, x[:, 1])})

    effects = 3.0 * (sites == "north")
    jk.save(tmp_path / "model.jk", KernelRegressor().fit(table(X, sites), Y + effects))
    model = jk.load(tmp_path / "model.jk")
    assert model.score(table(NEW, sites), TRUTH + effects) > 0.9
    unseen = model.predict(table(NEW, np.full(60, "west")))
    assert 0.5 < np.mean(unseen - TRUTH) < 2.5  # Between the sites.


@pytest.mark.sweeps
def test_a_threshold_that_is_left_out_follows_the_noise():
    model = KernelRegressor(loss=L.Huber()).fit(X, 100 * Y + 1e5 * (np.arange(60) < 3))
    assert 15 < model.loss_.kappa < 60 and model.score(NEW, 100 * TRUTH) > 0.85


@pytest.mark.sweeps
def test_few_rows_of_classes_on_unscaled_features():
    x, y = (a[:176] for a in load_wine(return_X_y=True))
    folds = StratifiedKFold(4, shuffle=True, random_state=0)
    chances = cross_val_predict(KernelClassifier(), x, y, cv=folds, method="predict_proba")
    assert log_loss(y, chances) < 0.09  # Tuned logistic regression has 0.058.
    peer = cross_val_predict(make_pipeline(StandardScaler(), SVC()), x, y, cv=folds)
    assert np.sum(chances.argmax(1) != y) <= np.sum(peer != y)


@pytest.mark.sweeps
def test_curves_with_no_noise_are_interpolated():
    x, slopes = np.linspace(0, 1, 70)[:, None], np.arange(1, 13)
    assert_allclose(CurveRegressor().fit(x, x * slopes).predict([[0.5]])[0], slopes / 2, rtol=1e-3)
