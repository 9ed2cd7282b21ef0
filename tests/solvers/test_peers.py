"""Predictions against scikit-learn, and the sparsity of the dual."""

import jax
import numpy as np
import pytest
from sklearn import kernel_ridge, linear_model, svm
from sklearn.datasets import load_digits
from sklearn.linear_model import ElasticNet

import jaxkern as jk
from tests.reference import gaussian, labels, problem

L = jk.losses
N, C = 40, 5.0
LAM = 1 / (C * N)
X, GRAM, Y = problem(N, d=3)
NEW = X[:7] + 0.3
CROSS = gaussian(NEW, X)


def test_kernel_ridge():
    peer = kernel_ridge.KernelRidge(alpha=LAM * N, kernel="precomputed").fit(GRAM, Y)
    np.testing.assert_allclose(
        jk.solve(GRAM, Y, L.Square(), LAM).predict(CROSS), peer.predict(CROSS), atol=1e-10
    )


def test_svr_has_the_same_support():
    peer = svm.SVR(kernel="precomputed", C=C, epsilon=0.1, tol=1e-10).fit(GRAM, Y)
    solution = jk.solve(GRAM, Y, L.EpsilonInsensitive(0.1), LAM, intercept=True)
    # libsvm keeps its kernel in float32.
    np.testing.assert_allclose(solution.predict(CROSS), peer.predict(CROSS), atol=1e-5)
    np.testing.assert_array_equal(np.flatnonzero(solution.dual), peer.support_)


def test_svc_has_the_same_support():
    y = labels(L.Hinge(), Y)
    peer = svm.SVC(kernel="precomputed", C=C, tol=1e-10).fit(GRAM, y)
    solution = jk.solve(GRAM, y, L.Hinge(), LAM, intercept=True)
    np.testing.assert_allclose(solution.predict(CROSS), peer.decision_function(CROSS), atol=1e-5)
    np.testing.assert_array_equal(np.flatnonzero(solution.dual), np.sort(peer.support_))


def test_crammer_singer():
    y = labels(L.Softmax(), problem(N, 3, d=3)[2])
    peer = svm.LinearSVC(
        C=C, multi_class="crammer_singer", fit_intercept=False, tol=1e-10, max_iter=10**6
    )
    solution = jk.solve(jk.grams.Features(X), y, L.MulticlassHinge(), LAM)
    np.testing.assert_allclose(solution.primal.T, peer.fit(X, y.argmax(1)).coef_, atol=1e-6)


@pytest.mark.sweeps
def test_multiclass_hinge_reaches_full_precision_on_digits():
    x, y = load_digits(return_X_y=True)
    gram = jk.grams.Features(x[:400, ::3] / 16)
    assert jk.solve(gram, np.eye(10)[y[:400]], L.MulticlassHinge(), 1e-3, tol=1e-11).converged


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [L.Logistic(), L.Softmax()], ids=repr)
def test_logistic_regression(loss):
    y = labels(loss, problem(N, 3, d=3)[2] if hasattr(loss, "given") else Y)
    peer = linear_model.LogisticRegression(C=C, tol=1e-12, solver="newton-cg")
    expected = peer.fit(X, y.argmax(1) if y.ndim == 2 else y).predict_proba(NEW)
    model = jk.fit(jk.kernels.Linear(), X, y, loss, LAM, intercept=True)
    np.testing.assert_allclose(
        loss.probabilities(model(NEW)), expected if y.ndim == 2 else expected[:, 1], atol=1e-7
    )


@pytest.mark.parametrize("solver", [None, jk.solvers.BlockCoordinate()], ids=repr)
def test_elastic_net(solver):
    x, _, y = problem(N, d=8)
    peer = linear_model.ElasticNet(alpha=0.15, l1_ratio=2 / 3, tol=1e-14).fit(x, y)
    net = jk.regularizers.ElasticNet(2.0)
    solution = jk.solve(
        jk.grams.Features(x), y, L.Square(), 0.05, regularizer=net, intercept=True, solver=solver
    )
    np.testing.assert_allclose(solution.primal, peer.coef_, atol=1e-6)
    np.testing.assert_array_equal(solution.primal == 0, peer.coef_ == 0)
    assert solution.intercept == pytest.approx(peer.intercept_, abs=1e-6)


@pytest.mark.sweeps
def test_quantile_bands_are_one_vmap():
    taus = np.array([0.1, 0.5, 0.9])
    fits = jax.vmap(lambda tau: jk.solve(GRAM, Y, L.Pinball(tau), 0.1, intercept=True).fitted)(taus)
    assert (np.mean(np.array(fits) - 1e-9 > Y, 1) <= taus).all() and (
        np.mean(np.array(fits) + 1e-9 > Y, 1) >= taus
    ).all()


@pytest.mark.parametrize("loss", [L.Logistic(), L.Softmax(), L.Hinge()], ids=repr)
@pytest.mark.sweeps
def test_separable_classes_in_float32(loss, float32):
    side = X[:, 0] > 0
    x = X + 50 * np.outer(2 * side - 1, [1, 0, 0])
    y = np.eye(2)[side * 1] if hasattr(loss, "given") else 2 * side - 1
    solution = jk.solve(jk.grams.Features(x), y, loss, 1e-2, intercept=True)
    np.testing.assert_array_equal(
        solution.fitted.argmax(1) if y.ndim == 2 else solution.fitted > 0, side
    )


def test_a_solver_that_does_not_fit_names_those_that_do():
    with pytest.raises(ValueError, match="smooth loss.*InteriorPoint"):
        jk.solve(GRAM, Y, L.Absolute(), LAM, solver=jk.solvers.Newton())
    with pytest.raises(ValueError, match="piecewise-linear.*Newton"):
        jk.solve(GRAM, Y, L.Square(), LAM, solver=jk.solvers.InteriorPoint())
    with pytest.raises(ValueError, match="one-hot"):
        jk.solve(GRAM, Y, L.Softmax(), LAM)
    with pytest.raises(ValueError, match="Features"):
        jk.solve(GRAM, Y, L.Square(), LAM, regularizer=jk.regularizers.Lp(1.5))


def test_elastic_net_with_more_features_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 100))
    y, penalty = x[:, 0] + 0.3 * rng.normal(size=60), jk.regularizers.ElasticNet(10.0)
    ours = jk.solve(jk.grams.Features(x), y, jk.losses.Square(), 1e-4, regularizer=penalty)
    peer = ElasticNet(11e-4, l1_ratio=10 / 11, fit_intercept=False, tol=1e-12, max_iter=10**6)
    np.testing.assert_allclose(ours.primal, peer.fit(x, y).coef_, atol=1e-4)


@pytest.mark.sweeps
def test_large_curves_in_a_truncated_basis():
    rng = np.random.default_rng(0)
    x, theta = rng.normal(size=(420, 2)), np.linspace(0, 1, 60)
    y = np.sin(x[:, :1] + 4 * theta) + 0.1 * rng.standard_t(2, (420, 60))
    gram = jk.grams.Separable(jk.kernels.Gaussian()(x), jk.kernels.Laplace(0.3)(theta))
    ours, newton = (
        jk.solve(gram, y, jk.losses.Huber(0.1, 1), 1e-4, solver=solver, tol=1e-12)
        for solver in (jk.solvers.DouglasRachford(), jk.solvers.Newton())
    )
    np.testing.assert_allclose(ours.fitted, newton.fitted, atol=1e-5)


@pytest.mark.sweeps
def test_splitting_finishes_on_a_kink_and_a_gram_of_low_rank():
    x, y, grid = jk.datasets.curves(jax.random.key(1), 200, 60)
    y = jk.datasets.add_process_outliers(jax.random.key(2), y).y
    gram = jk.grams.Separable(jk.kernels.Gaussian(30**0.5)(x), jk.kernels.Gaussian(0.07)(grid))
    solver = jk.solvers.DouglasRachford()
    solution = jk.solve(gram, y, jk.losses.Pinball(0.9), 1e-5, solver=solver, tol=1e-4)
    assert solution.steps < 40
    assert np.mean(y <= solution.fitted + 1e-2) > 0.85
