import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxkern._runtime.deferred import deferred


def test_a_call_is_traced_only_if_its_result_is_used():
    traces = []

    def both(x):
        def counted(x):
            traces.append(x.shape)
            return 2 * x

        return x + 1, deferred(counted, x, x)

    assert jax.jit(lambda x: both(x)[0])(1.0) == 2 and not traces
    assert jax.jit(lambda x: both(x)[1])(3.0) == 6 and len(traces) == 1


def test_it_batches_along_any_axis_and_keeps_its_structure():
    def outer(a, b):
        return deferred(lambda a, b, power: {"x": a**power * b}, {"x": a}, a, b, 2)["x"]

    a, b = np.arange(6.0).reshape(2, 3), np.arange(4.0)
    found = jax.jit(jax.vmap(jax.vmap(outer, (1, None)), (None, 0)))(a, b)
    assert_allclose(found, b[:, None, None] * a.T**2)


def test_its_derivative_is_zero():
    def fn(x):
        return x * deferred(jnp.exp, x, x)

    assert_allclose(jax.grad(fn)(1.0), np.e)
    assert_allclose(jax.jit(jax.jacfwd(fn))(1.0), np.e)


def test_it_keeps_the_precision_under_which_it_was_traced():
    def fn(x):
        with jax.enable_x64(True):
            x = x.astype(jnp.float64)
            return deferred(lambda x: (x + jnp.array(1e-12)) - x, x, x).astype(jnp.float32)

    with jax.enable_x64(False):
        assert_allclose(jax.jit(fn)(1.0), 1e-12, rtol=1e-3)
