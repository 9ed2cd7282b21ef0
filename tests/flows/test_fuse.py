"""Loops marked for compilation as one kernel, at the limits of what is marked."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkern.flows import descend
from jaxkern.flows._fuse import LARGEST
from tests.flows._data import laplace, reference_path, reference_stop


@pytest.mark.parametrize(
    ("rule", "n", "n_held"),
    [("gradient", LARGEST, 1), ("sign", LARGEST, LARGEST), ("coordinate", 1, LARGEST)],
)
def test_extreme_sizes_with_constant_arguments(rule, n, n_held):
    x, held = np.linspace(0, 300, n) + 1, np.linspace(1, 301, n_held)
    gram, cross, y, y_held = laplace(x, x), laplace(held, x), np.sin(x), np.sin(held)

    def fit(gram, cross):
        return descend(gram, y, rule, max_steps=5, validation=(cross, y_held), throw=False).coef

    path = reference_path(gram, y, rule, 5)
    best, _ = reference_stop(path, cross, y_held, 100)
    assert_allclose(jax.jit(fit)(gram, cross), path[best], atol=1e-12)
