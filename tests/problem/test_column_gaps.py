"""One enormous outlier, or a far larger column, excuses no error in the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

L, S = jk.losses, jk.solvers
SIZES = [(30, 0), pytest.param(75, 1, marks=pytest.mark.sweeps)]


@pytest.fixture(params=[True, False], ids=["float64", "default"])
def either_setting(request):
    with jax.enable_x64(request.param):
        yield


def reweighted(gram, y, lam, weight_of):
    """By iteratively reweighted least squares, which no outlier's size disturbs."""
    fitted = np.zeros_like(y)
    for _ in range(2000):
        w = weight_of(np.linalg.norm(y - fitted, axis=1, keepdims=True))
        fitted = gram @ np.linalg.solve(w * gram + len(y) * lam * np.eye(len(y)), w * y)
    return fitted


@pytest.mark.parametrize(("n", "seed"), SIZES)
def test_a_row_of_outliers_under_a_loss_of_rows(n, seed, either_setting):
    _, gram, y = problem(n, m=2, seed=seed)
    for size, lam in (1e7, 1e-3), (1e12, 1e-3), (1e20, 1e-5):
        y[5] = size
        expected = reweighted(gram, y, lam, lambda r: np.minimum(1, 0.2 / r))
        assert_allclose(jk.solve(gram, y, L.Huber(0.2), lam).fitted, expected, atol=2e-5)


def power(y, prediction):
    return jnp.abs(y - prediction) ** 1.2


@pytest.mark.sweeps
@pytest.mark.parametrize(("n", "seed"), SIZES)
def test_an_outlier_whose_pull_is_not_bounded(n, seed, either_setting):
    _, gram, y = problem(n, seed=seed)
    for size in 1e6, 1e10:
        y[5] = size
        expected = reweighted(gram, y[:, None], 1e-2, lambda r: 1.2 * (r + 1e-14) ** -0.8)[:, 0]
        found = jk.solve(gram, y, L.FromFunction(power), 1e-2).fitted
        assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("loss", [L.Huber(0.2), L.Pinball(0.3)], ids=repr)
@pytest.mark.parametrize(("n", "seed"), SIZES)
def test_an_outlier_that_a_tiny_lam_leaves_unclipped(loss, n, seed, either_setting):
    x, _, y = problem(n, seed=seed)
    fits = []
    for size in 1e2, 1e10:
        y[5] = size
        fits.append(jk.solve(jk.grams.Features(x), y, loss, 1e-9, intercept=True).fitted)
    assert_allclose(*fits, atol=2e-5)


COLUMNS = {
    "ridge by conjugate gradients": (L.Square(), S.Newton(rank=4)),
    "a smooth loss": (L.Expectile(0.8), None),
    "a first-order solver": (L.Square(), S.APGD(ridge_start=False)),
    "Huber": (L.Huber(0.3, 1), None),
    "a kink": (L.Pinball(0.3), None),
}


@pytest.mark.parametrize(("loss", "solver"), COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize(("n", "seed"), SIZES)
def test_a_far_larger_column(loss, solver, n, seed, either_setting):
    _, gram, y = problem(n, m=2, seed=seed)
    alone = jk.solve(gram, y[:, 1], loss, 1e-2, intercept=True).fitted
    both = jk.solve(gram, y * [1e8, 1], loss, 1e-2, intercept=True, solver=solver).fitted
    assert_allclose(both[:, 1], alone, atol=2e-5)


@pytest.mark.parametrize("loss", [L.Huber(0.1, 1), L.Absolute()], ids=repr)
def test_columns_of_next_to_nothing_are_no_reason_to_refuse(loss):
    x, gram, y = problem(30)
    targets = np.c_[y, 0 * y, 0.3 + 1e-16 * y, np.exp(-80 * x[:, 0] ** 2)]
    assert jk.solve(gram, targets, loss, 1e-3, intercept=True).converged
    assert jk.solve(jk.grams.Features(x), targets[:, -1], loss, 1e-3).converged
