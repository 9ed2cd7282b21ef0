"""Derivatives in the weights, in float32, against those of the dual on a dense Gram in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import extras, problem

L = jk.losses
X, _, Y = problem(30, m=2, d=3)
OPTIONS = extras(Y)
DIRECTION = np.random.default_rng(0).normal(size=X.shape)
CASES = {
    "Huber": lambda t: (L.Huber(0.4 + t, 1), Y),
    "Logistic": lambda t: (L.Logistic(), np.where(Y > 0.5, 1.0, -1.0)),
    "Poisson": lambda t: (L.Poisson(), np.round(np.abs(3 * Y))),
}


def outputs(t, case, make_gram):
    loss, y = CASES[case](t[0])
    y = y if case == "Logistic" else y * (1 + t[1])
    options = OPTIONS | dict(weights=OPTIONS["weights"] + t[2] * np.linspace(0, 1, len(y)))
    s = jk.solve(make_gram(X + t[3] * DIRECTION), y, loss, 0.05 + t[4], **options)
    return jnp.stack([s.fitted[1, 0], s.coef[2, 1], s.dual[4, 0], s.intercept[1], s.objective])


@pytest.mark.parametrize(
    ("case", "order"),
    [
        ("Huber", jax.jacrev),
        *(
            pytest.param(case, order, marks=pytest.mark.sweeps)
            for case in CASES
            for order in (jax.jacfwd, jax.hessian)
        ),
    ],
)
def test_derivatives_of_every_array(case, order):
    def derivative(make_gram):
        return jax.jit(order(lambda t: outputs(t, case, make_gram)))(jnp.zeros(5))

    expected = np.asarray(derivative(lambda x: x @ x.T))
    with jax.enable_x64(False):
        found = derivative(jk.grams.Features)
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=0.01, atol=1e-3 * np.abs(expected).max())


@pytest.mark.sweeps
def test_an_invalid_lane_spoils_no_gradient_of_another(float32):
    def fitted(lam, gram):
        return jk.solve(gram, Y, L.Huber(0.4, 1), lam, throw=False, **OPTIONS).fitted[1, 0]

    slopes = jax.jit(jax.vmap(jax.grad(fitted), (0, None)))
    lams = np.array([0.05, -1, 0.5])
    found = slopes(lams, jk.grams.Features(X))
    assert_allclose(found[::2], slopes(lams, X @ X.T)[::2], rtol=0.01)


@pytest.mark.sweeps
def test_an_intercept_that_no_curvature_holds_moves_with_the_middle_of_its_interval(float32):
    """Every residual is beyond the threshold, so the middle is that of the two groups' ends."""
    y = np.array([-3.0, -2.0, 2.0, 4.0])

    def intercept(y):
        gram = jk.grams.Features(np.zeros((4, 1)))
        return jk.solve(gram, y, L.Huber(0.1), 1.0, intercept=True).intercept

    assert_allclose(jax.grad(intercept)(y), [0, 0.5, 0.5, 0], atol=1e-5)
