"""What a user of scikit-learn expects."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.svm import SVC, SVR

import jaxkern as jk
from jaxkern.sklearn import DescentRegressor, KernelClassifier, KernelRegressor, LpRegressor
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(60)


def test_a_search_over_nested_parameters(float32):
    grid = {"kernel__lengthscale": [0.01, 1 / 3], "loss__kappa": [0.7]}
    best = (
        GridSearchCV(KernelRegressor(loss=L.Huber(1.0), lam=0.01), grid, cv=2)
        .fit(X, Y)
        .best_estimator_
    )
    assert best.model_.kernel.lengthscale == 1 / 3 and "kappa=0.7" in repr(best)
    assert pickle.loads(pickle.dumps(clone(best))).fit(X, Y).model_.kernel.lengthscale == 1 / 3
    with pytest.raises(ValueError, match="loss__kappa"):
        best.set_params(loss__tau=0.5)


def test_named_and_precomputed_kernels():
    given = cross_val_predict(KernelRegressor("precomputed"), GRAM, Y, cv=2)
    assert_allclose(given, cross_val_predict(KernelRegressor(K.Gaussian()), X, Y, cv=2), atol=1e-7)
    assert isinstance(KernelRegressor("laplace").fit(csr_array(X), Y).model_.kernel, K.Laplace)
    with pytest.raises(ValueError, match=r"jk.kernels.Polynomial"):
        KernelRegressor("poly").fit(X, Y)
    with pytest.raises(TypeError, match="`kernel`"):
        LpRegressor(kernel=K.Gaussian(), lam=0.1).fit(X, Y)


def test_the_support_is_that_of_libsvm_and_all_that_is_kept():
    ours = KernelRegressor(K.Gaussian(), L.EpsilonInsensitive(0.3), 1 / 60).fit(X, Y)
    peer = SVR(gamma=0.5, epsilon=0.3, tol=1e-8).fit(X, Y)
    assert_array_equal(ours.support_, peer.support_)
    assert_array_equal(ours.model_.x, peer.support_vectors_)
    assert_allclose(ours.predict(X), peer.predict(X), atol=1e-5)


def test_class_weights():
    labels = np.where(Y > 1, "high", "low")
    ours = KernelClassifier(K.Gaussian(), L.Hinge(), 1 / 60, class_weight="balanced").fit(X, labels)
    peer = SVC(kernel="precomputed", class_weight="balanced", tol=1e-8).fit(GRAM, labels)
    assert_allclose(
        ours.decision_function(X + 1), peer.decision_function(gaussian(X + 1, X)), atol=1e-5
    )


@pytest.mark.sweeps
def test_probabilities_agree_far_from_the_data():
    labels, far = np.digitize(X[:, 0], [-0.5, 0.5]), 1e4 * np.r_[X, -X]
    for kernel, y in (K.Linear(), labels), (K.Gaussian(), labels > 0):
        model = KernelClassifier(kernel, L.Logistic(), 0.01, intercept=False).fit(X, y)
        for new in far, far / 500:
            assert_array_equal(
                model.classes_[model.predict_proba(new).argmax(1)], model.predict(new)
            )


def test_estimators_are_saved_whole(tmp_path, float32):
    x, labels = pd.DataFrame(X, columns=["a", "b"]), pd.Series(np.where(Y > 1, "high", "low"))
    for fitted in (
        KernelClassifier(K.Gaussian(1 / 3), class_weight={"high": 2}).fit(x, labels),
        DescentRegressor("coordinate").fit(x, Y + 100),
    ):
        jk.save(tmp_path / "a", fitted)
        loaded = jk.load(tmp_path / "a")
        assert_array_equal(loaded.predict(x), fitted.predict(x))
        assert_array_equal(loaded.support_, fitted.support_)


def test_missing_values_are_refused():
    with pytest.raises(ValueError, match="Input X contains NaN"):
        KernelRegressor("rbf").fit(np.ma.masked_greater(X, 2), Y)
    hidden, names = np.ma.masked_greater(Y, Y.max() - 1e-9), np.where(Y.mean() < Y, "a", "b")
    for name, call in {
        "y": lambda: KernelRegressor().score(X, hidden),
        "sample_weight": lambda: KernelClassifier().score(X, names, hidden),
        "lengthscales": lambda: DescentRegressor(lengthscales=hidden).fit(X, Y),
        "theta": lambda: jk.sklearn.CurveRegressor(theta=hidden).fit(X, GRAM),
    }.items():
        with pytest.raises(ValueError, match=f"`{name}` has 1 missing"):
            call()
    with pytest.raises(ValueError, match="`y` has 1 missing"):
        KernelClassifier().fit(X, pd.array([None, *names[1:]]))


def test_a_float64_model_keeps_its_digits_where_jax_has_none(float32):
    x = np.linspace(0, 1, 40)[:, None]
    estimator = KernelRegressor(kernel=jk.kernels.Gaussian(1.0), lam=1e-12)
    estimator.fit(x, np.sin(9 * x[:, 0]))
    assert_allclose(estimator.model_(x), estimator.predict(x), atol=1e-6)
    for each in estimator, pickle.loads(pickle.dumps(estimator)):
        assert_allclose(jax.jit(lambda m: m(x))(each.model_), estimator.predict(x), atol=1e-6)


def test_messages_name_the_estimators_own_arguments():
    for name, estimator in {
        "theta": jk.sklearn.CurveRegressor(theta=[1, 1]),
        "output_kernel": jk.sklearn.CurveRegressor(output_kernel="rbf"),
        "p": LpRegressor(p=1.0),
        "folds": DescentRegressor(folds=KFold(3)),
    }.items():
        with pytest.raises((ValueError, TypeError, jk.SolveError), match=f"`{name}` must"):
            estimator.fit(X, X)
