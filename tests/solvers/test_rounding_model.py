import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from jaxkern.solvers._certificate import Candidate, Certified
from jaxkern.solvers._rounding_model import spread_of, with_compensated_product
from jaxkern.solvers._settling import compare
from tests.solvers._problems import problem_of

L, EYE, Y = jk.losses, np.eye(2, dtype=np.float32), np.float32([1, -1])


@pytest.mark.parametrize("values, spread", [([1, 5], 2), ([-3, -3], 3), ([0, 0], 0)])
def test_the_spread_of_a_constant_is_its_size(values, spread):
    assert spread_of(jnp.array(values, float)[:, None], jnp.ones((2, 1)), False) == spread


@pytest.mark.parametrize("size, is_compensated", [(1.0, False), (1e6, True)])
def test_only_noisy_products_are_compensated_in_float32(size, is_compensated):
    problem = problem_of(EYE, Y, L.Huber(1.0))

    def differs(operator, coef):
        return jnp.asarray(type(operator.inputs) is not type(problem.operator.inputs))

    coef = jnp.full((2, 1), size, np.float32)
    found = with_compensated_product(differs, problem.operator, problem.rounding, coef)
    assert found == is_compensated


@pytest.mark.parametrize("loss, moves", [(L.Absolute(), True), (L.Huber(1.0), False)], ids=repr)
def test_a_dual_that_drifts_on_a_kink_has_not_settled_in_float32(loss, moves):
    problem = problem_of(EYE, Y, loss)
    zero = jnp.zeros_like(problem.target)
    old, new = (
        Certified(
            Candidate(zero + dual, zero, zero[0], zero, zero[0, 0]), 1 + zero[0, 0], zero[0, 0]
        )
        for dual in (0.5, 0.6)
    )
    assert compare(problem, old, new, zero[0, 0]).moves == moves
