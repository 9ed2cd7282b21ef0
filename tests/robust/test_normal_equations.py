import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkern.robust._normal_equations import correction


@pytest.mark.parametrize("k", [1, 5, 8, 9])
def test_every_lane_has_its_least_squares_fit(k):
    rng = np.random.default_rng(k)
    features, residuals = rng.normal(size=(3, k, 30)), rng.normal(size=(3, 2, 30))
    weights = rng.uniform(size=(3, 30))
    found = jax.vmap(correction)(features, np.ones((3, k), bool), weights, residuals)
    for ours, x, root, y in zip(found, features, np.sqrt(weights), residuals, strict=True):
        assert_allclose(ours, np.linalg.lstsq((x * root).T, (y * root).T)[0].T, atol=1e-12)
