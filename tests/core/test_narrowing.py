"""float64 inputs far from zero, when JAX has only float32."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import gaussian

K, L = jk.kernels, jk.losses
SECONDS = np.arange(0.0, 240, 6)
TIMES, Y = 1.7e9 + SECONDS, np.sin(SECONDS / 40)
KERNEL = K.Gaussian(30.0)
pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]

FITS = {
    "fit": lambda x: jk.fit(KERNEL, x, Y, L.Square(), 1e-3),
    "centres": lambda x: jk.fit(KERNEL, x, Y, L.Square(), 1e-3, gram="nystrom", centres=x[::6]),
    "search": lambda x: jk.search(KERNEL, x, Y, L.Square(), [1e-3, 1.0]),
    "select": lambda x: jk.flows.select(KERNEL, x, Y, lengthscales=[30.0], max_steps=50),
    "quantiles": lambda x: jk.fit_quantiles(KERNEL, x, Y, [0.5], 1e-2),
    "robust": lambda x: jk.robust.fit(KERNEL, x, Y, 1e-2),
}
SLOW = [pytest.param(name, marks=pytest.mark.sweeps) for name in list(FITS)[2:]]


@pytest.mark.parametrize("name", ["fit", "centres", *SLOW])
def test_unix_times_fit_as_seconds_from_the_start_do(name):
    assert_allclose(FITS[name](TIMES)(TIMES + 1), FITS[name](SECONDS)(SECONDS + 1), atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_the_gram_of_unix_times(dtype):
    found = (2 * KERNEL + 1.0)(TIMES.astype(dtype), TIMES[:3].astype(dtype))
    assert_allclose(found, 2 * gaussian(SECONDS, SECONDS[:3], 30) + 1, atol=1e-5)


def test_the_times_of_a_long_table():
    kernel, ids = K.Longitudinal(K.Gaussian(), KERNEL), np.arange(40) % 2
    found, expected = (
        jk.fit_curves(kernel, [0.0, 1.0], ids, t, Y, L.Square(), 1e-2)([0.5], t + 1)
        for t in (TIMES, SECONDS)
    )
    assert_allclose(found, expected, atol=2e-3)


def test_the_origin_stays_with_the_model(tmp_path):
    model = FITS["fit"](TIMES)
    jk.save(tmp_path / "model.jk", model)
    copies = jk.load(tmp_path / "model.jk"), pickle.loads(pickle.dumps(model)), model.compact()
    for values in (*(each(TIMES) for each in copies), jax.jit(lambda m: m(TIMES))(model)):
        assert_allclose(values, model.solution.fitted, atol=1e-4)
    assert_allclose(model.x[:, 0], TIMES, rtol=1e-7)


def test_what_cannot_be_centred_is_named():
    with pytest.warns(UserWarning, match="Column 1 of `x`.*float64"):
        K.Polynomial(2)(np.c_[SECONDS, TIMES])
    with pytest.warns(UserWarning, match="`theta`"):
        K.Separable(KERNEL, KERNEL, TIMES)
    with pytest.warns(UserWarning, match="`y`"):
        jk.fit(KERNEL, SECONDS, TIMES, L.Square(), 1e-3, throw=False)


def test_ordinary_values_are_left_alone():
    x = np.random.default_rng(0).normal(size=(40, 2)) * [1, 1e6]
    assert jk.fit(KERNEL, x, Y, L.Square(), 1e-3)._layout is None
