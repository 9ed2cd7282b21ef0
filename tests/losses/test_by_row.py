"""Parameters that have a value for each row, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

L = jk.losses
pytestmark = pytest.mark.sweeps
X, GRAM, Y = problem(24, m=2)
VALUES = np.random.default_rng(5).uniform(0.1, 0.9, 24)
ROOT = np.linalg.cholesky(GRAM + 1e-12 * np.eye(24))


def scaled(y, prediction, factor):
    return factor * (y - prediction) ** 2


def tilted(y, prediction, tau):
    return jnp.maximum(tau * (y - prediction), (tau - 1) * (y - prediction))


def of_rows(y, prediction, factor):
    return factor * jnp.sum((y - prediction) ** 2)


CASES = {
    "Huber": (lambda v: L.Huber(v, 1), lambda r, v: cp.sum(cp.huber(r, v)) / 2),
    "Huber of rows": (L.Huber, lambda r, v: cp.huber(cp.norm(r), v) / 2),
    "tube": (L.EpsilonInsensitive, lambda r, v: cp.sum(cp.pos(cp.abs(r) - v))),
    "expectile": (
        L.Expectile,
        lambda r, v: v * cp.sum_squares(cp.pos(r)) + (1 - v) * cp.sum_squares(cp.neg(r)),
    ),
    "formula": (lambda v: L.FromFunction(scaled, v), lambda r, v: v * cp.sum_squares(r)),
    "formula of rows": (lambda v: L.FromFunction(of_rows, v), lambda r, v: v * cp.sum_squares(r)),
    "kinked formula": (
        lambda v: L.FromFunction(tilted, v),
        lambda r, v: cp.sum(cp.maximum(v * r, (v - 1) * r)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_objective_is_cvxpys(name):
    make, term = CASES[name]
    y = Y[:, :1] if name in ("tube", "kinked formula") else Y
    w, b = cp.Variable(y.shape), cp.Variable(y.shape[1])
    risk = sum(term(y[i] - ROOT[i] @ w - b, VALUES[i]) for i in range(24)) / 24
    expected = cp.Problem(cp.Minimize(risk + 0.005 * cp.sum_squares(w))).solve(cp.CLARABEL)
    found = jk.solve(GRAM, y, make(L.ByRow(VALUES)), 0.01, intercept=True)
    assert found.objective == pytest.approx(expected, rel=1e-6)


def test_the_derivative_in_the_values():
    def error(values):
        return jnp.sum(jk.solve(GRAM, Y[:, 0], L.Huber(L.ByRow(values)), 0.01).fitted ** 2)

    expected = (error(1.00001 * VALUES) - error(0.99999 * VALUES)) / 2e-5
    assert jax.grad(error)(VALUES) @ VALUES == pytest.approx(float(expected), rel=1e-5)


def test_a_fold_scores_its_own_rows_and_a_dropped_row_needs_no_value():
    held = np.arange(24) < 8
    given = GRAM, Y[:, 0]
    options = dict(folds=held - 1, metric="loss")
    found = jk.cross_validate(*given, L.Pinball(L.ByRow(VALUES)), [0.01], **options)
    loss = L.Pinball(L.ByRow(np.where(held, np.nan, VALUES)))
    fitted = jk.solve(*given, loss, 0.01, mask=~held).fitted
    assert_allclose(found.score, tilted(Y[:, 0], fitted, VALUES)[held].mean(), rtol=1e-6)
    with pytest.raises(jk.SolveError, match="parameter of `loss`"):
        jk.solve(*given, loss, 0.01)
    with pytest.raises(ValueError, match="each of the 24 rows"):
        jk.solve(*given, L.Pinball(L.ByRow(VALUES[1:])), 0.01)
