"""The marginal likelihood, against scikit-learn and dense formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import jaxkern as jk
from tests.reference import central, problem

K, L = jk.kernels, jk.losses
N = 14
X, GRAM, Y = problem(N, m=3)
Z = np.random.default_rng(1).normal(size=(N, 2)) * [1, 100]
GRID = np.array([0, 0.3, 1])
MEASURE = np.array([0.15, 0.5, 0.35])


def test_value_and_gradient_are_scikit_learns():
    process = GaussianProcessRegressor(RBF([1, 2]) + WhiteKernel(0.3), alpha=0, optimizer=None)
    logs = process.fit(X, Y).kernel_.theta

    def ours(logs):
        gram, noise = K.Gaussian(jnp.exp(logs[:2])).make_gram(X), jnp.exp(logs[2])
        return jk.marginal_likelihood(gram, Y, L.Square(), noise / N, noise=noise)

    expected = np.hstack(process.log_marginal_likelihood(logs, True))
    assert_allclose(np.hstack(jax.jit(jax.value_and_grad(ours))(logs)), expected, rtol=1e-9)


@pytest.mark.sweeps
def test_laplaces_approximation_is_scikit_learns():
    y = np.where(Y[:, 0] > np.median(Y[:, 0]), 1, -1)
    process = GaussianProcessClassifier(ConstantKernel(2) * RBF(), optimizer=None).fit(X, y)
    logs = process.kernel_.theta

    def ours(logs):
        gram = K.Gaussian(jnp.exp(logs[1])).make_gram(X)
        return jk.marginal_likelihood(gram, y, L.Logistic(), jnp.exp(-logs[0]) / N)

    expected = np.hstack(process.log_marginal_likelihood(logs, True))
    assert_allclose(np.hstack(jax.value_and_grad(ours)(logs)), expected, rtol=1e-6)


def of_contrasts(covariance, y, columns):
    basis = null_space(columns.T)
    return multivariate_normal(cov=basis.T @ covariance @ basis).logpdf(basis.T @ y)


@pytest.mark.parametrize(
    "loss", [L.Square(), pytest.param(L.Huber(1e3), marks=pytest.mark.sweeps)], ids=repr
)
def test_covariates_are_integrated_out_and_weights_repeat_rows(loss):
    counts = np.arange(N) % 3
    rows = np.repeat(np.arange(N), counts)
    n = len(rows)
    covariance = 0.5 * (GRAM[rows][:, rows] / (n * 0.02) + np.eye(n))
    expected = of_contrasts(covariance, Y[rows, 0], np.c_[np.ones(n), Z[rows]])
    expected += (not loss.is_square) * n * np.log(np.pi) / 2  # The density's constant.
    options = dict(noise=0.5, weights=counts, covariates=Z, intercept=True)
    assert_allclose(jk.marginal_likelihood(GRAM, Y[:, 0], loss, 0.02, **options), expected)


def test_the_default_noise_is_each_targets_most_likely():
    def at(y, noise=None):
        return jk.marginal_likelihood(GRAM, y, L.Square(), 0.1, noise=noise, intercept=True)

    noises = np.geomspace(0.01, 10, 400)
    best = sum(jax.vmap(lambda noise, y=y: at(y, noise))(noises).max() for y in Y.T)
    assert 0 <= at(Y) - best < 1e-3


@pytest.mark.sweeps
@pytest.mark.parametrize("mask", [None, np.arange(3 * N).reshape(N, 3) % 5 > 0], ids=["", "mask"])
def test_curves(mask):
    def ours(t):
        gram = K.Separable(K.Gaussian(t), K.Laplace(t), GRID, MEASURE).make_gram(X)
        options = dict(noise=0.5, mask=mask, intercept=True)
        return jk.marginal_likelihood(gram, Y, L.Square(), 0.02, **options)

    outputs = np.exp(-abs(GRID[:, None] - GRID))
    covariance = 0.5 * (np.kron(GRAM, outputs) / (N * 0.02) + np.diag(np.tile(1 / MEASURE, N)))
    seen = np.ones(3 * N, bool) if mask is None else mask.ravel()
    columns = np.tile(np.eye(3), (N, 1))[seen]
    assert_allclose(ours(1.0), of_contrasts(covariance[seen][:, seen], Y.ravel()[seen], columns))
    slope = jax.jit(jax.grad(ours))
    assert_allclose(slope(1.0), central(ours, 1.0), rtol=1e-6)
    if mask is None:
        assert_allclose(jax.grad(slope)(1.0), central(slope, 1.0), rtol=1e-5)


def test_failures_are_named():
    with pytest.raises(ValueError, match="needs a smooth loss"):
        jk.marginal_likelihood(GRAM, Y, L.Absolute(), 0.1)
    for lam, words in (-1.0, "`lam` must"), (1e-20, "lost to rounding"):
        with pytest.raises(jk.SolveError, match=words):
            jk.marginal_likelihood(GRAM, Y, L.Square(), lam)
