"""Ridge regression on few features, against least squares by an orthogonal factorisation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import jaxkern as jk
from tests.longley import CERTIFIED, LONGLEY
from tests.reference import extras, problem

K, L = jk.kernels, jk.losses


def test_longley_has_nists_certified_digits():
    model = jk.fit(K.Linear(), LONGLEY[:, 1:], LONGLEY[:, 0], L.Square(), 1e-15, intercept=True)
    assert_allclose(np.r_[model.solution.intercept, model.solution.primal], CERTIFIED, rtol=1e-10)


@pytest.mark.parametrize("dtype, error", [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_a_column_of_prices_under_vmap_in_float32_too(dtype, error):
    x, _, y = problem(60, d=3)
    x, lams = (x * [1, 1, 2e5] + [0, 0, 5e5]).astype(dtype), np.array([1e-2, 1.0], dtype)

    def predictions(lam):
        return jk.fit(K.Linear(), x, y.astype(dtype), L.Square(), lam, intercept=True)(x + 1)

    wide = x.astype(float)
    expected = [Ridge(60 * float(lam), solver="svd").fit(wide, y).predict(wide + 1) for lam in lams]
    assert_allclose(jax.vmap(predictions)(lams), expected, atol=error)


def test_weights_and_a_mask_for_each_column():
    x, _, y = problem(m=3)
    options = extras(y)
    found = jk.solve(jk.grams.Features(x), y, L.Square(), 0.1, **options)
    dense = jk.solve(x @ x.T, y, L.Square(), 0.1, **options)
    assert_allclose(found.fitted, dense.fitted, atol=1e-9)
    assert_allclose(found.predict(x @ x.T), dense.fitted, atol=1e-9)
    assert found.objective == pytest.approx(float(dense.objective))


@pytest.mark.sweeps
def test_first_and_second_derivatives_match_the_closed_form():
    x, _, y = problem()

    def ours(t):
        gram = jk.grams.Features(x * t + 3)
        return jk.solve(gram, y * t, L.Square(), 0.1 * t, intercept=True).fitted[0]

    def closed(t):
        z = (x - x.mean(0)) * t
        weights = jax.numpy.linalg.solve(z.T @ z + 1.4 * t * np.eye(2), z.T @ (y * t))
        return z[0] @ weights + t * y.mean()

    for order in jax.grad, lambda f: jax.jacfwd(jax.grad(f)):
        assert jax.jit(order(ours))(1.3) == pytest.approx(float(order(closed)(1.3)), rel=1e-8)


class Misjudged(jk.grams.Features):
    """Its moment is so far too small along one column that iterative refinement would diverge."""

    def moment(self, weights):
        scales = np.array([0.3, 1, 1])
        return scales[:, None] * super().moment(weights) * scales


@pytest.mark.parametrize("intercept", [False, True])
def test_an_inexact_hessian_costs_only_steps(intercept):
    x, _, y = problem(60, d=3)
    x = x - x.mean(0)

    def fitted(lam, gram):
        return jk.solve(gram, y, L.Square(), lam, intercept=intercept).fitted[0]

    inverse = np.linalg.inv(x.T @ x + 0.6 * np.eye(3))
    weights = inverse @ x.T @ y
    value, slope = jax.jit(jax.value_and_grad(fitted))(0.01, Misjudged(x))
    assert value == pytest.approx(x[0] @ weights + intercept * y.mean(), abs=1e-6)
    assert slope == pytest.approx(-60 * x[0] @ inverse @ weights, rel=1e-5)
