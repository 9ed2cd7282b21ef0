import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern.kernels import _storage
from jaxkern.kernels._base import resolved_storage
from jaxkern.sklearn import KernelClassifier, KernelRegressor
from tests.reference import problem

K, SQUARE = jk.kernels, jk.losses.Square()
X, _, Y = problem(200)
CURVES = K.Separable(K.Laplace(), K.Laplace(), [0, 1])


@pytest.mark.parametrize(
    ("kernel", "shape", "gram", "centres", "expected"),
    [
        (K.Gaussian(), (10_000, 9), "auto", None, ("dense", None)),
        (K.Gaussian(), (30_000, 9), "auto", None, ("matrix_free", None)),
        (K.Gaussian(), (30_000, 90), "auto", None, ("dense", None)),
        (K.Gaussian(), (90_000, 9), "auto", None, ("nystrom", 1200)),
        (K.Gaussian(), (10**6, 9), "auto", None, ("nystrom", 2000)),
        (K.Gaussian(), (10, 9), "nystrom", None, ("nystrom", 10)),
        (K.Gaussian(), (100, 9), "auto", 7, ("nystrom", 7)),
        (K.Gaussian(), (90_000, 9), "dense", None, ("dense", None)),
        (K.Linear(), (90_000, 9), "auto", None, ("dense", None)),
        (K.LinearTensor(), (90_000, 9), "auto", None, ("dense", None)),
        (CURVES, (30_000, 9), "auto", None, ("matrix_free", None)),
    ],
)
def test_sizes_choose_themselves(kernel, shape, gram, centres, expected, monkeypatch):
    monkeypatch.setattr(_storage, "capacity", lambda devices: 16e9)
    x = np.broadcast_to(np.float32(0), shape)
    assert resolved_storage(kernel, x, gram, centres) == expected


@pytest.mark.sweeps
def test_fit_and_search_take_auto_under_jit(monkeypatch):
    monkeypatch.setattr(_storage, "EXACT_ROWS", 100)
    model = jax.jit(lambda x: jk.fit(K.Gaussian(2.0), x, Y, SQUARE, 0.01, gram="auto"))(X)
    assert model.x.shape == (57, 2)
    assert_allclose(model(X), jk.fit(K.Gaussian(2.0), X, Y, SQUARE, 0.01)(X), atol=1e-3)
    assert jk.search(K.Gaussian(), X, Y, SQUARE, 0.01, gram="auto").model.x.shape == (57, 2)


@pytest.mark.sweeps
@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [("capacity", lambda _: 1e5, "matrix_free"), ("EXACT_ROWS", 100, "nystrom")],
)
def test_an_estimator_says_what_it_chose(name, value, expected, monkeypatch):
    estimators = KernelRegressor(lam=1e-3), KernelClassifier(lam=1e-3)
    targets = Y, Y > 0.5
    dense = [each.fit(X, y).score(X, y) for each, y in zip(estimators, targets, strict=True)]
    assert estimators[0].gram_ == "dense"
    monkeypatch.setattr(_storage, name, value)
    for each, y, score in zip(estimators, targets, dense, strict=True):
        assert each.fit(X, y).gram_ == expected and each.score(X, y) > score - 0.05
