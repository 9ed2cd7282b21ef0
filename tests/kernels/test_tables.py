"""Kernels on columns, labels and curves, against their formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import laplacian_kernel

import jaxkern as jk
from tests.reference import central, gaussian

K, L = jk.kernels, jk.losses
RNG = np.random.default_rng(0)
X, Z, SCALES = RNG.normal(size=(6, 5)), RNG.normal(size=(4, 5)), RNG.uniform(1, 3, 5)
MATRIX, TIMES = RNG.normal(size=(5, 2)), np.array([0, 1, 3, 4, 7.0])


def bend(x):
    slopes = np.diff(x) / np.diff(TIMES)
    return np.diff(slopes) / ((TIMES[2:] - TIMES[:-2]) / 2)


CASES = {
    "Manhattan": (K.Manhattan(SCALES), laplacian_kernel(X / SCALES, Z / SCALES, gamma=1)),
    "Additive": (
        K.Additive(K.Gaussian(SCALES), SCALES),
        sum(s * gaussian(X[:, j], Z[:, j], s) for j, s in enumerate(SCALES)),
    ),
    "OnColumns": (K.OnColumns(K.Gaussian(), [-1, 1]), gaussian(X[:, [4, 1]], Z[:, [4, 1]])),
    "Metric": (
        K.Metric(K.Laplace(), MATRIX),
        np.exp(-cdist(X, Z, "mahalanobis", VI=MATRIX @ MATRIX.T)),
    ),
    "OnCurves": (K.OnCurves(K.Linear(), 2, TIMES), bend(X) @ bend(Z).T),
}


@pytest.mark.parametrize(("kernel", "expected"), CASES.values(), ids=CASES)
def test_values_and_derivatives(kernel, expected):
    assert_allclose(kernel(X, Z), expected, atol=1e-12)

    def total(t):
        return jax.tree.map(lambda leaf: t * leaf, kernel)(t**3 * X).sum()

    assert_allclose(jax.jit(jax.grad(total))(1.0), central(total, 1.0), rtol=1e-6)


def test_a_fit_on_named_columns_of_text(tmp_path):
    frame = pd.DataFrame({"site": list("abcab") + [None], "dose": X[:, 0]})
    kernel = K.OnColumns(K.Linear(), "dose") + K.OnColumns(K.Categorical(2.0), "site")
    jk.save(tmp_path / "model.jk", jk.fit(kernel, frame, X[:, 1], L.Square(), 0.1))
    new = pd.DataFrame({"dose": Z[:, 0], "site": ["c", "new", "a", None]})

    def expected(a):
        differ = a.site.fillna("?").to_numpy()[:, None] != frame.site.fillna("?").to_numpy()
        return np.outer(a.dose, frame.dose) + np.exp(-differ.astype(float) / 2)

    assert_allclose(kernel(new, frame), expected(new))
    coef = np.linalg.solve(expected(frame) + 0.6 * np.eye(6), X[:, 1])
    assert_allclose(jk.load(tmp_path / "model.jk")(new), expected(new) @ coef)
    with pytest.raises(ValueError, match=r"lacks the columns \['dose'\]"):
        kernel(X)
    with pytest.raises(TypeError, match="needs a `Categorical`"):
        kernel(frame.assign(dose="text"))


def test_ordered_levels_keep_their_own_order():
    sizes = pd.Series(pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"], ordered=True))
    assert_allclose(np.log(K.Categorical(ordered=True)(sizes)[0]), [0, -2, -1], atol=1e-12)


def test_gaps_in_input_curves_are_interpolated():
    gaps = np.where(np.eye(6, 5, dtype=bool), np.nan, X)
    whole = np.array([np.interp(TIMES, TIMES[~np.isnan(a)], a[~np.isnan(a)]) for a in gaps])
    found = jk.fit(K.OnCurves(K.Gaussian(), theta=TIMES), gaps, Z[0, 0] * X[:, 0], L.Square(), 0.1)
    expected = jk.fit(K.Gaussian(), whole, Z[0, 0] * X[:, 0], L.Square(), 0.1)
    assert_allclose(found(gaps[::-1]), expected(whole[::-1]), atol=1e-10)


def test_tasks_are_the_output_side_of_a_separable_kernel():
    kernel = K.Separable(K.Gaussian(), K.Tasks(MATRIX, SCALES), range(5))
    gram = np.kron(gaussian(X, X), MATRIX @ MATRIX.T + np.diag(SCALES))
    expected = gram @ np.linalg.solve(gram + 30 * 0.1 * np.eye(30), X.ravel())
    assert_allclose(jk.fit(kernel, X, X, L.Square(), 0.1)(X).ravel(), expected, atol=1e-8)
