import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge

import jaxkern as jk
from jaxkern import robust
from tests.robust import reference

RNG = np.random.default_rng(0)
X = np.repeat(np.linspace(-2, 2, 12), 2)  # Every input occurs twice.
Y = np.sin(2 * X) + 0.1 * RNG.normal(size=24) + 6 * np.isin(np.arange(24), [5, 16])
KERNEL = jk.kernels.Gaussian(0.7)


def ridge(y, lam=1e-2):
    gram = np.exp(-((X[:, None] - X) ** 2) / (2 * 0.7**2))

    def solve(weights):
        peer = KernelRidge(alpha=lam * weights.sum(), kernel="precomputed").fit(gram, y, weights)
        fitted = peer.predict(gram)
        return fitted, (y - fitted) ** 2, lam * peer.dual_coef_ @ fitted

    return reference.reweight(solve, len(y))


def test_matches_reweighted_kernel_ridge_in_any_units():
    fitted, weights, history = ridge(Y)
    for unit in 1, 1e-8, 1e8:
        fit = robust.fit(KERNEL, X, unit * Y, 1e-2)
        assert_allclose(fit(X) / unit, fitted, atol=1e-6)
        assert_allclose(fit.weights, weights, atol=1e-6)
        assert_allclose(fit.history / unit**2, history, rtol=1e-6)
        assert np.all(np.diff(fit.history) <= 0) and fit.history[-1] < fit.history[0]
    assert set(np.argsort(fit.weights)[:2].tolist()) == {5, 16}


def test_zero_targets_and_errors():
    fit = robust.fit(KERNEL, X, 0 * Y, 1e-2)
    assert fit.steps == 0 and fit.objective == 0 and np.all(fit(X) == 0)
    for error, match, arguments in [
        (jk.SolveError, "`lam`", (KERNEL, X, Y, 0)),
        (jk.SolveError, "`y` has non-finite", (KERNEL, X, Y * np.nan, 1)),
        (jk.SolveError, "`x` has non-finite", (KERNEL, X * np.nan, Y, 1)),
        (jk.SolveError, "`kernel`", (jk.kernels.Gaussian(-1.0), X, Y, 1)),
        (ValueError, "`y`", (KERNEL, X, Y[1:], 1)),
        (TypeError, "`kernel`", (np.eye(24), X, Y, 1)),
    ]:
        with pytest.raises(error, match=match):
            robust.fit(*arguments)


def test_curves_with_gaps_in_float32(float32):
    theta, measure = np.linspace(0, 1, 4), np.array([1, 2, 2, 1]) / 6
    y = Y[:, None] * (1 + theta) + theta
    mask = np.ones(y.shape, bool)
    mask[3], mask[8, 1:3] = False, False
    kernel = jk.kernels.Separable(KERNEL, jk.kernels.Gaussian(0.5), theta, measure)
    fit = robust.fit(kernel, X, np.where(mask, y, np.nan), 1e-2, mask=mask)

    rows = mask.any(1)
    gram = np.kron(KERNEL(X[rows]), kernel.output_kernel(theta)).astype(float)

    def solve(weights):
        mass = (weights[:, None] / weights.sum() * measure * mask[rows]).ravel()
        coef = np.linalg.solve(mass[:, None] * gram + 1e-2 * np.eye(92), mass * y[rows].ravel())
        fitted = (gram @ coef).reshape(23, 4)
        return fitted, ((y[rows] - fitted) ** 2 * mask[rows]) @ measure, 1e-2 * coef @ gram @ coef

    fitted, weights, _ = reference.reweight(solve, 23)
    assert fit.weights.dtype == jnp.float32 and fit.weights[3] == 0
    assert_allclose(fit.weights[rows], weights, atol=5e-3)
    assert_allclose(fit(X)[rows], fitted, atol=5e-3)
    assert fit(X, theta=np.linspace(0, 1, 9)).shape == (24, 9)


def test_gradient_matches_finite_differences_beside_a_failed_lane():
    def summary(t, lam):
        kernel = jk.kernels.Gaussian(0.7 + t)
        fit = robust.fit(kernel, X, Y + t * X, lam * (1 + t), intercept=True, throw=False)
        return fit.solution.fitted @ X + fit.weights @ X + fit.objective

    run = jax.jit(jax.vmap(jax.value_and_grad(summary), (None, 0)))
    lams = np.array([1e-2, 1e-1, -1])
    values, gradients = run(0.0, lams)
    assert_allclose(gradients[:2], reference.slope(lambda t: run(t, lams)[0], 1e-5)[:2], rtol=1e-5)
    assert np.isnan(values[2]) and gradients[2] == 0
