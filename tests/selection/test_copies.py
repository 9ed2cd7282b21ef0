"""Copies of a row must not validate each other, and no fold may outvote the rest."""

import numpy as np
import pytest

import jaxkern as jk

K, L = jk.kernels, jk.losses
_rng = np.random.default_rng(12)
X = _rng.normal(size=(20, 2))
Y = np.sin(X[:, 0]) + 0.1 * _rng.normal(size=20)
THRICE = np.arange(60) % 20
NARROW = K.Gaussian(1e-3)  # It predicts a row from its copy, and zero for any other.


@pytest.mark.sweeps
def test_default_folds_keep_copies_together():
    x, y, unseen = X[THRICE], Y[THRICE], pytest.approx(np.mean(Y**2))
    assert jk.cross_validate(NARROW(x), y, L.Square(), 1e-6).score == unseen
    found = jk.search(NARROW, x, y, L.Square(), [1e-6], intercept=False, metric=lambda y, p: p**2)
    assert found.validation.best_score < 1e-12
    assert jk.tune(lambda lam: (NARROW(x), L.Square(), lam), 1e-6, y, steps=1).score == unseen
    assert np.all(jk.flows.select(NARROW, x, y, lengthscales=[1e-3], folds=None).best_steps == 0)


def test_folds_that_are_given_stay_as_they_are():
    assert jk.cross_validate(NARROW(X[THRICE]), Y[THRICE], L.Square(), 1e-6, folds=5).score < 1e-6


def test_equal_targets_alone_make_no_copies():
    gram, y = K.Gaussian()(X), np.sign(Y)
    default, five = (jk.cross_validate(gram, y, L.Square(), 0.1, folds=k) for k in (None, 5))
    np.testing.assert_array_equal(default.scores, five.scores)


def test_one_small_group_does_not_choose():
    x = np.r_[np.linspace(-2, 2, 100), 1.5]
    y, folds = np.r_[np.sin(x[:-1]), -1], np.r_[np.arange(100) % 2, 2]
    result = jk.cross_validate(K.Gaussian()(x), y, L.Square(), [1e-3, 10.0], folds=folds)
    assert result.best_lam == 1e-3
