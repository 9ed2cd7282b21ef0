import jax.numpy as jnp
import pytest

from jaxkern._numerics.roots import Probe, find_root


@pytest.mark.parametrize("sign", [1, -1])
def test_a_nan_counts_as_an_overshoot(sign):
    def probe(x):  # The slope is far too small, so the first step leaves the domain.
        return Probe(jnp.where(sign * x < 2, x - sign, jnp.nan), jnp.full_like(x, 0.1), 1e-12)

    assert find_root(probe, jnp.zeros(())).value == pytest.approx(sign)
