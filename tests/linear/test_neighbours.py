"""The preconditioner from nearest neighbours: against NumPy, and in fits against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._linear.curvature import Diagonal
from jaxkern._linear.woodbury import woodbury
from jaxkern._solve import choose
from tests.solvers._problems import problem_of

KERNEL = jk.kernels.Laplace()


def preconditioned(n, neighbours):
    """The approximation of (I + GH)⁻¹, the matrix I + GH, and H, which is zero on some rows."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    x[-1] = x[0]
    h = 10 ** rng.uniform(1, 3, n) * (rng.random(n) < 0.7)
    problem = problem_of(jk.grams.MatrixFree(KERNEL, x), x[:, 0], jk.losses.Huber(0.1))
    factor = woodbury(problem.quadratic, problem.target, True, 8, 2, 0, neighbours)

    @jax.jit
    def columns(factor):
        inverse = factor.inverse(problem.quadratic, Diagonal(jnp.asarray(h[:, None])))
        return jax.vmap(inverse)(jnp.eye(n)[..., None])[..., 0].T

    return np.asarray(columns(factor)), np.eye(n) + np.asarray(KERNEL(x)) * h, h


def test_all_earlier_rows_give_the_inverse():
    inverse, matrix, _ = preconditioned(20, 19)
    assert_allclose(inverse @ matrix, np.eye(20), atol=1e-6)


def test_a_few_rows_give_a_symmetric_preconditioner_and_a_far_better_one():
    conditions = []
    for neighbours in 0, 10:
        inverse, matrix, h = preconditioned(300, neighbours)
        assert_allclose(h[:, None] * inverse, inverse.T * h, atol=1e-9)
        values = np.linalg.eigvals(inverse @ matrix).real
        assert values.min() > 0
        conditions.append(values.max() / values.min())
    assert conditions[1] < conditions[0] / 10


@pytest.fixture
def on_few_rows(monkeypatch):
    monkeypatch.setattr(choose, "_NEIGHBOUR_ROWS", 0)
    yield
    jax.clear_caches()


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [jk.losses.Square(), jk.losses.Huber(0.2)], ids=repr)
def test_fits_and_gradients_over_a_grid_match_dense_ones(on_few_rows, loss):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(500, 2))
    x[:50] = x[50:100]
    y = np.sin(2 * x[:, 0]) + 0.3 * rng.normal(size=500)
    weights = rng.uniform(0.5, 2, 500) * (rng.random(500) < 0.9)
    grid = np.array([[0.5, 1e-3], [2, 1e-4]])

    def results(**options):
        def error(value):
            given = jk.kernels.Laplace(value[0]), x, y, loss, value[1]
            model = jk.fit(*given, weights=weights, intercept=True, **options)
            return jnp.mean((model(x + 0.1) - y) ** 2)

        return jax.jit(jax.vmap(jax.value_and_grad(error)))(grid)

    found = results(gram="matrix_free", solver=jk.solvers.Newton(rank=32))
    for ours, expected in zip(found, results(), strict=True):
        assert_allclose(ours, expected, rtol=1e-5)
