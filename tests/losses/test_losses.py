import jax
import numpy as np
import pytest
import scipy.special as special

import jaxkern as jk

L = jk.losses
R = np.array([0.3, -2.0, 0.0])
Y = np.eye(3)[1]


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (L.Square(), R @ R / 2),
        (L.Huber(0.5, 1), special.huber(0.5, R).sum()),
        (L.Huber(0.5), special.huber(0.5, np.linalg.norm(R))),
        (L.SquaredEpsilonInsensitive(0.5, np.inf), 1.5**2 / 2),
        (L.SquaredEpsilonInsensitive(0.5), (np.linalg.norm(R) - 0.5) ** 2 / 2),
        (L.EpsilonInsensitive(0.5), 1.5),
        (L.Absolute(), 2.3),
        (L.Pinball(0.9), 0.9 * 0.3 + 0.1 * 2),
        (L.Hinge(), 0.7 + 3 + 1),
        (L.Logistic(), np.log1p(np.exp(-R)).sum()),
    ],
)
def test_value(loss, expected):
    assert loss(R) == pytest.approx(expected)


def test_multiclass_values_and_probabilities():
    assert L.Perceptron()(R, Y) == pytest.approx(2.3)
    assert L.MulticlassHinge()(R, Y) == pytest.approx(3.3)
    assert L.Softmax()(R, Y) == pytest.approx(special.logsumexp(R) + 2)
    assert L.FenchelYoung(jk.convex.SquaredNorm())(R, Y) == pytest.approx(np.sum((R - Y) ** 2) / 2)
    np.testing.assert_allclose(L.Softmax().probabilities(R[None]), special.softmax(R)[None])
    np.testing.assert_allclose(L.Sparsemax().probabilities(R), [0.65, 0, 0.35])
    np.testing.assert_allclose(L.Logistic().probabilities(R), special.expit(R))


def test_large_logits_in_float32(float32):
    scores = np.array([50.0, -50, 0], np.float32)
    value, gradient = jax.value_and_grad(L.Softmax().__call__)(scores, Y)
    assert value == pytest.approx(100)
    np.testing.assert_allclose(gradient, [1, -1, 0], atol=1e-6)
    assert L.Logistic()(scores) == pytest.approx(50 + np.log(2))
    np.testing.assert_allclose(L.Logistic().prox(scores[:2], 1.0), [50, -49])


def test_a_kink_has_the_curvature_of_its_inner_piece():
    for transform in (jax.jacfwd, jax.jacrev):
        assert transform(L.Huber(0.5, 1).gradient)(np.array([0.5])) == 1
        assert transform(L.SquaredEpsilonInsensitive(0.5, np.inf).gradient)(np.array([0.5])) == 0


@pytest.mark.parametrize("step", [1e-9, 1e-6, 1e-2, 10.0])
@pytest.mark.parametrize("scores", [[0.0, 19, -3], [0.0, 12, 4], [0.3, 0, -0.2], [9.0, 0, 1]])
def test_the_softmax_dual_is_a_fixed_point_to_its_own_precision(float32, scores, step):
    y, p = np.array([0.0, 1, 0]), special.softmax(scores)
    dual = np.array([-p[0], p[0] + p[2], -p[2]])
    x = np.float32(dual - step * (scores - np.max(scores)))
    found = L.Softmax().term(np.float32(y)).conjugate().prox(x, np.float32(step))
    np.testing.assert_allclose(found, dual, rtol=1e-4, atol=1e-6 * abs(dual).max())


def test_a_tiny_multiclass_hinge_dual_keeps_its_digits(float32):
    dual, step = np.float32([-1e-6, 3e-6, -2e-6, 0]), 1e-6
    x = dual + step * np.float32([1, 0, 1, 2])  # Minus the scores: the label leads two by 1.
    found = L.MulticlassHinge().term(np.float32(np.eye(4)[1])).conjugate().prox(x, step)
    np.testing.assert_allclose(found, dual, rtol=1e-5)
