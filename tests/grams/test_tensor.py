import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

import jaxkern as jk
from tests.reference import primal, problem

K, L = jk.kernels, jk.losses
X, _, Y = problem(7, d=3)
X = X / 3
NEW = X[:3] * 0.9 + 0.1


def features(x, q, coefficients):
    """The monomials of each degree, scaled as in the paper."""
    columns = []
    for degree, c in coefficients.items():
        for powers in itertools.product(range(degree + 1), repeat=x.shape[1]):
            if sum(powers) == degree:
                count = math.factorial(degree) / math.prod(map(math.factorial, powers))
                columns.append((c * count) ** (1 / q) * np.prod(x**powers, 1))
    return np.stack(columns, 1)


@pytest.mark.parametrize(
    ("kernel", "route", "coefficients"),
    [
        (K.LinearTensor(), "tensor", {1: 1}),
        (K.PolynomialTensor(2), "matrix", {2: 1}),
        (K.PolynomialTensor(2), "features", {2: 1}),
        (K.PolynomialTensor(3, q=6), "tensor", {3: 1}),
        (K.PowerSeriesTensor([1, 0, 2], q=6), None, {0: 1, 2: 2}),
        (K.ExponentialTensor(), None, {k: 1 / math.factorial(k) for k in range(9)}),
    ],
    ids=str,
)
def test_against_explicit_features(kernel, route, coefficients):
    q, gram = kernel.q, jk.grams.Tensor(kernel, X, route)
    phi, p = features(X, q, coefficients), q / (q - 1)
    solution = jk.solve(gram, Y, L.Square(), 0.01)
    value, _ = primal(
        phi, Y, L.Square(), 0.01, penalty=lambda w: cp.sum(cp.power(cp.abs(w), p)) / p
    )
    assert solution.objective == pytest.approx(value, rel=1e-7)
    weights = (phi.T @ solution.coef) ** (q - 1)
    np.testing.assert_allclose(
        solution.predict(gram.cross(NEW)), features(NEW, q, coefficients) @ weights, atol=1e-7
    )


def test_order_two_is_ridge():
    gram = np.exp(X @ X.T)
    expected = np.exp(NEW @ X.T) @ np.linalg.solve(gram + 0.07 * np.eye(7), Y)
    np.testing.assert_allclose(
        jk.fit(K.ExponentialTensor(q=2), X, Y, L.Square(), 0.01)(NEW), expected
    )


def test_routes_and_storage():
    x = np.zeros((90, 650))
    assert jk.grams.Tensor(K.PolynomialTensor(2), x).route == "matrix"
    assert jk.grams.Tensor(K.LinearTensor(), x).route == "features"
    assert jk.grams.Tensor(K.ExponentialTensor(), X)._values.shape == (28, 28)


def test_ranking_finds_the_monomials_in_float32(float32):
    x = np.random.default_rng(0).normal(size=(60, 70))
    y = 3 * x[:, 1] * x[:, 4] - 2 * x[:, 2] ** 2
    model = jk.fit(K.PolynomialTensor(2), x, y, L.Square(), 1e-3)
    ranking = dict(jk.rank_features(model, 2))
    assert ranking["x1*x4"] > 0 > ranking["x2^2"]
    assert ranking["x2^2"] == pytest.approx(
        float(model.solution.coef @ x[:, 2] ** 2) ** 3, rel=1e-4
    )
    np.testing.assert_allclose(model(x), model.solution.fitted, atol=1e-3)


def test_refusals():
    with pytest.raises(MemoryError, match="GB.*Features"):
        jk.grams.Tensor(K.ExponentialTensor(), np.zeros((3000, 2)))
    with pytest.raises(jk.SolveError, match="overflows.*Scale `x`"):
        jk.fit(K.ExponentialTensor(q=2), 100 * X, Y, L.Square(), 0.01)


@pytest.mark.parametrize("solver", [None, jk.solvers.DualGradient()], ids=repr)
def test_large_exponents_in_float32(solver, float32):
    phi, _, y = problem(d=40)
    solution = jk.solve(
        jk.grams.Features(phi),
        100 * y,
        L.Square(),
        1e-2,
        regularizer=jk.regularizers.Lp(1.05),
        solver=solver,
    )
    value, _ = primal(
        phi, 100 * y, L.Square(), 1e-2, penalty=lambda w: cp.sum(cp.power(cp.abs(w), 1.05)) / 1.05
    )
    assert solution.objective == pytest.approx(value, rel=1e-3)


@pytest.mark.sweeps
@pytest.mark.parametrize("route", ["tensor", "features", "matrix"])
def test_a_polynomial_with_its_lower_degrees(route):
    x = np.random.default_rng(0).normal(size=(14, 3))
    y, kernel = 3 * x[:, 1] + x[:, 0] * x[:, 2], jk.kernels.PolynomialTensor(2, offset=2.0)
    series = jk.fit(jk.kernels.PowerSeriesTensor([4, 4, 1]), x, y, jk.losses.Square(), 0.01)
    gram = jk.grams.Tensor(kernel, x, route)
    found = jk.solve(gram, y, jk.losses.Square(), 0.01).predict(gram.cross(x + 1))
    np.testing.assert_allclose(found, series(x + 1), rtol=1e-5)
    ranked = jk.rank_features(jk.fit(kernel, x, y, jk.losses.Square(), 0.01), 2)
    assert [name for name, _ in ranked] == ["x1", "x0*x2"]
