"""Problems at the edges of a solver: tiny `lam`, uneven weights, and empty or singular models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import jaxkern as jk
from jaxkern._linear.cholesky import Cholesky

pytestmark = pytest.mark.sweeps
K, L, R = jk.kernels, jk.losses, jk.regularizers


def classes(seed, d, m):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, d)) / d**0.5
    labels = (x @ rng.normal(size=(d, m)) + 0.3 * rng.normal(size=(60, m))).argmax(1)
    return x, np.eye(m)[labels], 10 ** rng.uniform(-3, 3, 60)


def test_linear_softmax_at_a_tiny_lam():
    for seed in range(6):
        x, y, _ = classes(seed, 2, 3)
        model = jk.fit(K.Linear(), x, y, L.Softmax(), 1e-6, intercept=True)
        peer = LogisticRegression(C=1e6 / 60, solver="newton-cholesky", tol=1e-12)
        expected = peer.fit(x, y.argmax(1)).predict_proba(x)
        assert_allclose(jax.nn.softmax(model(x)), expected, atol=1e-6)


def test_an_elastic_net_with_no_weights_gives_the_frequencies():
    for seed in range(12):
        x, y, _ = classes(seed, 10, 3)
        options = dict(intercept=True, regularizer=R.ElasticNet(10.0))
        model = jk.fit(K.Linear(), x, y, L.Softmax(), 0.5, **options)
        assert_allclose(jax.nn.softmax(model(x))[0], y.mean(0), atol=1e-6)


def test_a_nearly_sparse_penalty_at_a_tiny_lam():
    for seed in range(12):
        x, y, _ = classes(seed, 10, 2)
        labels, p, lam = np.where(np.arange(60) % 3, 2 * y[:, 0] - 1, 1), 1.3, 1e-7
        model = jk.fit(K.Linear(), x, labels, L.Logistic(), lam, regularizer=R.Lp(p))
        w = np.asarray(model.solution.primal)
        pull = x.T @ (labels / (1 + np.exp(labels * (x @ w)))) / 60
        assert_allclose(pull, lam * np.sign(w) * abs(w) ** (p - 1), atol=1e-4)


@pytest.mark.parametrize("loss", [L.Sparsemax(), L.MulticlassHinge()], ids=repr)
@pytest.mark.parametrize("weighted", [False, True])
def test_classes_that_are_nearly_separable(loss, weighted):
    for seed in range(6):
        x, y, weights = classes(seed, 5, 5)
        options = dict(weights=weights**weighted, intercept=True)
        solution = jk.fit(K.Polynomial(3), x, y, loss, 1e-6, **options).solution
        assert solution.gap < 1e-7 * solution.objective


def test_uneven_weights_cost_an_interior_point_few_steps():
    def steps(seed, power):
        x, y, weights = classes(seed, 2, 5)
        options = dict(weights=weights**power, solver=jk.solvers.InteriorPoint())
        return jk.fit(K.Polynomial(3), x, y, L.MulticlassHinge(), 1e-5, **options).solution.steps

    even, uneven = (sum(steps(seed, power) for seed in range(6)) for power in (0, 1))
    assert uneven < 1.5 * even


def test_a_nystrom_hinge_has_its_derivative_in_float32():
    @jax.jit
    @jax.grad
    def slope(lam, x, y):
        options = dict(gram="nystrom", centres=x[:12], intercept=True)
        return jnp.mean(jk.fit(K.Laplace(3.0), x, y, L.Hinge(), lam, **options)(x + 0.1) ** 2)

    for seed in range(8):
        x, y, _ = classes(seed, 1, 2)
        arguments = np.float32(1e-3), np.float32(x / 5), np.float32(2 * y[:, 0] - 1)
        expected = slope(*map(np.float64, arguments))
        with jax.enable_x64(False):
            assert_allclose(slope(*arguments), expected, rtol=0.05, atol=1)


def test_a_cholesky_factor_exists_whatever_rounding_did_to_the_matrix():
    solve = Cholesky.of(jnp.array([[1e6, 3e6], [3e6, 1e6]], jnp.float32))
    assert np.linalg.eigvalsh(np.asarray(solve(jnp.eye(2, dtype=jnp.float32)), float))[0] > 0


def test_coordinate_ascent_finds_an_intercept_that_few_rows_hold():
    loss = L.Huber(0.01)
    for seed in range(6):
        x = classes(seed, 2, 2)[0]
        found, expected = (
            jk.solve(x @ x.T, np.exp(x[:, 0]), loss, 1.0, intercept=True, solver=solver)
            for solver in (jk.solvers.BlockCoordinate(), None)
        )
        assert found.objective == pytest.approx(float(expected.objective), rel=1e-9)


def test_an_interior_point_interpolates_with_tiny_duals():
    for seed in range(6):
        x, _, weights = classes(seed, 60, 2)
        gram, y, solver = (1 + x @ x.T) ** 2, x[:, 0], jk.solvers.InteriorPoint()
        found = jk.solve(gram, y, L.Absolute(), 1e-8, weights=weights, solver=solver)
        assert_allclose(found.coef, np.linalg.solve(gram, y), atol=1e-9)
