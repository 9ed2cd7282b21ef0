"""`return_std`, against statsmodels and `diagnose`."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern.sklearn import CurveRegressor, KernelClassifier, KernelRegressor
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(40)
NEW = X[:3] + 0.3
sweeps = pytest.mark.sweeps


@pytest.mark.sweeps
def test_a_linear_model_on_scaled_columns_after_saving(tmp_path):
    x, new = X * [1, 1e4] + 7, NEW * [1, 1e4] + 7
    y = X @ [100, 200] + Y
    jk.save(tmp_path / "a", KernelRegressor("linear").fit(x, y))
    model = pickle.loads(pickle.dumps(jk.load(tmp_path / "a")))
    values, std = model.predict(new, return_std=True)
    peer = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC0").get_prediction(sm.add_constant(new))
    assert_allclose(values, model.predict(new))
    assert_allclose(std, peer.se_mean, rtol=0.02)  # The rest is the penalty's.


@sweeps
def test_counts_are_on_the_scale_of_y():
    y, offset = np.round(np.exp(Y / 2)), X[:, 0] / 10
    model = KernelRegressor("linear", L.Poisson(), 1e-9)
    model.fit(X, y, offset=offset, covariates=X[:, :1] ** 2)
    found = model.predict(NEW, offset[:3], NEW[:, :1] ** 2, return_std=True)
    design, rows = (np.c_[np.ones(len(a)), a, a[:, 0] ** 2] for a in (X, NEW))
    peer = sm.GLM(y, design, sm.families.Poisson(), offset=offset).fit(cov_type="HC0", tol=1e-13)
    expected = peer.get_prediction(rows, offset=offset[:3])
    assert_allclose(found, [expected.predicted_mean, expected.se_mean], rtol=1e-5)


@sweeps
@pytest.mark.parametrize("loss", [L.Logistic(), L.Softmax()], ids=repr)
def test_the_margin_of_two_classes(loss):
    y = np.median(Y) < Y
    found = (
        KernelClassifier("linear", loss, 1e-11).fit(X, y).decision_function(NEW, return_std=True)
    )
    peer = sm.Logit(y, sm.add_constant(X)).fit(disp=False, cov_type="HC0")
    rows = sm.add_constant(NEW)
    expected = rows @ peer.params, np.sqrt(np.diag(rows @ peer.cov_params() @ rows.T))
    assert_allclose(found, expected, rtol=1e-5)


@sweeps
@pytest.mark.parametrize("gram", ["dense", "nystrom"])
def test_curves_with_gaps(gram):
    y = problem(40, 3)[2]
    y[2, 1] = np.nan
    options = dict(gram=gram, centres=10 if gram == "nystrom" else None)
    model = CurveRegressor(K.Gaussian(), lam=0.01, **options).fit(X, y)
    given = model.model_.kernel, X, y, L.Square(), 0.01
    expected = jk.diagnose(*given, new=NEW, mask=~np.isnan(y), intercept=True, **options)
    assert_allclose(model.predict(NEW, return_std=True)[1], expected.std, rtol=1e-6)
    if gram == "dense":
        std = model.predict(NEW, return_std="posterior")[1]
        assert_allclose(std, expected.posterior_std, rtol=1e-6)


@sweeps
def test_what_cannot_be_had_is_named():
    with pytest.raises(ValueError, match="need the training data"):
        KernelRegressor("precomputed", lam=0.1).fit(GRAM, Y).predict(GRAM, return_std=True)
    model = KernelRegressor(K.Gaussian(), L.Huber(0.3), 0.1).fit(X, Y)
    with pytest.raises(ValueError, match="needs the square loss"):
        model.predict(NEW, return_std="posterior")
    with pytest.raises(ValueError, match="True, False or"):
        model.predict(NEW, return_std="yes")
