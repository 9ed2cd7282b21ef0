"""Curves on a few eigenfunctions, whose steps use a thin factor of the output Gram."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem


@pytest.mark.parametrize("channels", [(), (2,)])
def test_a_rank_gives_the_fit_on_the_truncated_gram(channels):
    _, gram, _ = problem()
    outputs = np.asarray(jk.kernels.Matern32(0.3)(np.linspace(0, 1, 12)))
    y = np.random.default_rng(0).normal(size=(len(gram), 12, *channels))
    values, vectors = np.linalg.eigh(outputs)
    truncated = (vectors[:, -3:] * values[-3:]) @ vectors[:, -3:].T
    thin, whole = jk.grams.Separable(gram, outputs, rank=3), jk.grams.Separable(gram, truncated)
    found, expected = (jk.solve(each, y, jk.losses.Huber(0.3), 1e-3) for each in (thin, whole))
    assert_allclose(found.fitted, expected.fitted, atol=1e-6)
