"""Warm starts of a small multiclass SVM, against CVXPY."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import gaussian, labels, primal, problem, root

LOSS = jk.losses.MulticlassHinge()
X, GRAM, SCORES = problem(m=3)
Y = labels(LOSS, SCORES)


@pytest.mark.parametrize("intercept", [False, pytest.param(True, marks=pytest.mark.sweeps)])
def test_a_small_change_takes_a_step_and_a_large_one_is_still_solved(intercept):
    first = jk.solve(GRAM, Y, LOSS, 0.01, intercept=intercept)
    for lengthscale, lam in (1.001, 0.01), (0.2, 1.0), (5.0, 1e-4):
        gram = gaussian(X, X, lengthscale)
        warm = jk.solve(gram, Y, LOSS, lam, intercept=intercept, init=first)
        expected = primal(root(gram), Y, LOSS, lam, intercept=intercept)[0]
        assert_allclose(warm.objective, expected, rtol=1e-6)
        assert warm.steps <= 2 or not np.isclose(lengthscale, 1, 0.01)
