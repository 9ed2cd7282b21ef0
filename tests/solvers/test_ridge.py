"""The square loss is solved by one factorisation, which its derivative takes over."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._solve.choose import LOCKSTEP_ROWS
from tests.reference import extras, problem

SQUARE = jk.losses.Square()


def closed_form(gram, y, lam, weights):
    """The fitted values, from the normal equations bordered by the intercept."""
    w, n = weights[:, None] / weights.sum(), len(y)
    matrix = jnp.block([[w * gram + lam * jnp.eye(n), w], [jnp.ones((1, n)), jnp.zeros((1, 1))]])
    found = jnp.linalg.solve(matrix, jnp.vstack([w * y, 0 * y[:1]]))
    return gram @ found[:n] + found[n]


def test_the_first_candidate_is_the_optimum():
    _, gram, y = problem(m=3)
    weights = extras(y)["weights"]
    solution = jk.solve(gram, y, SQUARE, 0.01, weights=weights, intercept=True)
    assert solution.steps == 0 and solution.gap < 1e-12
    assert_allclose(solution.predict(gram), closed_form(gram, y, 0.01, weights), atol=1e-12)


@pytest.mark.sweeps
@pytest.mark.parametrize("n", [LOCKSTEP_ROWS, LOCKSTEP_ROWS + 1], ids=["in lockstep", "in turn"])
def test_tasks_and_their_gradients_beside_an_invalid_one(n):
    _, grams, ys = map(np.array, zip(*(problem(n, 2, seed) for seed in range(3)), strict=True))
    lams, weights = np.array([0.01, -1, 1e-4]), extras(ys[0])["weights"]

    def ours(gram, y, lam, weights):
        options = dict(weights=weights, intercept=True, throw=False)
        return jk.solve(gram, y, SQUARE, lam, **options).predict(gram)

    def gradients(solve):
        def error(gram, *rest):
            return jnp.sum(jnp.sin(solve((gram + gram.T) / 2, *rest)))

        each = jax.vmap(jax.value_and_grad(error, (0, 1, 2, 3)), (0, 0, 0, None))
        return jax.tree.leaves(jax.jit(each)(grams, ys, lams, weights))

    found = gradients(ours)
    assert np.isnan(found[0][1])
    for one, expected in zip(found, gradients(closed_form), strict=True):
        assert_allclose(one[::2], expected[::2], rtol=1e-6, atol=1e-8)


def test_a_gradient_in_lam_forms_no_cotangent_of_the_gram():
    _, gram, y = problem(41, 2)

    def error(gram, lam):
        return jk.solve(gram, y, SQUARE, lam, throw=False).coef.sum()

    def outer_products(argnum):
        lines = jax.jit(jax.grad(error, argnum)).lower(gram, 0.1).as_text().splitlines()
        return sum("dot_general" in x and "-> tensor<41x41x" in x for x in lines)

    assert outer_products(1) == 0 and outer_products(0) > 0


@pytest.mark.usefixtures("cpu")
def test_a_gradient_factorises_no_more_than_the_value():
    _, gram, y = problem(41, 2)

    def error(lam):
        return jk.solve(gram, y, SQUARE, lam, throw=False).coef.sum()

    def factorisations(fn):
        return jax.jit(fn).lower(0.1).compile().as_text().count('"lapack_dpotrf')

    assert factorisations(jax.value_and_grad(error)) == factorisations(error) > 0
