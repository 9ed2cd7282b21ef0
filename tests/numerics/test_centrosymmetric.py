"""The eigendecomposition in halves, against NumPy's of the whole."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkern._numerics import centrosymmetric
from jaxkern._numerics.centrosymmetric import eigh_by_symmetry


def laplace(grid):
    return np.exp(-10 * abs(grid[:, None] - grid))


def assert_decomposes(matrix, values, vectors):
    assert_allclose(values, np.linalg.eigvalsh(matrix), atol=1e-11)
    assert_allclose(vectors.T @ vectors, np.eye(len(matrix)), atol=1e-11)
    assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-11)


@pytest.mark.parametrize("n", [256, 257])
def test_even_and_uneven_grids_in_one_batch(n):
    grid = np.linspace(0, 1, n)
    nearly_even = grid + 1e-8 * grid**2
    matrices = np.stack([laplace(each) for each in (grid, grid**2, nearly_even)])
    for each in zip(matrices, *jax.jit(jax.vmap(eigh_by_symmetry))(matrices), strict=True):
        assert_decomposes(*each)


def test_an_even_grid_is_never_decomposed_whole(monkeypatch):
    def halves_only(matrix, exact=centrosymmetric.eigh):
        return exact(matrix if len(matrix) == 150 else matrix * np.nan)

    monkeypatch.setattr(centrosymmetric, "eigh", halves_only)
    matrix = laplace(np.arange(300) / 256)
    assert_decomposes(matrix, *eigh_by_symmetry(jax.numpy.asarray(matrix)))
