import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._numerics.tiles import _round_the_ring

K = jk.kernels


@pytest.mark.parametrize(("n", "side"), [(15, 5), (23, 4), (4, 1)])
def test_the_ring_gives_the_product_and_its_derivatives(n, side):
    x, v = np.random.default_rng(n).normal(size=(2, n, 2))

    def tiled(kernel, x, v):
        return jnp.sum(jnp.sin(_round_the_ring(kernel.gram_block, x, v, side)))

    def whole(kernel, x, v):
        return jnp.sum(jnp.sin(kernel(x) @ v))

    kernel = K.Matern32([0.5, 2.0])
    found, expected = (
        jax.tree.leaves(jax.jit(jax.value_and_grad(f, (0, 1, 2)))(kernel, x, v))
        for f in (tiled, whole)
    )
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=1e-12)


def test_near_points_far_rows_and_duplicates_keep_their_digits(float32):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(600, 3)) + 100)
    x = np.r_[x, x[:300], x[300:] + np.float32(1e-4), [[1e30] * 3]].astype(np.float32)
    exact = np.exp(-np.linalg.norm(x[:, None].astype(float) - x, axis=2))
    columns = np.eye(len(x), dtype=np.float32)[:, [0, 599, 1200]]
    found = jk.grams.MatrixFree(K.Laplace(), x).matmul(columns)
    assert_allclose(found, exact @ columns, atol=1e-6)
    assert_allclose(K.Laplace()(np.r_[x, np.full((1, 3), np.inf, np.float32)], x)[-1], 0)
