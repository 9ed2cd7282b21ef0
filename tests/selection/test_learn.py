"""Learning a kernel, against scikit-learn's optimum and functions that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import jaxkern as jk
from jaxkern._inputs.given import Given
from jaxkern._selection.learn import _pool
from jaxkern._solve.fit import read_design
from jaxkern._solve.validate import as_inputs

K, L = jk.kernels, jk.losses
pytestmark = pytest.mark.sweeps
RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(2, 100, 2))
CLEAN, TRUTH = (np.sin(2 * a[:, 0]) * np.cos(a[:, 1]) for a in (X, NEW))
Y = CLEAN + 0.1 * RNG.normal(size=100)
KERNEL = K.Gaussian(np.ones(2))


def error(model, new=NEW, truth=TRUTH):
    return np.sqrt(np.mean((model(new) - truth) ** 2))


def test_it_finds_the_most_likely_lengthscales_in_any_units():
    peer = GaussianProcessRegressor(ConstantKernel() * RBF([1, 1]) + WhiteKernel()).fit(X, Y)
    units = np.array([1e-4, 1e5])
    found = jk.learn(KERNEL, X * units, 1e3 * Y, intercept=False).model.kernel.lengthscale
    assert_allclose(found / units, peer.kernel_.k1.k2.length_scale, rtol=0.05)


def test_under_jit_and_vmap_a_bad_lane_spoils_no_other(float32):
    def predictions(y):
        best = jk.learn(KERNEL, X, y, throw=False)
        return best(NEW), best.status

    found, status = jax.jit(jax.vmap(predictions))(jnp.stack([Y, np.nan * Y]))
    assert status.tolist() == [0, jk.Status.NON_FINITE_INPUT]
    assert_allclose(found[0], predictions(jnp.asarray(Y))[0], atol=1e-4)


def test_outliers_do_not_capture_a_robust_loss():
    is_clean = np.arange(100) % 12 > 0
    best = jk.learn(KERNEL, X, Y + 1e3 * ~is_clean, L.Huber())
    assert 0.1 < best.validation.best_loss.kappa < 0.3
    clean = jk.learn(KERNEL, X, Y, mask=is_clean).model.kernel
    assert_allclose(best.model.kernel.lengthscale, clean.lengthscale, rtol=0.1)
    given = clean, X, Y + 1e3 * ~is_clean, best.validation.best_loss
    assert error(best) < 1.1 * min(error(jk.fit(*given, lam, intercept=True)) for lam in best.lam)
    with pytest.raises(TypeError, match="Give the loss its `kappa`"):
        jk.fit(KERNEL, X, Y, L.Huber(), 0.1)


def test_fixed_parameters_stay_and_a_metric_finds_a_direction():
    kernel = K.Metric(K.Gaussian(2.0), np.eye(2))
    best = jk.learn(kernel, X, np.sin(X[:, 0] - X[:, 1]), lam=1e-5, fixed="lengthscale")
    assert best.model.kernel.kernel.lengthscale == 2 and best.best_lam == 1e-5
    assert_allclose(abs(np.linalg.svd(best.model.kernel.matrix)[0][:, 0] @ [1, -1]), 2**0.5, 1e-3)
    with pytest.raises(ValueError, match=r"`fixed` names \['period'\]"):
        jk.learn(kernel, X, Y, fixed="period")


def test_a_task_of_few_rows_borrows_from_another():
    kernel = K.Separable(KERNEL, K.Tasks(np.ones((2, 1)), np.ones(2)), range(2))
    mask = np.c_[np.ones(100, bool), np.arange(100) < 15]
    best = jk.learn(kernel, X, np.c_[Y, -Y[::-1] + CLEAN[::-1] - CLEAN], mask=mask)
    assert error(lambda x: best(x)[:, 1], truth=-TRUTH) < 0.5 * TRUTH.std()


def test_the_mean_of_curves_is_smooth():
    theta = np.linspace(0, 1, 60)
    mean = 50 + np.sin(6 * theta)
    y = mean + X[:12, :1] * theta + np.random.default_rng(1).normal(size=(12, 60)) / 2
    best = jk.learn(K.Separable(K.Gaussian(), K.Matern52(), theta), X[:12, 0], y)
    assert error(best, np.zeros(1), mean) < 0.7 * np.std(
        y.mean(0) - mean - X[:12, 0].mean() * theta
    )


def test_the_pool_of_many_rows_keeps_a_rare_class_and_a_rare_level():
    rows = np.arange(50_000)
    given = Given(np.where(rows == 11, 1.0, -1.0), covariates=np.isin(rows, (7, 9)), intercept=True)
    design, sample, _ = read_design(KERNEL, np.c_[rows, rows], given)
    pool, inputs, share = _pool(design, as_inputs(sample, L.Logistic(), 1.0))
    assert {7, 9, 11} <= set(pool.x[:, 0].tolist())
    assert share == 0.05 and inputs.weights.sum() == pytest.approx(50_000, rel=0.01)


@pytest.mark.parametrize(("rows", "seed"), [(40, 0), (64, 1)])
def test_gross_curves_are_left_out_of_a_precise_fit(rows, seed):
    rng, theta = np.random.default_rng(seed), np.linspace(0, 1, 12)
    x, new = rng.uniform(-1, 1, (2, rows, 2))
    x[-1] = x[3]
    clean, truth = (np.sin(2 * a[:, :1] + 3 * theta) + a[:, 1:] ** 2 for a in (x, new))
    is_bad = np.isin(np.arange(rows), [3, 7, rows - 1])
    y = clean + 8 * is_bad[:, None]
    kernel = K.Separable(K.Matern52(), K.Matern52(), theta)
    best = jk.learn(kernel, x, y, L.Huber())
    assert np.array_equal(best.outliers, is_bad)
    assert error(best, new, truth) < 1.1 * error(
        jk.learn(kernel, x, clean, L.Huber(), weights=~is_bad), new, truth
    )
    assert_allclose(jk.refit(best.model)(new), best(new), atol=1e-5)
    estimator = jk.sklearn.CurveRegressor(loss=L.Huber()).fit(x, y)
    assert np.array_equal(estimator.outliers_, is_bad)
    assert error(estimator.predict, new, truth) < 0.1
