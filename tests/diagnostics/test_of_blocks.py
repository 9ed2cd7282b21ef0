import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import central, problem

K, L = jk.kernels, jk.losses
X, _, Y = problem(20)
NEW = np.random.default_rng(3).normal(size=(3, 2))
pytestmark = pytest.mark.sweeps


@pytest.mark.parametrize("loss", [L.Huber(0.3), L.Absolute()], ids=repr)
def test_one_block_of_values_is_an_ordinary_fit(loss):
    model = jk.fit_observations(K.Gaussian(), [jk.Observations(X, Y, loss)], 0.01, intercept=True)
    found = jk.diagnose(model, new=NEW)
    plain = jk.diagnose(K.Gaussian(), X, Y, loss, 0.01, new=NEW, intercept=True)
    assert_allclose(found.std, plain.std, rtol=1e-4)
    assert_allclose(found.intercept_std, [plain.intercept_std], rtol=1e-4)
    assert_allclose(found.leverage[0], plain.leverage, atol=1e-5)
    assert_allclose(found.loss_weights[0], plain.loss_weights, rtol=1e-4)


def test_gradients_under_an_equality_have_the_errors_of_refits():
    slopes = np.c_[np.cos(X[:, 0]), Y]

    def fitted(logs):
        weights = np.exp(logs)
        block = jk.Observations(
            X, slopes, L.Huber(0.5), jax.grad, weight=weights.mean(), weights=weights
        )
        blocks = [jk.Constraint(NEW[:1], equal=1), block, jk.Constraint(NEW, upper=50)]
        return jk.fit_observations(K.Gaussian(), blocks, 0.01)

    for operator in None, jax.grad:
        found = jk.diagnose(fitted(np.zeros(20)), new=NEW, operator=operator)
        moves = [central(lambda t: fitted(t)(NEW, operator), np.zeros(20), e) for e in np.eye(20)]  # noqa: B023
        assert_allclose(found.std, np.linalg.norm(moves, axis=0), rtol=1e-3, atol=1e-6)
    assert found.leverage[0] is found.leverage[2] is None and found.leverage[1].shape == (20, 2)
