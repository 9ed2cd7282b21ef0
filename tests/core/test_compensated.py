"""The product that survives cancellation, against float64."""

import jax
import numpy as np
import pytest

import jaxkern as jk
from jaxkern.grams._dense import Dense

K = jk.kernels
GRAMS = {
    "dense": lambda x: Dense(K.Gaussian()(x)),
    "a wide diagonal": lambda x: Dense(K.Polynomial(3)(x)),
    "features": jk.grams.Features,
}


@pytest.mark.parametrize("n", [50, 900], ids=["one block", "several"])
@pytest.mark.parametrize("make", GRAMS.values(), ids=GRAMS)
def test_the_error_is_far_below_one_rounding_of_the_terms(float32, make, n):
    rng = np.random.default_rng(0)
    gram = make(rng.normal(size=(n, 2)))
    phi = np.asarray(getattr(gram, "phi", 0), float)
    matrix = phi @ phi.T if phi.ndim else np.asarray(gram.matrix, float).T
    # Sorted signs make the partial sums as large as they can be.
    targets = np.stack([rng.normal(size=n), np.sign(np.arange(n) - n / 2), np.zeros(n)], 1)
    v = np.float32(np.linalg.solve(matrix + 1e-7 * np.trace(matrix) * np.eye(n), targets))
    found = jax.jit(lambda gram, v: gram.compensated().matmul(v))(gram, v)
    root = np.sqrt(np.diag(matrix))[:, None]
    rounding = 6e-8 * root * np.linalg.norm(root * v, axis=0)
    assert np.all(abs(found - matrix @ v) <= rounding / 4 + 1e-6 * abs(matrix @ v).max(0))
