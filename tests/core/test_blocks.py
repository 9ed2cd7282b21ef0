import jax.numpy as jnp

from jaxkern._core.blocks import sum_blocks


def test_the_padding_of_the_last_block_adds_nothing():
    x = jnp.arange(101.0)
    assert sum_blocks(jnp.dot, x, jnp.ones(101), width=2**20) == 5050
