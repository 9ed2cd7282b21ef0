"""A user's function counts as it is at the call."""

import types

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(12)
SCALE = 1.0


def of_global():
    return SCALE


class OfGlobal(K.Kernel):
    def pair(self, a, b):
        return jnp.exp(-jnp.sum((a - b) ** 2) / (2 * of_global() ** 2))


@pytest.mark.parametrize("holder", ["closure", "array", "dict", "attribute", "subclass"])
def test_a_kernel_reads_the_present_value(holder, monkeypatch):
    array, options, settings = np.ones(1), {}, types.SimpleNamespace()
    read = {
        "closure": lambda: scale,
        "array": lambda: array[0],
        "dict": lambda: options["scale"],
        "attribute": lambda: settings.scale,
    }.get(holder)
    kernel = K.FromFunction(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / (2 * read() ** 2)))
    for scale in 3.0, 0.5:
        array[0] = options["scale"] = settings.scale = scale
        if read is None:
            monkeypatch.setitem(globals(), "SCALE", scale)
        assert_allclose((kernel if read else OfGlobal())(X), gaussian(X, X, scale))


@pytest.mark.sweeps
def test_so_do_a_loss_and_a_metric():
    loss = L.FromFunction(lambda y, prediction: factor * (y - prediction) ** 2 / 2)

    def metric(y, prediction):
        return factor + 0 * y

    for factor in 1.0, 5.0:
        expected = GRAM @ np.linalg.solve(GRAM + 1.2 / factor * np.eye(12), Y)
        assert_allclose(jk.solve(GRAM, Y, loss, 0.1).fitted, expected, atol=1e-7)
        found = jk.cross_validate(GRAM, Y, L.Square(), 0.1, metric=metric)
        assert found.score == pytest.approx(factor)


def test_a_function_that_reads_the_same_values_is_not_traced_again():
    array = np.ones(2)
    # The first call traces it for the shape of its value, and for the program.
    counted = chex.assert_max_traces(lambda a, b: jnp.sum(array * a * b), n=2)
    kernel = K.FromFunction(counted)
    assert_allclose(kernel(X), kernel(X))
