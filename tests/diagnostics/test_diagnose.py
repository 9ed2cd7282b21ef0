"""Standard errors, leverages and influences, against statsmodels, scikit-learn and refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import jaxkern as jk
from jaxkern._diagnostics import analysis
from tests.reference import central, extras, gaussian, labels, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(30)
NEW = np.random.default_rng(3).normal(size=(3, 2))
KERNEL = K.Gaussian(1.0)
CURVES = K.Separable(KERNEL, K.Laplace(), np.array([0, 0.4, 1]), np.array([0.2, 0.3, 0.5]))
sweeps = pytest.mark.sweeps


def test_a_linear_model_has_the_errors_of_least_squares():
    z, new_z = X[:, :1] ** 2, NEW[:, :1] ** 2
    weights = np.linspace(0.5, 2, 30)
    options = dict(covariates=z, new_covariates=new_z, weights=weights, intercept=True)
    found = jk.diagnose(K.Linear(), X + 5, Y, L.Square(), 1e-10, new=NEW + 5, **options)
    design = np.c_[np.ones(30), z, X + 5]
    peer = sm.WLS(Y, design, weights).fit(cov_type="HC0")
    assert_allclose([found.intercept_std, *found.covariate_std], peer.bse[:2], rtol=1e-6)
    rows = np.c_[np.ones(3), new_z, NEW + 5]
    assert_allclose(found.std, peer.get_prediction(rows).se_mean, rtol=1e-6)
    hat = np.sum(np.linalg.qr(np.sqrt(weights)[:, None] * design)[0] ** 2, 1)
    assert_allclose(found.leverage, hat, rtol=1e-6)
    assert found.degrees_of_freedom == pytest.approx(4)
    assert_allclose(found.loss_weights, 1)


@sweeps
@pytest.mark.parametrize("loss", [L.Logistic(), L.Poisson()], ids=repr)
def test_a_generalised_linear_model_has_its_sandwich(loss):
    is_count = isinstance(loss, L.Poisson)
    y = np.round(np.exp(Y / 2)) if is_count else labels(loss, Y)
    found = jk.diagnose(K.Linear(), X, y, loss, 1e-9, new=NEW, intercept=True)
    family = sm.families.Poisson() if is_count else sm.families.Binomial()
    peer = sm.GLM(y if is_count else y > 0, sm.add_constant(X), family).fit(
        cov_type="HC0", tol=1e-13
    )
    rows = sm.add_constant(NEW)
    assert_allclose(found.std**2, np.diag(rows @ peer.cov_params() @ rows.T), rtol=1e-5)


@pytest.mark.parametrize("intercept", [False, True])
def test_the_posterior_is_a_gaussian_process(intercept):
    found = jk.diagnose(KERNEL, X, Y, L.Square(), 0.01, new=NEW, intercept=intercept)
    amplitude = float(found.amplitude)
    kernel = ConstantKernel(amplitude) * RBF(1.0)
    kernel = kernel + ConstantKernel(1e6) if intercept else kernel
    peer = GaussianProcessRegressor(kernel, alpha=30 * 0.01 * amplitude, optimizer=None)
    mean, std = peer.fit(X, Y).predict(NEW, return_std=True)
    assert_allclose(found.model(NEW), mean, rtol=1e-5)
    assert_allclose(found.posterior_std, std, rtol=1e-5)
    if not intercept:
        assert amplitude == pytest.approx(Y @ np.linalg.solve(GRAM + 0.3 * np.eye(30), Y) / 30)


CASES = {
    "Huber": (KERNEL, L.Huber(0.3), None, 0.01),
    "Huber on features": pytest.param(K.Linear(), L.Huber(0.5), None, 0.01, marks=sweeps),
    "a lam for each": pytest.param(
        KERNEL, L.Huber(0.3, 1), 3, np.array([1, 0.1, 0.01]), marks=sweeps
    ),
    "classes": pytest.param(KERNEL, L.Softmax(), 3, 0.01, marks=sweeps),
    "curves": pytest.param(CURVES, L.Huber(0.3), 3, 0.01, marks=sweeps),
    "curves by point": pytest.param(CURVES, L.Huber(0.3, 1), 3, 0.01, marks=sweeps),
}


@pytest.mark.parametrize(("kernel", "loss", "m", "lam"), CASES.values(), ids=CASES)
def test_influence_and_leverage_are_those_of_refits(kernel, loss, m, lam):
    y = labels(loss, problem(30, m)[2])
    options = extras(y, whole_rows=isinstance(loss, L.Softmax))
    weights = options.pop("weights")
    live = weights * options["mask"].reshape(30, -1).any(1)
    found = jk.diagnose(
        kernel, X, y, loss, lam, new=NEW, influence=True, weights=weights, **options
    )

    def refit(y=y, factors=1.0):
        return jk.fit(kernel, X, y, loss, lam, weights=weights * factors, **options)

    for row in 0, 1, 3, 8:
        moved = central(lambda t: refit(factors=np.exp(t))(NEW), np.zeros(30), np.eye(30)[row])
        assert_allclose(found.influence[:, row], moved, atol=1e-7)
    # Scaling `lam` with the total weight gives the moves under a fixed penalty, which make `std`.
    shrunk = central(
        lambda t: jk.fit(kernel, X, y, loss, lam * np.exp(t), weights=weights, **options)(NEW), 0.0
    )
    moves = np.moveaxis(found.influence, 1, -1) - shrunk[..., None] * live / live.sum()
    assert_allclose(found.std**2, np.sum(moves**2, -1), rtol=1e-5)
    if isinstance(loss, L.Softmax):  # Its labels cannot be moved one by one.
        return
    for entry in 2, 9, 20:
        step = np.eye(y.size)[entry].reshape(y.shape)
        moved = central(lambda y: refit(y).solution.fitted, y, step)
        assert found.leverage.ravel()[entry] == pytest.approx(float(moved.ravel()[entry]), abs=1e-7)


def test_the_weights_are_hubers():
    found = jk.diagnose(KERNEL, X, Y, L.Huber(0.3), 0.01)
    expected = np.minimum(1, 0.3 / abs(Y - found.model.solution.fitted))
    assert_allclose(found.loss_weights, expected)
    assert found.loss_weights.argmin() == 0
    assert found.std is found.posterior_std is found.influence is None


@sweeps
def test_a_median_has_its_asymptotic_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 1))
    found = jk.diagnose(
        K.Linear(), x, x[:, 0] + rng.normal(size=3000), L.Absolute(), 1e-6, intercept=True
    )
    assert found.intercept_std == pytest.approx((np.pi / 2 / 3000) ** 0.5, rel=0.1)
    assert found.degrees_of_freedom == pytest.approx(2, abs=1e-3)


@sweeps
@pytest.mark.parametrize("loss", [L.Square(), L.Huber(0.3), L.Pinball(0.3)], ids=repr)
def test_without_a_stored_gram(loss):
    x, _, y = problem(200)
    new = np.random.default_rng(0).normal(size=(150, 2))
    given = KERNEL, x, y, loss, 0.01
    exact = jk.diagnose(*given, new=new, intercept=True)
    few, many = (
        jk.diagnose(*given, new=at, intercept=True, gram="matrix_free") for at in (NEW, new)
    )
    assert_allclose(few.std, jk.diagnose(*given, new=NEW, intercept=True).std, rtol=0.01)
    assert few.intercept_std == pytest.approx(float(exact.intercept_std), rel=0.01)
    assert few.degrees_of_freedom == pytest.approx(float(exact.degrees_of_freedom), rel=0.1)
    assert_allclose(many.std, exact.std, rtol=0.25)  # Four standard deviations of 128 probes.


@sweeps
def test_nystrom_on_every_row_is_exact():
    given = KERNEL, X, Y, L.Huber(0.3), 0.01
    exact = jk.diagnose(*given, new=NEW, intercept=True)
    found = jk.diagnose(*given, new=NEW, intercept=True, gram="nystrom", centres=X)
    assert_allclose(found.std, exact.std, rtol=1e-4)
    assert_allclose(found.leverage, exact.leverage, atol=1e-5)


@sweeps
def test_new_points_in_groups(monkeypatch):
    new = np.random.default_rng(0).normal(size=(11, 2))
    monkeypatch.setattr(analysis, "_READINGS", 4)
    found = jk.diagnose(KERNEL, X, Y, L.Square(), 0.01, new=new)
    smoother = np.linalg.solve(GRAM + 0.3 * np.eye(30), gaussian(X, new)).T
    expected = np.linalg.norm(smoother * np.asarray(Y - found.model.solution.fitted), axis=1)
    assert_allclose(found.std, expected)


@sweeps
def test_a_bad_lane_fails_alone_in_float32(float32):
    def of(lam):
        return jk.diagnose(KERNEL, X, Y, L.Square(), lam, new=NEW, throw=False)

    found = jax.jit(jax.vmap(of))(jnp.array([0.01, -1]))
    assert list(found.converged) == [True, False]
    assert np.isnan(found.std[1]).all()
    with jax.enable_x64(True):
        assert_allclose(found.std[0], of(0.01).std, rtol=1e-3)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="Pass those as `new`"):
        jk.diagnose(KERNEL, X, Y, L.Square(), 0.01, influence=True)
    with pytest.raises(ValueError, match="not a tensor kernel"):
        jk.diagnose(K.PolynomialTensor(2), X[:6], Y[:6], L.Square(), 0.01)


@pytest.mark.sweeps
def test_intervals_for_a_quantile_in_the_tail_cover():
    @jax.jit
    def covers(x, noise):
        found = jk.diagnose(K.Linear(), x, x + noise, L.Pinball(0.01), 1e-5, intercept=True)
        return abs(found.model.solution.intercept + 2.3263) < 1.96 * found.intercept_std

    draws = np.random.default_rng(3).normal(size=(200, 2, 800))
    assert np.mean([covers(*each) for each in draws]) > 0.87  # Two standard errors below 91%.
