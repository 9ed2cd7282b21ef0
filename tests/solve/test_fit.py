import jax
import numpy as np
import pytest

import jaxkern as jk
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(m=6)


def test_curves_on_a_new_grid():
    theta, new = np.array([0, 0.1, 0.5, 0.6, 0.65, 1]), np.linspace(0, 1, 9)
    measure = np.trapezoid(np.eye(6), theta)
    np.testing.assert_allclose(jk.grams.trapezoid(theta), measure)
    kernel = K.Separable(K.Gaussian(), K.Gaussian(0.3), theta, measure)
    model = jk.fit(kernel, X, Y, L.Huber(0.3), 0.01, intercept=True)
    solution = model.solution
    expected = GRAM @ (solution.dual * measure) @ gaussian(theta, new, 0.3) / (0.01 * len(X))
    np.testing.assert_allclose(
        model(X, new), expected + np.interp(new, theta, solution.intercept), atol=1e-12
    )
    np.testing.assert_allclose(solution.predict(kernel(X, X)), solution.fitted, atol=1e-12)


def test_a_grid_in_two_dimensions_with_a_linear_kernel_and_a_rank():
    axes = [0.0, 1.0], [0, 0.3, 1]
    theta = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(6, 2)
    np.testing.assert_allclose(
        jk.grams.trapezoid(*axes), np.outer([0.5, 0.5], [0.15, 0.5, 0.35]).ravel()
    )
    kernel = K.Separable(K.Linear(), K.Matern32(), theta, jk.grams.trapezoid(*axes), rank=4)
    model = jk.fit(kernel, X, Y, L.Square(), 0.01, intercept=True)
    np.testing.assert_allclose(model(X, theta[::-1]), model.solution.fitted[:, ::-1], atol=1e-10)


@pytest.mark.usefixtures("cpu")
def test_prediction_holds_no_large_buffer():
    x, _, y = problem(200, d=30)
    model = jk.fit(K.Laplace(5.0), x, y, L.Square(), 0.01)
    program = (
        jax.jit(lambda new: model(new)).lower(jax.ShapeDtypeStruct((100_000, 30), float)).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 100_000 * 200 * 8 / 2
    np.testing.assert_allclose(
        model(np.tile(x, (30, 1))), np.tile(model.solution.fitted, 30), atol=1e-10
    )


def test_refusals():
    y = Y[:, 0]
    with pytest.raises(jk.SolveError, match="`x`"):
        jk.fit(K.Gaussian(1.0), X * np.nan, y, L.Square(), 1)
    with pytest.raises(jk.SolveError, match="lengthscale"):
        jk.fit(K.Gaussian(-1.0), X, y, L.Square(), 1)
    with pytest.raises(MemoryError, match="8,000.0 GB.*auto.*matrix_free"):
        jk.fit(K.Gaussian(), np.zeros(10**6), np.zeros(10**6), L.Square(), 1)
    with pytest.raises(ValueError, match="centres"):
        jk.fit(K.Gaussian(), X, y, L.Square(), 1, centres=3)
    with pytest.raises(TypeError, match="FromFunction"):
        jk.fit(gaussian, X, y, L.Square(), 1)
    with pytest.raises(ValueError, match="output grid"):
        jk.fit(K.Separable(K.Gaussian(), K.Gaussian(), [0, 1]), X, Y, L.Square(), 1)


@pytest.mark.sweeps
def test_a_compact_model(tmp_path):
    x, _, y = problem(200)
    model = jk.fit(K.Gaussian(), x, y, L.SquaredEpsilonInsensitive(0.4), 0.001)
    small, size = model.compact(), np.count_nonzero(model.solution.coef)
    assert len(small.x) == size < 50
    np.testing.assert_allclose(small(x), model(x), atol=1e-12)
    for name, each in {"whole": model, "small": small}.items():
        jk.save(tmp_path / name, each)
    assert (tmp_path / "small").stat().st_size < (tmp_path / "whole").stat().st_size / 2
    cut = jax.jit(lambda model, size: model.compact(size), static_argnums=1)
    np.testing.assert_allclose(cut(model, size + 3)(x), model(x), atol=1e-12)
    assert "`size`" in cut(model, size - 1).message and np.isnan(cut(model, size - 1)(x)).all()
