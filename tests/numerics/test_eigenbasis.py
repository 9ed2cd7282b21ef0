"""Closed forms under an `eigh` that is as inexact as a TPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxkern as jk
from jaxkern._numerics import lapack as linalg
from jaxkern._numerics.eigenbasis import basis_error, is_accurate
from jaxkern._runtime.platforms import traced_for

N = 60
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 2))
Y = np.sin(X[:, 0]) + 0.3 * RNG.normal(size=N)
GRAM = np.exp(-np.sum((X[:, None] - X) ** 2, 2) / 8)
NOISE = RNG.normal(size=(N, N))
NOISE = (NOISE + NOISE.T) / np.linalg.norm(NOISE + NOISE.T, 2)
LAMS = np.array([1e-1, 1e-3, 1e-5, 1e-7, 1e-9])


@pytest.fixture
def six_digits(monkeypatch):
    exact = linalg._eigh
    monkeypatch.setattr(linalg, "_eigh", lambda a: exact(a + 1e-6 * jnp.linalg.norm(a) * NOISE))
    jax.clear_caches()
    yield
    jax.clear_caches()


def held_out(gram, lam, folds):
    """Ridge's predictions, by a solve for each fold."""
    found = []
    for k in np.unique(folds):
        train = folds != k
        system = gram[np.ix_(train, train)] + lam * train.sum() * np.eye(train.sum())
        found.append(gram[np.ix_(~train, train)] @ np.linalg.solve(system, Y[train]))
    return np.concatenate(found)


@pytest.mark.parametrize(("platform", "accepted"), [("cpu", 0), ("tpu", 3)])
def test_leave_one_out_is_refined_or_refused(six_digits, platform, accepted):
    with traced_for(platform):
        result = jk.leave_one_out(GRAM, Y, jk.losses.Square(), LAMS, throw=False)
    converged = np.all(result.converged, 1)
    assert np.all(converged[:accepted]) and not np.any(converged[3:])
    for lam, found in zip(LAMS[converged], result.predictions[converged], strict=True):
        assert_allclose(found, held_out(GRAM, lam, np.arange(N)), atol=1e-5)


def test_the_derivative_of_leave_one_out_is_refined(six_digits):
    def score(lam):
        return jk.leave_one_out(GRAM, Y, jk.losses.Square(), lam, throw=False).score

    def exact(lam):
        return np.mean((Y - held_out(GRAM, lam, np.arange(N))) ** 2)

    with traced_for("tpu"):
        slope = jax.grad(score)(1e-5)
    assert slope == pytest.approx((exact(1.001e-5) - exact(0.999e-5)) / 2e-8, rel=1e-4)


@pytest.mark.parametrize(("platform", "accepted"), [("cpu", 0), ("tpu", 4)])
def test_cross_validation_is_right_or_refused(six_digits, platform, accepted):
    folds = np.arange(N) // 20
    with traced_for(platform):
        result = jk.cross_validate(GRAM, Y, jk.losses.Square(), LAMS, folds=folds, throw=False)
    converged = np.all(result.converged, 1)
    assert np.all(converged[:accepted])
    exact = np.array([np.mean((Y - held_out(GRAM, lam, folds)) ** 2) for lam in LAMS])
    assert_allclose(result.score[converged], exact[converged], rtol=1e-5)


@pytest.mark.parametrize(("platform", "accepted"), [("cpu", 0), ("tpu", 2)])
def test_gradient_flow_is_refined_or_refused(six_digits, platform, accepted):
    for k, t in enumerate([1.0, 1e3, 1e6]):
        with traced_for(platform):
            flow = jk.flows.gradient_flow(GRAM, Y, t, throw=False)
        assert flow.converged or k >= accepted
        if flow.converged:
            assert_allclose(flow.fitted, Y - expm(-t * GRAM) @ Y, atol=1e-5)
    assert "Lower `t`" in flow.message


def test_the_error_of_a_basis_is_measured():
    values, vectors = np.linalg.eigh(GRAM + 1e-4 * NOISE)
    assert 2e-5 < basis_error(GRAM, values, vectors) < 1e-4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_lapack_is_accurate_enough_for_a_small_shift(dtype):
    for lengthscale in 0.01, 0.3, 3, 100:
        gram = np.exp(-np.sum((X[:, None] - X) ** 2, 2) / lengthscale**2).astype(dtype)
        values, vectors = linalg.eigh(gram)
        error = basis_error(gram, values, vectors)
        assert is_accurate(error, values[-1], max(values[0], 0), 0)
