import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

K, SQUARE = jk.kernels, jk.losses.Square()
X, _, Y = problem(8, m=4)
THETA = np.linspace(0, 1, 4)
IDS, TIMES = np.repeat(np.arange(8), 4), np.tile(THETA, 8)
KERNEL = K.Longitudinal(K.Gaussian(), K.Laplace(0.5), 3.0)


def fit(x=X, ids=IDS, times=TIMES, lam=0.01):
    return jk.fit_curves(KERNEL, x, ids, times, Y.ravel(), SQUARE, lam, intercept=False)


@pytest.mark.sweeps
def test_a_full_table_is_the_fit_on_a_grid(tmp_path):
    separable = K.Separable(K.Gaussian() + 3, K.Laplace(0.5), THETA)
    expected = jk.fit(separable, X, Y, SQUARE, 0.01)(X + 1, [0.1, 0.7])
    names = np.array(list("hgfedcba"))
    jk.save(tmp_path / "a", fit(pd.DataFrame(X, names), names[IDS]))
    model = jk.load(tmp_path / "a")
    assert_allclose(model(X + 1, [0.1, 0.7]), expected, atol=1e-9)
    assert_allclose(model(np.c_[X + 1, np.full(8, 0.7)]), expected[:, 1], atol=1e-9)
    lanes = jax.jit(jax.vmap(lambda lam: fit(lam=lam)(X + 1, [0.1, 0.7])))(np.array([0.01, 1]))
    assert_allclose(lanes[0], expected, atol=1e-9)


def test_one_point_a_curve_finds_the_mean_curve():
    rng = np.random.default_rng(0)
    x, times = rng.normal(size=(60, 1)), rng.uniform(size=60)
    y = 50 + np.sin(5 * times) + 0.05 * rng.normal(size=60)
    kernel = K.Longitudinal(K.Gaussian(3.0), K.Gaussian(0.3))
    model = jk.fit_curves(kernel, x, np.arange(60), times, y, SQUARE, 1e-3)
    assert_allclose(model([0.0], [0.2, 0.8])[0], 50 + np.sin([1, 4]), atol=0.1)


def test_bad_input_is_named():
    for change, words in [
        (dict(ids=IDS + 1), "`ids`"),
        (dict(x=pd.DataFrame(X, np.arange(1, 9))), "`ids`"),
        (dict(times=TIMES[1:]), "`times`"),
        (dict(times=TIMES * np.nan), "`times`"),
    ]:
        with pytest.raises((ValueError, jk.SolveError), match=words):
            fit(**change)
    with pytest.raises(ValueError, match="`theta`"):
        fit()(X)


def table(n=40):
    rng = np.random.default_rng(6)
    return rng.normal(size=5), np.arange(n) % 5, rng.random((n, 2))


def fit_table(x, ids, times, y, lam=1e-3, **options):
    kernel = jk.kernels.Longitudinal(jk.kernels.Gaussian(2.0), jk.kernels.Gaussian())
    return jk.fit_curves(kernel, x, ids, times, y, jk.losses.Square(), lam, **options)


def test_surfaces():
    x, ids, places = table()
    model = fit_table(x, ids, places, x[ids] + places @ [1, -1], 1e-7)
    np.testing.assert_allclose(model(x[:1], [[0.8, 0.2]]), [[x[0] + 0.6]], atol=0.05)


def test_ids_are_labels_of_a_series():
    x, ids, places = table()
    y, times = x[ids] + places[:, 0], places[:, 0]
    found, expected = (fit_table(a, ids, times, y)(x, times) for a in (pd.Series(x)[::-1], x))
    np.testing.assert_allclose(found, expected)


def test_a_weight_of_zero_drops_an_observation():
    x, ids, places = table()
    y, times, keep = x[ids] * np.sin(6 * places[:, 0]), places[:, 0], places[:, 1] > 0.4
    expected = fit_table(x, ids[keep], times[keep], y[keep])(x, times)
    found = fit_table(x, ids, times, y, weights=1.0 * keep)(x, times)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.sweeps
def test_a_search_holds_out_whole_curves():
    best = jk.search_curves(KERNEL, X, IDS, TIMES, Y.ravel(), SQUARE, [0.1, 0.01], folds=2)
    errors = []
    for held in np.arange(8) % 2 == 0, np.arange(8) % 2 == 1:
        rows = ~held[IDS]
        model = jk.fit_curves(KERNEL, X, IDS[rows], TIMES[rows], Y.ravel()[rows], SQUARE, 0.01)
        errors.append(np.mean((model(X[held], theta=THETA) - Y[held]) ** 2))
    assert_allclose(best.validation.scores[1], errors)
