import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxkern._numerics.blocks import _Blocks, map_blocks, sum_blocks
from jaxkern._numerics.products import half_product, mirrored, triangular_product


def test_the_overlap_of_the_last_block_adds_nothing():
    x = jnp.arange(101.0)
    assert sum_blocks(jnp.dot, x, jnp.ones(101), width=2**20) == 5050


@given(st.integers(1, 30), st.integers(1, 12), st.integers(1, 3))
def test_blocks_hold_each_row_once(rows, size, shards):
    x = 1.0 + np.arange(rows * shards)
    blocks = _Blocks.of(len(x), size, shards)
    cut = blocks.cut(x)
    assert_array_equal(blocks.join(cut), x)
    assert blocks.cut(x, repeats=False).sum() == x.sum()
    assert_array_equal(blocks.read(x, blocks.length - 1, cut[-1]), cut[-1])


@pytest.mark.sweeps
def test_derivatives_in_the_rows_of_overlapping_blocks():
    def total(x):
        mapped = map_blocks(jnp.sin, x, width=2**20)
        return sum_blocks(lambda x, v: x @ v, x, mapped, width=2**20)

    x = np.linspace(0, 1, 101)
    assert_allclose(jax.grad(total)(x), np.sin(x) + x * np.cos(x))
    assert_allclose(jax.hessian(total)(x), np.diag(2 * np.cos(x) - x * np.sin(x)), atol=1e-14)


@pytest.mark.parametrize("r", [5, 430])
def test_products_in_strips(r):
    a, weights = np.random.default_rng(0).normal(size=(r, 7)), np.arange(7.0)
    assert_allclose(mirrored(half_product(a, weights)), a * weights @ a.T, atol=1e-12)
    lower = np.tril(a @ a.T)
    assert_allclose(triangular_product(lower, a), lower @ a, atol=1e-11)
