"""Derivatives in the features at a tiny `lam`, where the parts of the weights' change cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk

L, R = jk.losses, jk.regularizers
sweeps = pytest.mark.sweeps
RISKS = {
    "square": (L.Square(), lambda y, p: jnp.sum((y - p) ** 2) / 2),
    "softmax": (L.Softmax(), lambda y, p: -jnp.sum(y * jax.nn.log_softmax(p))),
}


def unpenalised(risk, x, y):
    """By Newton's method, which autodiff follows. Under `Softmax` the rows sum to zero."""
    design = jnp.c_[x, np.ones(len(x))]

    def total(w):
        w = w.reshape(-1, y.shape[1])
        return risk(y, design @ w) + (risk is RISKS["softmax"][1]) * jnp.sum(w.sum(1) ** 2)

    def step(_, w):
        return w - jnp.linalg.solve(jax.hessian(total)(w), jax.grad(total)(w))

    found = jax.lax.fori_loop(0, 10, step, jnp.zeros(design.shape[1] * y.shape[1]))
    return found.reshape(-1, y.shape[1])[:-1]


@pytest.mark.parametrize(
    ("name", "regularizer", "n"),
    [
        ("softmax", None, 70),
        *(
            pytest.param(*case, marks=sweeps)
            for case in [
                ("softmax", None, 400),
                ("square", R.ElasticNet(1.0), 50),
                ("square", R.GroupElasticNet(1.0), 90),
                ("square", R.Lp(1.5), 50),
                ("square", R.Lp(4.0), 200),
                ("square", R.Lp(12.0), 50),
            ]
        ),
    ],
    ids=str,
)
def test_the_derivative_is_that_of_no_penalty(name, regularizer, n):
    rng, (loss, risk) = np.random.default_rng(n), RISKS[name]
    x, change = rng.normal(size=(2, n, 6))
    y, read = np.eye(3)[rng.integers(0, 3, n)], rng.normal(size=(6, 3))

    def ours(t):
        features = jk.grams.Features(x + t * change)
        found = jk.solve(features, y, loss, 1e-10, regularizer=regularizer, intercept=True)
        return jnp.sum(read * found.primal)

    exact = jax.jacfwd(lambda t: jnp.sum(read * unpenalised(risk, x + t * change, y)))(0.0)
    for derivative in jax.grad, jax.jacfwd:
        assert derivative(ours)(0.0) == pytest.approx(float(exact), rel=1e-4)
