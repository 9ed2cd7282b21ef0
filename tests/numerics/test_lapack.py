"""The calls of LAPACK that have derivatives, and that none is left in a batch."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._numerics import lapack
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(12, m=3)
PAIRS = {
    "inverse": (lapack.inverse, jnp.linalg.inv),
    "solve": (lambda a: lapack.definite_solve(a, Y), lambda a: jnp.linalg.solve(a, Y)),
    "factor": (
        lambda a: lapack.triangular_solve(lapack.lower_factor(a), Y, True),
        lambda a: jnp.linalg.solve(jnp.linalg.cholesky(a).T, Y),
    ),
}


@pytest.mark.parametrize("pair", PAIRS.values(), ids=PAIRS)
def test_second_derivatives_are_jaxs(pair):
    def curvature(fn):
        return jax.jit(jax.hessian(lambda t: jnp.sum(fn(GRAM**t + np.eye(12)) ** 2)))(1.0)

    assert_allclose(*map(curvature, pair), rtol=1e-9)


CALLS = {
    "frlm": lambda x: jk.robust.frlm(x, Y, intercept=True, throw=False).coef,
    "Nyström": lambda x: jk.fit(
        K.Gaussian(), x, Y, L.Square(), 0.1, gram="nystrom", centres=5, throw=False
    )(X),
    "folds": lambda x: jk.cross_validate(K.Gaussian()(x), Y, L.Square(), 0.1, throw=False).score,
    "classes": lambda x: jk.fit(
        K.Gaussian(), x, np.eye(3)[Y.argmax(1)], L.Softmax(), 0.1, intercept=True, throw=False
    )(X),
}


@pytest.mark.sweeps
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_no_call_is_batched_on_a_cpu(call):
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda x: call(x).sum())))
    lines = program.lower(np.stack([X] * 7)).as_text().splitlines()
    calls = [line for line in lines if "@lapack_" in line]
    assert calls and not [line for line in calls if re.search(r"tensor<\d+x\d+x\d+x", line)]


@pytest.mark.parametrize("n", [7, 430])
def test_the_inverse_by_strips_is_numpys(n):
    half = np.random.default_rng(n).normal(size=(n, 2 * n))
    matrix = half @ half.T
    inverse, logarithm = jax.jit(lapack.definite_inverse)(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-13)
    np.testing.assert_allclose(logarithm, np.linalg.slogdet(matrix)[1])
