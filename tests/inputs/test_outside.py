import pickle

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern.sklearn import KernelRegressor

X = np.linspace(0, 3, 12)[:, None]
Y = np.sin(2 * X[:, 0])
SQUARE = jk.losses.Square()
T = 1.0  # Also the name of an attribute that the kernel reads.
FITS = {
    "fit": lambda k: jk.fit(k, X, Y, SQUARE, 1e-3),
    "compact": lambda k: jk.fit(k, X, Y, SQUARE, 1e-3).compact(),
    "search": lambda k: jk.search(k, X, Y, SQUARE, 1e-3, folds=2),
    "robust": lambda k: jk.robust.fit(k, X, Y, 1e-3),
    "estimator": lambda k: KernelRegressor(k, lam=1e-3).fit(X, Y).predict,
    "learn": lambda k: jk.learn(k, X, Y, SQUARE, steps=2),
    "quantiles": lambda k: jk.fit_quantiles(k, X, Y, [0.3, 0.7], 1e-3),
    "blocks": lambda k: jk.fit_observations(k, [jk.Observations(X, Y, SQUARE)], 1e-3),
    "jit": lambda k: eqx.filter_jit(lambda k: jk.fit(k, X, Y, SQUARE, 1e-3))(k),
}


@pytest.mark.parametrize("name", FITS)
def test_a_model_refuses_a_kernel_whose_outside_variable_has_changed(name, monkeypatch):
    scale = 0.5
    kernel = jk.kernels.FromFunction(lambda a, b: jnp.exp(-(a - b).T @ (a - b) / scale))
    model = FITS[name](2.0 * kernel)
    expected = model(X)
    scale = 3.0
    with pytest.raises(ValueError, match="outside variable"):
        model(X)
    scale = 0.5
    monkeypatch.setitem(globals(), "T", 2.0)
    assert_allclose(model(X), expected)


WIDTHS = jnp.ones(3)


def reads_widths(a, b):
    return jnp.exp(-jnp.sum((a - b) ** 2 / WIDTHS))


@pytest.mark.parametrize("way", ["pickle", "save", "jit"])
@pytest.mark.parametrize(("rows", "seed"), [(9, 0), (40, 1)])
def test_the_note_travels_with_the_model(way, rows, seed, tmp_path, monkeypatch):
    x = np.random.default_rng(seed).normal(size=(rows, 3))
    model = jk.fit(jk.kernels.FromFunction(reads_widths), x, x[:, 0], SQUARE, 1e-3)
    expected = model(x)
    if way == "save":
        jk.save(tmp_path / "model", model)
        model = jk.load(tmp_path / "model", custom=[reads_widths])
    else:
        model = (
            eqx.filter_jit(lambda m: m)(model)
            if way == "jit"
            else pickle.loads(pickle.dumps(model))
        )
    monkeypatch.setitem(globals(), "WIDTHS", jnp.full(3, 2.0))
    with pytest.raises(ValueError, match="`WIDTHS`"):
        model(x)
    monkeypatch.setitem(globals(), "WIDTHS", jnp.ones(3))  # Another array of the same values.
    assert_allclose(model(x), expected)


def test_a_helper_that_is_redefined_counts_as_changed():
    def profile(d):
        return jnp.exp(-d)

    kernel = jk.kernels.FromFunction(lambda a, b: profile(jnp.sum((a - b) ** 2)))
    model = jk.fit(kernel, X, Y, SQUARE, 1e-3)

    def profile(d):  # noqa: F811
        return 1 / (1 + d)

    with pytest.raises(ValueError, match="`profile`"):
        model(X)
