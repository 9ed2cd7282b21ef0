"""Kernels of curves: their Gram for solving, their channels and their uneven grids."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(m=6)
THETA = np.array([0.0, 0.2, 1.0])
KERNEL = K.Separable(K.Gaussian(), K.Laplace(0.5), THETA, jk.grams.trapezoid(THETA))


def test_make_gram_is_the_gram_that_fit_uses():
    fitted = jk.fit(KERNEL, X, Y[:, :3], L.Square(), 0.01).solution.fitted
    assert_allclose(jk.solve(KERNEL.make_gram(X), Y[:, :3], L.Square(), 0.01).fitted, fitted)
    with pytest.raises(TypeError, match="make_gram"):
        KERNEL(X)


@pytest.mark.sweeps
def test_tuning_moves_both_kernels_and_neither_the_grid_nor_its_measure():
    tuned = jk.tune(
        lambda k: (k.make_gram(X), L.Square(), 0.01), KERNEL, Y[:, :3], steps=3, folds=2
    )
    assert tuned.params.output_kernel.lengthscale != 0.5
    assert tuned.params.input_kernel.lengthscale != 1
    assert_allclose([tuned.params.theta, tuned.params.measure], [THETA, KERNEL.measure], rtol=0)


def test_tuning_names_a_parameter_that_has_no_effect():
    with pytest.warns(UserWarning, match=r"`params.output_kernel.lengthscale` cannot be tuned"):
        jk.tune(lambda k: (k.input_kernel(X), L.Square(), 0.01), KERNEL, Y[:, :3], steps=1, folds=2)


@pytest.mark.sweeps
def test_channels_under_the_square_loss_are_separate_fits():
    y, new = Y.reshape(14, 3, 2), np.array([0.1, 0.7])
    model = jk.fit(KERNEL, X, y, L.Square(), 0.01, intercept=True)
    each = [jk.fit(KERNEL, X, y[..., k], L.Square(), 0.01, intercept=True) for k in range(2)]
    assert_allclose(model(X, new), np.stack([m(X, new) for m in each], -1), atol=1e-9)
    assert model.solution.fitted.shape == y.shape


def test_an_integral_over_an_uneven_grid():
    curves, measure = Y.reshape(14, 3, 2), np.array([1.0, 5, 4])
    expected = sum(w / 10 * gaussian(curves[:, t], curves[:, t]) for t, w in enumerate(measure))
    assert_allclose(K.Integral(K.Gaussian(), measure)(curves), expected)
