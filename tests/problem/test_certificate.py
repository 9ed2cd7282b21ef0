"""The parts of a gap that a converged solve makes too small to see."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._problem.certificate import Candidate, certify, proximal_step
from tests.solvers._problems import problem_of

L, Y = jk.losses, np.array([1.0, -1.0])


def candidate(dual, fitted, penalty):
    dual, fitted = (jnp.asarray(x, float)[:, None] for x in (dual, fitted))
    return Candidate(dual, dual, jnp.zeros(1), fitted, jnp.asarray(penalty))


def test_an_unbalanced_dual_pays_for_it():
    problem = problem_of(np.eye(2), Y, intercept=True)
    # The dual equals the residual, so each Fenchel-Young gap is zero. Its mean is a half.
    found = certify(problem, candidate([1.0, 0.0], [0.0, -1.0], 0.0))
    assert found.gap == pytest.approx(0.5)


@pytest.mark.parametrize("penalty", [np.inf, np.nan])
def test_an_objective_that_is_not_finite_is_never_certified(penalty):
    assert certify(problem_of(np.eye(2), Y), candidate(Y, 0 * Y, penalty)).gap == np.inf


def test_the_dual_is_the_gradient_at_its_witness():
    problem = problem_of(np.eye(2), Y, L.Huber(0.5))
    point = proximal_step(
        problem, jnp.full((2, 1), 0.1), jnp.array([[0.3], [-4.0]]), jnp.array(2.0)
    )
    assert_allclose(point.dual, np.clip(point.witness, -0.5, 0.5))


def test_a_term_of_weight_zero_may_be_infinite():
    terms = problem_of(np.eye(2), Y, weights=np.array([1.0, 0.0])).terms
    assert terms.total(jnp.array([3.0, jnp.inf])) == 3
