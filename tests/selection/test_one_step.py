"""Approximate leave-one-out for losses with kinks, against refits."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._selection import one_step
from tests.reference import central, labels, problem

K, L = jk.kernels, jk.losses
pytestmark = pytest.mark.sweeps
OPTIONS = dict(metric="loss", intercept=True)


@pytest.mark.parametrize("loss", [L.EpsilonInsensitive(0.1), L.Hinge(), L.Pinball(0.7)], ids=repr)
def test_it_finds_most_of_what_training_hides(loss):
    _, gram, y = problem(120, d=3)
    y, lams = labels(loss, y), np.array([0.01, 0.001])
    found = jk.leave_one_out(gram, y, loss, lams, **OPTIONS).score
    exact = jk.cross_validate(gram, y, loss, lams, folds=120, **OPTIONS).score
    fits = jk.path(gram, y, loss, lams, intercept=True)
    trained = fits.objective - lams * np.sum((fits.coef @ gram) * fits.coef, 1) / 2
    assert np.all(abs(found - exact) < 0.3 * (exact - trained))


def test_its_gradient_lets_tune_descend():
    _, gram, y = problem(40)
    loss = L.Pinball(0.7)

    def score(log_lam):
        return jk.leave_one_out(gram, y, loss, jax.numpy.exp(log_lam), **OPTIONS).score

    assert jax.grad(score)(-3.0) == pytest.approx(float(central(score, -3.0)), rel=1e-4)
    start = float(np.exp(-3))
    tuned = jk.tune(
        lambda lam: (gram, loss, lam), start, y, folds="leave_one_out", steps=8, **OPTIONS
    )
    assert tuned.score == pytest.approx(float(score(np.log(tuned.params))), rel=1e-6)
    assert tuned.score < score(-3.0)


def test_cutting_the_system_to_the_rows_near_a_kink_changes_nothing(monkeypatch):
    _, gram, y = problem(60)
    given = gram, labels(L.Hinge(), y), L.Hinge(), [1, 0.01, 1e-4]
    expected = jk.leave_one_out(*given, **OPTIONS).predictions
    monkeypatch.setattr(one_step, "_MANY_ROWS", 0)
    jax.clear_caches()
    assert_allclose(jk.leave_one_out(*given, **OPTIONS).predictions, expected, atol=1e-7)


def test_a_loss_with_kinks_that_couples_the_classes():
    loss = L.MulticlassHinge()
    _, gram, y = problem(60, 3)
    y = labels(loss, y)
    found = jk.leave_one_out(gram, y, loss, 0.01, **OPTIONS).score
    exact = jk.cross_validate(gram, y, loss, 0.01, folds=60, **OPTIONS).score
    fit = jk.solve(gram, y, loss, 0.01, intercept=True)
    trained = fit.objective - 0.01 * np.sum(fit.coef * (gram @ fit.coef)) / 2
    assert abs(found - exact) < 0.3 * (exact - trained)


@pytest.mark.parametrize(
    ("rows", "loss", "lam"),
    [
        (50, L.EpsilonInsensitive(0.1), 1e-6),
        (70, L.Huber(0.1), 1e-6),
        (60, L.Logistic(), 1e-9),
        (80, L.Hinge(), 1e-9),
        (55, L.Poisson(), 1e-9),
    ],
)
def test_a_step_that_is_far_off_is_refitted_or_fails(rows, loss, lam, monkeypatch):
    rng = np.random.default_rng(rows)
    x = rng.uniform(-2, 2, (rows, 2))
    y = np.sin(2 * x[:, 0]) + 0.6 * rng.normal(size=rows)
    y = rng.poisson(np.exp(y)) if isinstance(loss, L.Poisson) else labels(loss, y)
    given = K.Gaussian(1.0 if lam > 1e-9 else 3.0)(x), y, loss, [0.01, lam]
    exact = jk.cross_validate(*given, folds=rows, **OPTIONS).score
    found = jk.leave_one_out(*given, **OPTIONS).score
    traced = jax.jit(lambda gram: jk.leave_one_out(gram, *given[1:], **OPTIONS))(given[0]).score
    assert np.all(abs(np.log(found / exact)) < np.log(1.3))
    is_refitted = np.isclose(found[1], exact[1], rtol=1e-5)
    assert is_refitted == (rows > 55)  # The first and last steps are within 8% and 15%.
    assert_allclose(traced, [found[0], np.inf if is_refitted else found[1]], rtol=1e-6)


def test_separable_classes_score_alike_at_every_small_lam():
    x, gram, _ = problem(40)
    found = jk.leave_one_out(gram, np.sign(x[:, 0]), L.Hinge(), [1e-5, 1e-8], **OPTIONS).score
    assert found[0] == pytest.approx(float(found[1]), rel=1e-3)


WRITTEN = L.FromFunction(lambda y, p: jax.numpy.exp(p) - y * p - y + jax.scipy.special.xlogy(y, y))


@pytest.mark.parametrize("loss", [L.Poisson(), WRITTEN], ids=["built in", "written"])
@pytest.mark.parametrize(("seed", "features", "scale"), [(0, 2, 1.0), (6, 1, 1.0), (101, 2, 3.0)])
def test_a_step_far_up_an_exponential_does_not_pass(seed, features, scale, loss):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(80, features))
    rng.normal(size=80)
    y = rng.poisson(np.exp(np.sin(1.5 * x[:, 0]) + 0.5 * x[:, -1]))
    given = K.Gaussian(scale)(x), y, loss, [1e-3, 1e-8, 1e-9, 1e-10]
    options = dict(intercept=True, metric="loss")
    exact = jk.cross_validate(*given, folds=80, **options).score
    found = jax.jit(lambda gram: jk.leave_one_out(gram, *given[1:], **options))(given[0]).score
    passed = np.isfinite(found)
    assert passed[0]
    assert np.all(abs(np.log(found / exact))[passed] < np.log(1.3))
