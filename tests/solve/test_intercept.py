"""Intercepts that the optimum does not determine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._solve.intercept import _of_interval
from tests.reference import labels, problem
from tests.solvers._problems import problem_of

K, L, S = jk.kernels, jk.losses, jk.solvers
X, GRAM, Y = problem()


def slope(f, at):
    return (f(at + 1e-6) - f(at - 1e-6)) / 2e-6


@pytest.mark.parametrize("solver", [None, S.InteriorPoint(), S.DouglasRachford()], ids=repr)
def test_a_flat_fit_gives_the_median(solver):
    found = jk.solve(GRAM, Y, L.Absolute(), 1e3, intercept=True, solver=solver)
    assert found.intercept == pytest.approx(np.median(Y - GRAM @ found.coef), abs=1e-12)


@pytest.mark.parametrize("make", [L.EpsilonInsensitive, L.SquaredEpsilonInsensitive])
def test_a_wide_tube_gives_the_midrange_and_its_derivative(make):
    def intercept(y):
        return jk.solve(GRAM, y, make(9.0), 0.1, intercept=True).intercept

    value, gradient = jax.value_and_grad(intercept)(Y)
    assert value == pytest.approx((Y.min() + Y.max()) / 2)
    assert_allclose(gradient, np.isin(Y, [Y.min(), Y.max()]) / 2, atol=1e-12)


def test_a_wide_tube_of_rows_gives_the_mean_and_its_gradient():
    def fitted(y):
        return jk.solve(GRAM, y, L.SquaredEpsilonInsensitive(9.0), 0.1, intercept=True).fitted[0, 1]

    value, gradient = jax.value_and_grad(fitted)(X)
    assert value == pytest.approx(X[:, 1].mean())
    assert_allclose(gradient, np.ones_like(X) * [0, 1 / len(X)], atol=1e-12)


def test_the_middle_moves_with_lam():
    def intercept(lam):
        return jk.solve(GRAM, labels(L.Hinge(), Y), L.Hinge(), lam, intercept=True).intercept

    assert abs(slope(intercept, 2.0)) > 1e-4
    assert jax.grad(intercept)(2.0) == pytest.approx(float(slope(intercept, 2.0)), rel=1e-5)


@pytest.mark.sweeps
def test_several_classes():
    _, gram, y = problem(12, 3)
    y = labels(L.MulticlassHinge(), y)

    def intercept(lam, solver=None):
        return jk.solve(gram, y, L.MulticlassHinge(), lam, intercept=True, solver=solver).intercept

    assert_allclose(intercept(2.0), intercept(2.0, S.InteriorPoint()), atol=1e-9)
    assert_allclose(jax.jacrev(intercept)(2.0), slope(intercept, 2.0), atol=1e-7)


def test_an_empty_class_does_not_move_the_middle():
    _, gram, y = problem(12, 3)
    y = labels(L.MulticlassHinge(), y)
    three, four = (
        jk.solve(gram, each, L.MulticlassHinge(), 2.0, intercept=True).intercept[:3]
        for each in (y, np.pad(y, ((0, 0), (0, 1))))
    )
    assert_allclose(four - four.mean(), three, atol=1e-9)


@pytest.mark.sweeps
def test_a_class_with_no_rows():
    x, _, y = problem(30, 3)
    four, three = (
        jk.solve(x @ x.T, np.eye(k)[y.argmax(1)], L.Softmax(), 0.1, intercept=True) for k in (4, 3)
    )
    assert_allclose(jax.nn.softmax(four.fitted)[:, :3], jax.nn.softmax(three.fitted), atol=1e-7)


@pytest.mark.parametrize("output", [K.Gaussian(0.3), K.Laplace(0.3)], ids=repr)
def test_grid_points_that_no_curve_has(output):
    theta = np.array([0, 0.1, 0.15, 0.3, 0.5, 0.55, 0.9, 1])
    seen = np.array([0, 1, 1, 0, 0, 1, 1, 0], bool)
    y = 100 + np.sin(4 * theta) + jnp.outer(X[:, 0], theta)
    options = dict(mask=np.tile(seen, (len(X), 1)), intercept=True)
    model = jk.fit(K.Separable(K.Gaussian(), output, theta), X, y, L.Square(), 1e-3, **options)
    found = np.asarray(model.solution.intercept)
    assert_allclose(found, np.interp(theta, theta[seen], found[seen]), atol=1e-9)
    assert_allclose(model(X), model.solution.fitted, atol=1e-9)


def test_an_empty_interval_leaves_the_intercept_alone():
    """The slopes cancel, but no one intercept gives both rows theirs."""
    given = problem_of(np.eye(2), np.array([1.0, -1.0]), L.Absolute(), intercept=True)
    slopes, low, high = (jnp.array(x)[:, None] for x in ([1.0, -1], [0, -np.inf], [np.inf, 0]))
    assert _of_interval(given, slopes, jnp.array([0.3]), slopes, low, high) == 0
    assert _of_interval(given, -slopes, jnp.array([0.3]), slopes, low, high) == 0.3


@pytest.mark.parametrize("loss", [L.Logistic(), L.Hinge()], ids=repr)
def test_block_coordinate_descent_on_one_class(loss):
    found = jk.solve(GRAM, np.ones(len(Y)), loss, 0.1, intercept=True, solver=S.BlockCoordinate())
    assert found.objective < 1e-12 and np.all(found.fitted >= 1 - 1e-9)
