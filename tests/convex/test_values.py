import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.special as special

import jaxkern as jk
from tests.reference import central

C = jk.convex
X = np.array([1.5, -0.2, 0.0, 3.0])


@pytest.mark.parametrize("p", [1, 1.25, 2, 4, np.inf])
@pytest.mark.parametrize("size", [5, 40])
def test_projection_on_a_ball(p, size):
    x = np.random.default_rng(size).normal(size=size) * 3
    u = cp.Variable(size)
    task = cp.Problem(cp.Minimize(cp.sum_squares(u - x)), [cp.norm(u, p) <= 1.2])
    task.solve(solver=cp.CLARABEL)
    found = jax.jit(lambda x: C.Ball(p, 1.2).prox(x))(x)
    assert np.linalg.norm(found, p) == pytest.approx(1.2, rel=1e-12)
    assert np.sum((found - x) ** 2) == pytest.approx(task.value, rel=1e-7)


def test_root_found_projection_has_derivatives():
    fn = jax.jit(lambda r: C.Ball(3, r).prox(r * X)[0] + C.Ball(3, r).prox(X)[3] ** 2)
    slope = jax.jit(jax.grad(fn))
    assert slope(1.1) == pytest.approx(central(fn, 1.1), rel=1e-8)


def test_composition_has_derivatives():
    matrix = np.eye(4) + 0.2 * np.arange(16).reshape(4, 4) ** 0.5
    fn = jax.jit(lambda t: C.Compose(C.Norm(2), matrix * t).prox(t * X, 0.3)[0])
    assert jax.jit(jax.grad(fn))(1.1) == pytest.approx(central(fn, 1.1), rel=1e-8)


def test_smoothing():
    huber = special.huber(0.5, X).sum() / 0.5
    assert C.smooth(C.Norm(1), 0.5)(X) == pytest.approx(huber)
    relu = np.where(X > 0.5, X - 0.25, np.maximum(X, 0) ** 2).sum()
    assert C.smooth(C.Relu(), 0.5)(X) == pytest.approx(relu)
    soft = C.smooth(C.Max(), 0.5, C.SimplexEntropy())
    assert soft(X) == pytest.approx(0.5 * special.logsumexp(2 * X))
    np.testing.assert_allclose(soft.gradient(X), special.softmax(2 * X))
    with pytest.raises(ValueError, match="omega"):
        C.smooth(C.Norm(1), 0.5, C.Norm(2))


def test_bregman():
    p, q = np.array([0.2, 0.9]), np.array([0.5, 0.4])
    assert C.bregman(C.NegativeEntropy(), p, q) == pytest.approx(special.kl_div(p, q).sum())
    assert C.bregman(C.SquaredNorm(), p, q) == pytest.approx(np.sum((p - q) ** 2) / 2)


def test_refusals():
    with pytest.raises(ValueError, match="`p`"):
        C.Norm(0.5)
