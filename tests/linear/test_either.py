"""The choice between factorising and iterating, which changes the speed and no result."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxkern as jk
from jaxkern._linear.either import mean_remainder
from jaxkern._linear.single import single_gram
from jaxkern._solve import choose
from jaxkern.grams._dense import Dense
from jaxkern.grams._operator import Quadratic
from tests.reference import gaussian, problem

N = 1750
X, GRAM, Y = problem(N, d=4)
SQUARE = jk.losses.Square()
FORMS = {1e-2: "conjugate gradients", 1e-9: "Cholesky factorisation"}


def closed_form(lam):
    """The fitted values, and the derivative of the first in the logarithm of `lam`."""
    inverse = np.linalg.inv(GRAM + N * lam * np.eye(N))
    return GRAM @ inverse @ Y, -N * lam * (GRAM @ inverse @ inverse @ Y)[0]


@pytest.mark.parametrize("lam", FORMS)
@pytest.mark.usefixtures("cpu")
def test_lam_chooses_the_form(lam):
    found = jk.solve(GRAM, Y, SQUARE, lam)
    assert found.method.endswith(FORMS[lam])
    assert_allclose(found.fitted, closed_form(lam)[0], atol=1e-6)


@pytest.mark.sweeps
@pytest.mark.usefixtures("cpu")
def test_each_lane_of_one_program_takes_its_own_form():
    def first(t, gram):
        found = jk.solve(gram, Y, SQUARE, jax.numpy.exp(t))
        return found.fitted[0], found

    lanes = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (0, None)))
    slopes, solutions = lanes(np.log(list(FORMS)), GRAM)
    for k, (lam, form) in enumerate(FORMS.items()):
        assert jax.tree.map(lambda x, k=k: x[k], solutions).method.endswith(form)
        assert_allclose(slopes[k], closed_form(lam)[1], rtol=1e-5)


def test_the_remainder_is_that_of_a_sample_of_centres():
    explained = GRAM[:, :100] @ np.linalg.solve(GRAM[:100, :100], GRAM[:100])
    expected = np.mean(np.diagonal(GRAM - explained))
    assert expected / 3 < mean_remainder(Quadratic(Dense(GRAM)), 100) < 3 * expected


def test_a_factor_shows_an_indefinite_gram_that_a_sample_misses():
    gram = GRAM.copy()
    gram[1, 2] = gram[2, 1] = 1.5
    assert "indefinite" in jk.solve(gram, Y, SQUARE, 1e-7, throw=False).message


@pytest.mark.sweeps
@pytest.mark.parametrize("origin", [0, 1e9])
def test_products_in_single_precision_leave_no_trace(monkeypatch, origin):
    """At the second origin float32 cannot tell the points apart."""
    monkeypatch.setattr(choose, "_COSTLY_ROWS", 0)
    x = X + origin
    gram = jk.grams.MatrixFree(jk.kernels.Gaussian(), x)
    assert (single_gram(gram).error > 1) == (origin > 0)
    exact = gaussian(x - origin, x - origin)
    expected = exact @ np.linalg.solve(exact + N * 1e-4 * np.eye(N), Y)
    assert_allclose(jk.solve(gram, Y, SQUARE, 1e-4).fitted, expected, atol=1e-6)


@pytest.mark.parametrize(("n", "classes", "seed"), [(150, 10, 0), (200, 6, 1)])
def test_overlapping_classes_at_a_tiny_lam_are_factorised_and_certified(n, classes, seed):
    """Some probabilities then lie within the certificate's step of zero."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    noisy = x[:, 0] + rng.normal(size=n)
    y = np.eye(classes)[np.digitize(noisy, np.quantile(noisy, np.arange(1, classes) / classes))]
    gram = jk.kernels.Gaussian(2.0).make_gram(x)
    found = jk.solve(gram, y, jk.losses.Softmax(), 1e-10, intercept=True)
    assert found.method.endswith(FORMS[1e-9]) and found.gap < 1e-11
    assert_allclose(n * 1e-10 * found.coef, y - softmax(found.fitted, 1), atol=1e-5)
