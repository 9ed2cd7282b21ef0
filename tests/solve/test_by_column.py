"""A `lam` for each column, against a fit of each column alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import central, gaussian, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(m=3)
LAMS = np.array([1, 0.1, 0.003])
sweeps = pytest.mark.sweeps


def test_ridge_has_its_closed_form():
    model = jk.fit(K.Gaussian(), X, Y, L.Square(), LAMS, history=2)
    coef = [
        np.linalg.solve(GRAM + 14 * lam * np.eye(14), y) for lam, y in zip(LAMS, Y.T, strict=True)
    ]
    assert_allclose(model(X + 0.1), gaussian(X + 0.1, X) @ np.transpose(coef))
    assert model.solution.objective == pytest.approx(LAMS @ np.sum(coef * Y.T, 1) / 2)


@sweeps
@pytest.mark.parametrize(
    ("kernel", "loss", "gram"),
    [
        (K.Gaussian(), L.Pinball(0.3), "dense"),
        (K.Linear(), L.Huber(0.2, 1), "dense"),
        (K.Gaussian(), L.Square(), "matrix_free"),
    ],
    ids=["kinks", "features", "matrix-free"],
)
def test_equal_values_are_one_value(kernel, loss, gram):
    rng = np.random.default_rng(0)
    options = dict(mask=rng.uniform(size=Y.shape) > 0.2, weights=rng.uniform(0.5, 2, 14), gram=gram)
    options |= dict(offset=0.1 * X[:, 0], covariates=X[:, :1] ** 2, intercept=True)
    each = jk.fit(kernel, X, Y, loss, LAMS, **options)
    new = dict(x=X + 0.1, covariates=X[:, :1])
    for column, lam in enumerate(LAMS):
        whole = jk.fit(kernel, X, Y, loss, lam, **options)
        assert_allclose(each(**new)[:, column], whole(**new)[:, column], atol=1e-5)
    again = jk.fit(kernel, X, Y, loss, LAMS, init=each, **options)
    assert_allclose(again(**new), each(**new), atol=1e-5)
    assert again.solution.steps <= 1


@sweeps
def test_derivatives():
    def total(lams):
        return jk.solve(GRAM, Y, L.Huber(0.3, 1), lams, intercept=True).fitted[0].sum()

    expected = [
        central(total, LAMS, LAMS * step) / lam for step, lam in zip(np.eye(3), LAMS, strict=True)
    ]
    assert_allclose(jax.grad(total)(LAMS), expected, rtol=1e-5)


def test_coupled_columns_share_one():
    with pytest.raises(ValueError, match="couples the columns"):
        jk.solve(GRAM, Y, L.Huber(0.2), LAMS)
