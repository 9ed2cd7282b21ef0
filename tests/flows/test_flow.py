import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxkern import SolveError, Status
from jaxkern.flows import gradient_flow
from tests.flows._data import CROSS, GRAMS, K, N, Y, difference, laplace, reference_path

TIMES = np.geomspace(1e-2, 1e3, 200)
EYE = np.eye(N)


def by_expm(gram, y, t):
    """The flow's differential equation, with y as a constant extra state."""
    return scipy.linalg.expm(t * np.block([[-gram, y[:, None]], [np.zeros(N + 1)]]))[:N, N]


@pytest.mark.parametrize("name", GRAMS)
def test_solves_the_differential_equation(name):
    gram, times = GRAMS[name], np.array([0, 0.3, 50])
    flow, expected = gradient_flow(gram, Y, times), [by_expm(gram, Y, t) for t in times]
    assert_allclose(flow.coef, expected, atol=1e-10)
    assert_allclose(flow.fitted, expected @ gram, atol=1e-9)
    assert_allclose(flow.predict(CROSS), expected @ CROSS.T, atol=1e-9)


def test_is_the_limit_of_descent_with_momentum():
    path = reference_path(K, Y, "gradient", 10_000, 1e-4, momentum=0.5)
    flow = gradient_flow(K, Y, [0.0, 0.5, 1.0], momentum=0.5)
    assert_allclose(flow.coef, path[::5000], atol=1e-3)


def _loss(p, gram):
    return jnp.sum(gradient_flow(gram + p[0] * K, Y + p[1], p[2], throw=False).fitted ** 2)


_derivatives = jax.jit(lambda p, gram: (jax.grad(_loss)(p, gram), jax.hessian(_loss)(p, gram)))


@pytest.mark.parametrize("name", GRAMS)
@pytest.mark.parametrize("t", [0.0, 2.0])
def test_derivatives_at_repeated_and_zero_eigenvalues(name, t):
    def plain(p):
        gram = GRAMS[name] + p[0] * K
        return np.sum((gram @ by_expm(gram, Y + p[1], p[2])) ** 2)

    def slopes(p):
        """By complex steps, which subtract nothing: a difference of differences would be noise."""
        return np.array([plain(p + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)])

    point = np.array([0.0, 0.1, t])
    gradient, hessian = _derivatives(point, GRAMS[name])
    assert_allclose(gradient, slopes(point), rtol=1e-6, atol=1e-8)
    assert_allclose(hessian, difference(slopes, point, 1e-5), rtol=1e-6, atol=1e-6)


def smoothers(seed):
    """A Gram, a cross Gram, and the maps from y to coefficients of the flow and of ridge."""
    x = np.random.default_rng(seed).uniform(-3, 3, N + 5)
    gram = laplace(x[:N], x[:N])
    ridge = np.linalg.inv(gram + EYE / TIMES[:, None, None])
    return gram, laplace(x[N:], x[:N]), np.asarray(gradient_flow(gram, EYE, TIMES).coef), ridge


def squares(a, axes=-1):
    return np.sum(a**2, axes)


def targets_root(gram):
    """A root of the covariance of y = K α + ε, with α ~ (0, I) and ε ~ (0, I / 4)."""
    return np.hstack([gram, EYE / 2])


@given(st.integers(0, 999))
def test_proposition_1_flow_is_close_to_ridge(seed):
    gram, cross, flow, ridge = smoothers(seed)
    exact, root = np.linalg.inv(gram), targets_root(gram)
    for left in EYE, gram:
        assert np.all(squares(left @ (flow - ridge) @ Y) <= 0.0415 * squares(left @ exact @ Y))
    for left in EYE, cross:
        assert np.all(
            squares(left @ (flow - ridge) @ root) <= 0.0415 * squares(left @ exact @ root)
        )


def test_proposition_1_is_tight():
    flow = gradient_flow(EYE, EYE, TIMES).coef[:, 0, 0]
    assert 0.0414 < np.max((flow - 1 / (1 + 1 / TIMES)) ** 2) <= 0.0415


@given(st.integers(0, 999))
def test_proposition_2_flow_is_nearer_the_data_and_ridge_nearer_zero(seed):
    gram, cross, flow, ridge = smoothers(seed)
    for y in Y, targets_root(gram):
        assert np.all(squares(gram @ flow @ y - y) <= squares(gram @ ridge @ y - y))
    assert np.all(squares(gram @ ridge @ Y) <= squares(gram @ flow @ Y))
    root = targets_root(gram)
    assert np.all(squares(cross @ ridge @ root) <= squares(cross @ flow @ root))


@given(st.integers(0, 999), st.sampled_from([0.01, 1.0, 100.0]))
def test_proposition_3_risk_is_within_a_factor_of_ridge(seed, noise):
    gram, cross, flow, ridge = smoothers(seed)
    for left in EYE, gram:
        fixed = [
            squares(left @ (s @ gram - EYE) @ Y) + noise * squares(left @ s, (1, 2))
            for s in (flow, ridge)
        ]
        assert np.all(fixed[0] <= 1.6862 * fixed[1])
    mean = [squares(cross @ (s @ gram - EYE)) + noise * squares(cross @ s) for s in (flow, ridge)]
    assert np.all(mean[0] <= 1.6862 * mean[1])


@pytest.mark.parametrize(
    ("gram", "y", "t", "match"),
    [
        (K, Y, -1.0, "`t`"),
        (K, Y * np.nan, 1.0, "`y`"),
        (K - EYE / 2, Y, 1.0, "indefinite"),
        (GRAMS["rank 3"], Y, 1e18, "rounding"),
    ],
)
def test_bad_input_names_its_cause(gram, y, t, match):
    with pytest.raises(SolveError, match=match):
        gradient_flow(gram, y, np.full(3, t))


def test_float32_gradient_beside_a_bad_lane(float32):
    gram, y = GRAMS["rank 3"].astype(np.float32), Y.astype(np.float32)

    def total(y, times):
        flows = jax.vmap(lambda t: gradient_flow(gram, y, t, throw=False))(times)
        return flows.coef[0].sum(), flows.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(y, np.array([2.0, np.nan]))
    assert list(status) == [Status.CONVERGED, Status.INVALID_PARAMETER]
    assert gradient.dtype == np.float32
    assert_allclose(gradient, by_expm(GRAMS["rank 3"], np.ones(N), 2.0), atol=1e-4)
