"""Links, overdispersed counts and shares, against statsmodels."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkern as jk

K, L = jk.kernels, jk.losses
X = np.random.default_rng(0).normal(size=(80, 2))
pytestmark = pytest.mark.sweeps


@pytest.mark.parametrize(("level", "size"), [(0.3, 2.0), (13, 0.5), (2, 1e7)])
def test_the_negative_binomial(level, size):
    mean = np.exp(level + X[:, 0] / 2)
    y = np.random.default_rng(1).negative_binomial(size, size / (size + mean))
    model = jk.fit(K.Linear(), X, y, L.NegativeBinomial(size), 1e-10, intercept=True)
    family = sm.families.NegativeBinomial(alpha=1 / size)
    peer = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-10, tol_criterion="params")
    assert_allclose([model.solution.intercept, *model.solution.primal], peer.params, atol=1e-6)
    assert 160 * model.solution.objective == pytest.approx(peer.deviance, rel=1e-6)


@pytest.mark.parametrize("most", [1, 12])
def test_shares(most):
    trials = 1 + np.arange(80) % most
    y = np.random.default_rng(1).binomial(trials, 1 / (1 + np.exp(-2 * X[:, 0]))) / trials
    estimator = jk.sklearn.KernelRegressor("linear", L.Binomial(), 1e-10).fit(X, y, trials)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=trials).fit(tol=1e-12)
    assert_allclose(estimator.predict(X), peer.fittedvalues, atol=1e-6)


def poisson(y, prediction):
    return jnp.exp(prediction) - y * prediction


def test_a_formula_with_a_link_predicts_on_the_scale_of_y():
    y = np.random.default_rng(1).poisson(np.exp(1 + X[:, 0] / 2))
    loss = L.FromFunction(poisson, inverse_link=jnp.exp)
    estimator = jk.sklearn.KernelRegressor("linear", loss, 1e-10).fit(X, y)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(estimator.predict(X), peer.fittedvalues, rtol=1e-5)
