"""Functions given by a formula, beside the closed forms of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, lambertw

import jaxkern as jk

C, L = jk.convex, jk.losses
X = np.array([-30.0, -2.1, -0.6, -0.1, 0.0, 0.2, 0.45, 1.3, 4.0, 1e4])


def huber(x, kappa):
    return jnp.where(jnp.abs(x) < kappa, x**2 / 2, kappa * (jnp.abs(x) - kappa / 2))


PAIRS = {
    "absolute": (lambda x, p: p * jnp.abs(x), lambda p: C.Norm(1, p)),
    "root of a square": (lambda x, p: p * jnp.sqrt(x**2), lambda p: C.Norm(1, p)),
    "tube": (lambda x, p: jnp.maximum(jnp.abs(x) - p, 0), L.EpsilonInsensitive),
    "pinball": (lambda x, p: jnp.maximum(p * x, (p - 1) * x), L.Pinball),
    "Huber": (huber, lambda p: L.Huber(p, 1)),
    "power": (lambda x, p: p * jnp.abs(x) ** 1.5 / 1.5, lambda p: C.Scale(C.Power(1.5), p)),
    "softplus": (lambda x, p: p * jax.nn.softplus(x), lambda p: C.Scale(C.Softplus(), p)),
    "elastic net": (lambda x, p: jnp.abs(x) + p * x**2 / 2, lambda p: C.AddSquare(C.Norm(1), p)),
    "log-sum-exp": (lambda x, p: p * jax.nn.logsumexp(x), lambda p: C.Scale(C.LogSumExp(), p)),
}
each_pair = pytest.mark.parametrize(("formula", "closed"), PAIRS.values(), ids=PAIRS)


@jax.jit
def both_proxes(function, x, step):
    return function.prox(x, step), function.conjugate().prox(x, step)


@each_pair
@given(scale=st.sampled_from([1e-6, 0.3, 1.0, 50.0]), step=st.sampled_from([1e-4, 0.1, 1.0, 1e3]))
def test_proxes(formula, closed, scale, step):
    found, expected = (
        both_proxes(f, scale * X, step) for f in (C.FromFunction(formula, 0.3), closed(0.3))
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12 * (1 + step + scale * 1e3))


@each_pair
def test_proxes_in_float32(formula, closed, float32):
    x = np.float32(X[:-1])
    found, expected = (both_proxes(f, x, 0.7) for f in (C.FromFunction(formula, 0.3), closed(0.3)))
    assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.sweeps
@pytest.mark.parametrize("name", ["tube", "Huber", "softplus", "elastic net", "log-sum-exp"])
def test_derivatives_to_second_order(name):
    formula, closed = PAIRS[name]

    def hessian(make):
        def total(p):
            return jnp.sum(jnp.sin(make(p[0]).prox(p[1] * X[1:-1], p[2])))

        point = jnp.array([0.3, 1.1, 0.7])
        return jax.jit(lambda p: (jax.grad(total)(p), jax.hessian(total)(p)))(point)

    found, expected = hessian(lambda p: C.FromFunction(formula, p)), hessian(closed)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


def test_zeros_are_exact():
    found = C.FromFunction(jnp.abs).prox(X, 0.5)
    assert_array_equal(found == 0, np.abs(X) <= 0.5)


@pytest.mark.sweeps
def test_an_exponential_does_not_overflow():
    x = np.array([-700.0, -3, 0, 5, 700])
    expected = x - lambertw(np.exp(x)).real
    assert_allclose(C.FromFunction(jnp.exp).prox(x), expected, rtol=1e-12)
    assert C.FromFunction(jnp.exp).prox(np.array([1e30])) == pytest.approx(np.log(1e30))


@pytest.mark.sweeps
def test_domains():
    barrier = C.FromFunction(lambda x: -jnp.log(x))
    assert_allclose(barrier.prox(X), (X + np.sqrt(X**2 + 4)) / 2, rtol=1e-10)
    assert barrier(X) == np.inf
    box = C.FromFunction(lambda x: jnp.where((x >= 0.1) & (x <= 1), 0.0, jnp.inf))
    assert_allclose(box.prox(X), np.clip(X, 0.1, 1), rtol=1e-14)
    assert_array_equal(jax.grad(lambda x: box.prox(x).sum())(X), (X > 0.1) & (X < 1))


@pytest.mark.sweeps
def test_conjugates():
    s = np.array([-0.3, -0.1, 0.0, 0.25])
    assert C.FromFunction(huber, 0.3).conjugate()(s) == pytest.approx(s @ s / 2, rel=1e-12)
    assert C.FromFunction(huber, 0.3).conjugate()(s + 0.1) == np.inf
    p = np.array([0.1, 0.2, 0.7])
    entropy = C.FromFunction(jnp.exp).conjugate()
    assert entropy(p) == pytest.approx(p @ np.log(p) - 1, rel=1e-12)
    assert_allclose(jax.grad(entropy)(p), np.log(p), rtol=1e-12)
    assert entropy.under(p)(p) == pytest.approx(p @ (p * np.log(p) - p), rel=1e-12)


def test_a_sum_over_entries_needs_no_prox():
    class Quartic(C.Elementwise):
        def entries(self, x):
            return x**4 / 4

    assert_allclose(Quartic().prox(X, 0.7), C.Power(4).prox(X, 0.7), rtol=1e-12)


def test_a_formula_for_one_number_only():
    relu = C.FromFunction(lambda x: jax.lax.cond(x > 0, lambda: x, lambda: 0 * x))
    assert relu.elementwise
    assert_allclose(relu.prox(X), C.Relu().prox(X), atol=1e-12)


def test_a_kink_in_a_formula_of_the_whole_vector_gives_nan():
    assert np.isnan(C.FromFunction(lambda x: jnp.sum(jnp.abs(x))).prox(X)).all()


def test_a_root_where_slope_and_step_cancel_is_not_bisected_to_the_last_bit():
    """Near x = 0 the two terms' rounding is far above that of x. A search that misses this bisects
    the odd entry, for which all wait: over 100 evaluations of the formula, against under 20."""
    calls = []

    def softplus(u):
        jax.debug.callback(lambda: calls.append(None))
        return jax.nn.softplus(u)

    x = np.random.default_rng(0).normal(size=50_000) * np.geomspace(1e-8, 1, 50_000)
    u = np.asarray(C.FromFunction(softplus).prox(x))
    jax.effects_barrier()
    assert_allclose(u + expit(u), x, atol=1e-14)
    assert len(calls) < 40
