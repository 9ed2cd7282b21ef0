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


@jax.jit
@jax.vmap
def lanes(t, lengthscale, x, y, lam):
    """One program for most tests here, because compiling it is what takes time."""

    def summary(t):
        kernel = jk.kernels.Gaussian(lengthscale + t)
        fit = robust.fit(kernel, x, y * (1 + t * X), lam * (1 + t), throw=False)
        return fit(X) @ X + fit.weights @ X + fit.objective, fit

    return jax.value_and_grad(summary, has_aux=True)(t)


def run(**changes):
    """Three lanes, which differ in the arguments given. Returns values, fits and gradients."""
    usual = {"t": 0.0, "lengthscale": 0.7, "x": X, "y": Y, "lam": 1e-2}
    arguments = [np.array(changes.get(name, [value] * 3), float) for name, value in usual.items()]
    (values, fits), gradients = lanes(*arguments)
    return (
        values,
        [jax.tree.map(lambda a, i=i: np.asarray(a)[i], fits) for i in range(3)],
        gradients,
    )


@pytest.mark.sweeps
def test_matches_reweighted_kernel_ridge_in_any_units():
    fitted, weights, history = ridge(Y)
    units = 1, 1e-8, 1e8
    for unit, fit in zip(units, run(y=np.outer(units, Y))[1], strict=True):
        assert fit.converged
        assert_allclose(fit.solution.fitted / unit, fitted, atol=1e-6)
        assert_allclose(fit.weights, weights, atol=1e-6)
        assert_allclose(fit.history / unit**2, history, rtol=1e-6)
        assert np.all(np.diff(fit.history) <= 0) and fit.history[-1] < fit.history[0]
        assert set(np.argsort(fit.weights)[:2].tolist()) == {5, 16}


@pytest.mark.sweeps
def test_gradient_matches_finite_differences_beside_a_failed_lane():
    lam = [1e-2, 1e-1, -1]
    values, fits, gradients = run(lam=lam)
    expected = reference.slope(lambda t: run(t=[t] * 3, lam=lam)[0], 1e-5)
    assert_allclose(gradients[:2], expected[:2], rtol=1e-5)
    assert np.isnan(values[2]) and gradients[2] == 0 and "`lam`" in fits[2].message


def test_zero_targets_stop_at_once():
    values, fits, gradients = run(y=[0 * Y, Y, Y])
    assert fits[0].converged and fits[0].steps == 0 and fits[0].objective == 0
    assert np.isfinite(values).all() and np.isfinite(gradients).all()


def test_errors_name_the_cause():
    fits = run(lengthscale=[-1, 1, 1], x=[X, X * np.nan, X], y=[Y, Y, Y * np.nan])[1]
    for fit, name in zip(fits, ("`kernel`", "`x`", "`y`"), strict=True):
        assert name in fit.message
    with pytest.raises(ValueError, match="`y`"):
        robust.fit(KERNEL, X, Y[1:], 1)
    with pytest.raises(TypeError, match="`kernel`"):
        robust.fit(np.eye(24), X, Y, 1)


@pytest.mark.sweeps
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
    with pytest.raises(jk.SolveError, match="`lam`"):
        robust.fit(kernel, X, y, 0, mask=mask)


@pytest.mark.sweeps
def test_an_offset_and_covariates():
    rng = np.random.default_rng(0)
    x, z, offset = rng.normal(size=(3, 60))
    y = np.sin(x) + 0.1 * rng.standard_t(1.5, 60)

    def fitted(y, **terms):
        return jk.robust.fit(
            jk.kernels.Gaussian(), x, y, 1e-3, covariates=z, pivot="median", **terms
        )

    plain, moved = fitted(y), fitted(y + 2 * z + offset, offset=offset)
    np.testing.assert_allclose(moved.weights, plain.weights, atol=1e-6)
    expected = plain(x, covariates=z) + 2 * z + offset
    np.testing.assert_allclose(moved(x, offset=offset, covariates=z), expected, atol=1e-6)
    assert abs(plain.solution.covariate_coef) < 0.1 and plain.weights.min() < 0.1
    line = jk.robust.frlm(x, y + offset, offset=offset)
    np.testing.assert_allclose(line(x, offset=offset), jk.robust.frlm(x, y)(x) + offset)
