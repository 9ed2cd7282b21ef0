"""Problems with more rows than one working set, beside libsvm."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.svm import SVR

import jaxkern as jk
from jaxkern.solvers._pairs import _nearly_largest
from tests.reference import problem

N = 800
X, GRAM, Y = problem(N)
KERNEL, TUBE = jk.kernels.Gaussian(), jk.losses.EpsilonInsensitive(0.1)


def fit(c, x=X, y=Y, **options):
    return jk.fit(KERNEL, x, y, TUBE, 1 / (c * N), intercept=True, **options)


def libsvm(c):
    return SVR(kernel="precomputed", C=c, tol=1e-7).fit(GRAM, Y)


@pytest.mark.parametrize("gram", ["dense", "matrix_free"])
def test_the_same_support_and_fit(gram):
    peer, model = libsvm(1), fit(1, gram=gram, solver=jk.solvers.WorkingSet())
    assert_allclose(model(X), peer.predict(GRAM), atol=1e-4)
    np.testing.assert_array_equal(np.flatnonzero(model.solution.dual), np.sort(peer.support_))


@pytest.mark.sweeps
def test_float32_and_a_warm_start(float32):
    cold = fit(1)
    assert_allclose(cold(X), libsvm(1).predict(GRAM), atol=2e-3)
    assert fit(1, init=cold, tol=1e-4).solution.steps == 0


@pytest.mark.sweeps
def test_a_large_c_is_handed_over():
    alone = fit(1e5, solver=jk.solvers.WorkingSet(), max_steps=40, throw=False)
    model = fit(1e5, max_steps=40)
    assert alone.status == jk.Status.STEP_LIMIT
    assert model.solution.gap < 1e-7 * model.solution.objective


@pytest.mark.sweeps
def test_the_derivative_through_the_free_rows():
    def error(c):
        return ((fit(c).solution.fitted - Y) ** 2).mean()

    slope = (error(1 + 1e-5) - error(1 - 1e-5)) / 2e-5
    assert jax.grad(error)(1.0) == pytest.approx(float(slope), rel=1e-3)


def test_the_free_rows_end_a_solve_that_pairs_would_drag_out():
    model = fit(30, solver=jk.solvers.WorkingSet(), max_steps=12)
    assert_allclose(model(X), libsvm(30).predict(GRAM), atol=1e-3)


@pytest.mark.sweeps
@pytest.mark.parametrize("n, intercept", [(N, True), (90, False)])
def test_covariates_beside_the_primal_problem(n, intercept):
    z, y = np.random.default_rng(n).normal(size=(n, 3)) + X[:n, :1], Y[:n]
    values, vectors = np.linalg.eigh(GRAM[:n, :n])
    phi = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-11]
    w, b = cp.Variable(phi.shape[1]), cp.Variable(4)
    fitted = phi @ w + z @ b[:3] + intercept * b[3]
    risk = cp.sum(cp.pos(cp.abs(y - fitted) - 0.1))
    objective = cp.Problem(cp.Minimize(risk + cp.sum_squares(w) / 2)).solve(cp.CLARABEL) / n
    options = dict(intercept=intercept, covariates=z, solver=jk.solvers.WorkingSet())
    found = jk.solve(GRAM[:n, :n], y, TUBE, 1 / n, **options)
    assert_allclose(found.objective, objective, rtol=1e-7)
    assert_allclose(found.covariate_coef, b.value[:3], atol=1e-4)


@pytest.mark.parametrize("size", [1, 5, 256, 257])
@pytest.mark.parametrize("shift", [-10, 0])
def test_the_chosen_score_is_the_largest_to_four_digits(size, shift):
    scores = np.random.default_rng(size).normal(size=size) + shift
    scores[1::3] = -np.inf
    assert scores[_nearly_largest(scores)] == pytest.approx(scores.max(), rel=1e-4)
