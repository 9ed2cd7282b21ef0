import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxkern import SolveError, Status, robust
from tests.robust import reference


def problem(seed, n=30, d=3):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, d))
    return x, x @ np.arange(1, d + 1) + rng.lognormal(0, 1.4, n) - 2.66


X, Y = problem(0)
DEFICIENT = X @ np.array([[1, 0, 10], [0, 1, 5], [0, 0, 0]])


def assert_same(fit, expected, rtol=1e-8):
    for ours, theirs in zip((fit.coef, fit.weights, fit.history), expected, strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=rtol * 1e-2)


@given(seed=st.integers(0, 2**31))
def test_matches_algorithm_1_and_never_rises(seed):
    x, y = problem(seed)
    fit = robust.frlm(x, y)
    assert_same(fit, reference.frlm(x, y))
    assert np.all(np.diff(fit.history) <= 0)


def test_large_wide_problem_with_intercept_outputs_and_median():
    x, y = problem(2, 300, 9)
    x, y = x + 100, np.stack([y, problem(3, 300, 9)[1]], 1)
    y[:5] += 1e4
    fit = robust.frlm(x, y, intercept=True, pivot="median")
    coef, weights, history = reference.frlm(np.c_[x, np.ones(300)], y, np.median)
    assert_same(fit, (coef[:-1], weights, history), 1e-7)
    assert_allclose(fit(x[:2]), x[:2] @ coef[:-1] + coef[-1], rtol=1e-7)
    assert set(np.argsort(fit.weights)[:5].tolist()) == set(range(5))


@pytest.mark.sweeps
def test_vmap_matches_reference_when_fully_optimised():
    """The optimiser recomputes values with other rounding, which once broke the median."""
    x, y = map(np.array, zip(*[problem(seed) for seed in range(40)], strict=True))
    x[7], y[20, 0] = DEFICIENT, np.nan
    batch = jax.vmap(lambda x, y: robust.frlm(x, y, throw=False))
    fits = jax.jit(batch, compiler_options={"xla_backend_optimization_level": 3})(x, y)
    assert fits.status[20] == Status.NON_FINITE_INPUT and np.isnan(fits.coef[20]).all()
    assert fits.converged.sum() == 39
    for lane in set(range(40)) - {20}:
        assert_allclose(fits.coef[lane], reference.frlm(x[lane], y[lane])[0], rtol=1e-8)


def test_units_do_not_matter():
    fit, columns = robust.frlm(X, Y), np.array([1e-9, 1, 1e9])
    for unit in 1e-8, 1e8:
        scaled = robust.frlm(X * columns, Y * unit)
        assert_allclose(scaled.coef * columns / unit, fit.coef, rtol=1e-10)
        assert_allclose(scaled.history / unit**2, fit.history, rtol=1e-10)


def test_deficient_inputs_give_the_least_norm():
    for x in DEFICIENT, X * [1, 0, 1], X[:, [0, 0, 1]], 0 * X, np.tile(X[:10], (3, 1)):
        assert_same(robust.frlm(x, Y), reference.frlm(x, Y))


def test_perfect_fits_stop_at_once():
    for x, y in (X, X @ [1, 2, 3]), (X, 0 * Y), (X[:1], Y[:1, None]):
        fit = robust.frlm(x, y)
        assert fit.steps == 0 and np.all(fit.weights == 1) and np.isfinite(fit.history).all()
        assert_allclose(fit.coef, np.linalg.lstsq(x, y)[0], atol=1e-13, strict=True)


def test_constant_losses():
    fit = robust.frlm(np.ones((30, 3)), np.resize([1.0, 3.0], 30))
    assert_allclose(fit.coef, 2 / 3)
    assert_allclose(fit.history, 1)


def test_float32_with_intercept(float32):
    def run(x, y):
        return robust.frlm(x, y, intercept=True)

    expected = reference.frlm(np.c_[X, np.ones(30)], Y)[0]
    for unit in 1e-8, 1, 1e8:
        fit = run(X + 100, Y * unit)
        assert fit.coef.dtype == fit.history.dtype == jnp.float32
        assert_allclose(fit.coef / unit, expected[:3], rtol=1e-3)
    constant = run(X, np.full(30, 0.7))
    assert constant.steps == 0
    assert_allclose(constant(X), 0.7, rtol=1e-6)
    for x in DEFICIENT + 1000, np.c_[X[:, :2], np.full(30, 0.3)]:
        rank_two = np.c_[X[:, :2], np.ones(30)]
        assert_allclose(run(x, Y)(x), rank_two @ reference.frlm(rank_two, Y)[0], atol=5e-3)
        assert np.abs(run(x, Y).coef).max() < 3


def test_step_limit_and_resuming():
    full = robust.frlm(X, Y)
    k = int(full.steps)
    short = robust.frlm(X, Y, max_steps=k - 1, throw=False)
    assert short.status == Status.STEP_LIMIT
    resumed = robust.frlm(X, Y, init=short, max_steps=1)
    assert k > 2 and resumed.converged
    assert_allclose(resumed.coef, full.coef, rtol=1e-10)


@pytest.mark.sweeps
def test_gradients_match_finite_differences_lane_by_lane():
    """The lanes: full rank, a deficient `x` whose null space turns, y = 0, and a failure."""
    turn, push = problem(5)
    xs, ys = np.array([X, DEFICIENT, X, X]), np.array([Y, Y, 0 * Y, Y])
    gaps = np.array([0, 0, 0, np.nan])

    def summary(t, x, y, gap):
        x = x @ (np.eye(3) + t * turn[:3]) * (1 + t * turn[:, :1])
        fit = robust.frlm(x, y * (1 + t * push) + gap, intercept=True, throw=False)
        return fit.coef @ push[:3] + fit.intercept + fit.weights @ push + fit.history[:9].sum()

    run = jax.jit(jax.vmap(jax.value_and_grad(summary), (None, 0, 0, 0)))
    gradients = run(0.0, xs, ys, gaps)[1]
    assert_allclose(
        gradients[:3], reference.slope(lambda t: run(t, xs, ys, gaps)[0], 1e-7)[:3], 1e-6
    )
    assert gradients[3] == 0


@pytest.mark.sweeps
def test_second_derivative():
    push = problem(5)[1]

    def coef(t):
        return robust.frlm(X[:, 0] + t * X[:, 1], Y + t * push, throw=False).coef[0]

    orders = jax.jit(lambda t: jax.jvp(lambda t: jax.jvp(coef, (t,), (1.0,)), (t,), (1.0,)))
    assert_allclose(orders(0.0)[1], reference.slope(lambda t: orders(t)[0]), rtol=1e-6)


def test_host_inputs():
    x, y = (50 * np.abs(X)).astype(np.uint8), np.round(Y).astype(int)
    assert_same(robust.frlm(pd.DataFrame(x), y.tolist()), reference.frlm(x.astype(float), y))


def test_errors_name_the_cause():
    for error, match, call in [
        (SolveError, "`x` has non-finite", lambda: robust.frlm(X * np.inf, Y)),
        (SolveError, "`y` has non-finite", lambda: robust.frlm(X, Y * np.nan)),
        (SolveError, "`tol`", lambda: robust.frlm(X, Y, tol=-1)),
        (ValueError, "shaped", lambda: robust.frlm(X, Y[1:])),
        (ValueError, "`max_steps`", lambda: robust.frlm(X, Y, max_steps=-1)),
        (ValueError, "`init`", lambda: robust.frlm(X, Y, init=Y)),
        (ValueError, "3 columns", lambda: robust.frlm(X, Y)(X[0])),
    ]:
        with pytest.raises(error, match=match):
            call()


def test_real_data(data):
    table = np.loadtxt(data / "rent.csv", delimiter=",", skiprows=1)[:30]
    assert_same(robust.frlm(table[:, :3], table[:, 3]), reference.frlm(table[:, :3], table[:, 3]))


@pytest.mark.sweeps
def test_a_dropped_row_has_no_derivative_in_its_weight():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    weights = 1.0 * (np.arange(12) != 3)
    gradient = jax.grad(lambda w: robust.frlm(x, y, weights=w, intercept=True).coef[0])(weights)
    assert np.array_equal(gradient != 0, weights != 0)


@pytest.mark.parametrize("n", [20, 33])
def test_a_line_that_is_exact_but_for_one_row(n):
    x = np.linspace(0, 1, n, dtype=np.float32).astype(float)
    ys = np.where(np.eye(n, dtype=bool), 9, 2 * x)
    fits = jax.vmap(lambda y: robust.frlm(x, y, pivot="median", throw=False))(ys)
    assert fits.converged.all()
    np.testing.assert_allclose(fits.coef, 2, atol=1e-9)
