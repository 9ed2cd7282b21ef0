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
