"""Shapes hold between their knots, and cost what CVXPY's fit on a fine grid costs."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import jaxkern as jk
from tests.observations import reference

K = jk.kernels
pytestmark = pytest.mark.sweeps
RNG = np.random.default_rng(1)
X, FINE = np.r_[0, 1, RNG.uniform(size=38)], np.linspace(0, 1, 600)
Y = np.tanh(20 * (X - 0.5)) + 0.3 * RNG.normal(size=40)


@pytest.mark.parametrize(
    "shape, order, held",
    [
        (jk.Monotone(knots=16), 1, lambda v: [v >= 0]),
        (jk.Convex(-1), 2, lambda v: [v <= 0]),
        (jk.Bounded(-0.5, 0.9), 0, lambda v: [v >= -0.5, v <= 0.9]),
    ],
)
def test_a_shape_holds_everywhere(shape, order, held):
    model = jk.fit_observations(
        K.Gaussian(0.1), [jk.Observations(X, Y), shape], 1e-4, intercept=True
    )
    risk = lambda f, _: cp.sum_squares(Y - f) / 80  # noqa: E731
    _, values, _ = reference.solve(
        [(X, 0), (FINE, order)], 0.1, 1e-4, risk, lambda _, v: held(v), True
    )
    assert_allclose(model(X), values[0], atol=3e-3)
    found = cp.Constant(np.asarray(model(FINE, reference.derivative(order))))
    worst = max(np.max(each.violation()) for each in held(found))
    assert worst <= 1.05 * model.violations[1] + 1e-9 and model.violations[1] < 1e-2


def test_under_jit_with_a_gradient(float32):
    def value(lam):
        blocks = [jk.Observations(X, Y), jk.Monotone()]
        return jk.fit_observations(K.Gaussian(0.1), blocks, lam).solution.objective

    found = jax.jit(jax.value_and_grad(value))(1e-3)
    assert_allclose(found, [value(1e-3), (value(1.01e-3) - value(0.99e-3)) / 2e-5], rtol=1e-2)


def test_columns_by_name_and_convexity_in_every_direction():
    x = pd.DataFrame(RNG.uniform(size=(40, 2)) * [1, 1e3], columns=["dose", "age"])
    blocks = [jk.Observations(x, Y * (x.age / 1e3 - 0.5)), jk.Monotone({"age": -1}), jk.Convex()]
    model = jk.fit_observations(K.Gaussian([1, 1e3]), blocks, 1e-4, intercept=True)
    new = x.min() + (x.max() - x.min()) * pd.DataFrame(
        RNG.uniform(size=(500, 2)), columns=x.columns
    )
    assert model(new[["age", "dose"]], jax.grad)[:, 1].max() * 1e3 < 1e-3
    assert np.linalg.eigvalsh(model(new, jax.hessian) * np.outer([1, 1e3], [1, 1e3])).min() > -1e-3


@pytest.mark.sweeps
def test_a_shape_that_is_plainly_broken_has_not_converged():
    x = np.linspace(0, 1, 40)

    @jax.jit
    def fitted(y):
        blocks = [jk.Observations(x, y), jk.Monotone(knots=4)]
        return jk.fit_observations(jk.kernels.Gaussian(0.05), blocks, 1e-4, throw=False)

    model = fitted(np.sin(30 * x))
    assert not model.converged and "between them" in model.message and model.violations[1] > 1


@pytest.mark.parametrize(("rows", "seed"), [(60, 0), (45, 3)])
def test_a_tiny_lam_approaches_isotonic_regression(rows, seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(size=rows))
    y = x + 0.2 * rng.normal(size=rows)
    blocks = [jk.Observations(x, y), jk.Monotone()]
    errors = [
        np.mean((jk.fit_observations(K.Matern52(0.5), blocks, lam, intercept=True)(x) - y) ** 2)
        for lam in (1e-6, 1e-8)
    ]
    least = np.mean((isotonic_regression(y).x - y) ** 2)
    assert least < errors[1] < errors[0] < 1.3 * least
