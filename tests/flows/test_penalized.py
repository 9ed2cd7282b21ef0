import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxkern import SolveError, Status
from jaxkern.flows import descend, penalized, penalized_predictions
from tests.flows._data import CROSS, GRAMS, Y2, K, N, Y, difference, laplace

FORMS = [(1, "lam"), (np.inf, "lam"), (1, "radius"), (np.inf, "radius")]
EYE = np.eye(N)
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def by_cvxpy(q, b, norm, lam=0.0, radius=None):
    x = cp.Variable(N)
    objective = cp.quad_form(x, cp.psd_wrap(q)) / 2 - b @ x + lam * cp.norm(x, norm)
    problem = cp.Problem(
        cp.Minimize(objective), [] if radius is None else [cp.norm(x, norm) <= radius]
    )
    problem.solve(cp.CLARABEL, **TIGHT)
    return problem.value, x.value


@pytest.mark.parametrize(("norm", "form"), FORMS)
@given(
    seed=st.integers(0, 999),
    name=st.sampled_from(list(GRAMS)),
    level=st.sampled_from([0.03, 0.5, 2.0, 30.0]),
    ridge=st.sampled_from([0.0, 0.01]),
)
def test_matches_cvxpy(norm, form, seed, name, level, ridge):
    gram, y = GRAMS[name], np.random.default_rng(seed).normal(size=N)
    fit = penalized(gram, y, norm, ridge=ridge, throw=False, **{form: level})
    value, _ = by_cvxpy(gram + ridge * EYE, y, norm, **{form: level})
    assert fit.status == (Status.UNBOUNDED if value == -np.inf else Status.CONVERGED)
    if fit.converged:
        assert_allclose(fit.objective, value, rtol=1e-7, atol=1e-9)
        assert fit.gap <= 1e-7 * abs(fit.objective)
        assert form == "lam" or np.linalg.norm(fit.coef, norm) <= level * (1 + 1e-14)


@pytest.mark.parametrize(("norm", "form"), FORMS)
def test_the_gap_bounds_the_exact_one(norm, form, float32):
    gram, y, dual = np.float32(K), np.float32(Y), np.inf if norm == 1 else 1
    for level in 0.125, 0.25, 0.5:
        fit = penalized(gram, y, norm, **{form: level}, precision="float32")
        x = np.asarray(fit.coef, float)
        residual = y - gram.astype(float) @ x
        size, pull = np.linalg.norm(x, norm), np.linalg.norm(residual, dual)
        support = max(level, pull) * size if form == "lam" else level * pull
        assert max(support - x @ residual, 0) < fit.gap


def test_weights_over_six_decades():
    for seed in range(12):
        weights = 10 ** np.random.default_rng(seed).uniform(-3, 3, N)
        fit = penalized(K, Y, np.inf, 1.0, ridge=0.01, weights=weights)
        residual = weights * (Y - K @ fit.coef) - 0.01 * fit.coef
        shares = fit.coef / weights  # The copies of a row share its coefficient.
        inside = abs(shares) < (1 - 1e-9) * abs(shares).max()
        assert_allclose((residual / weights)[inside], 0, atol=1e-7)
        assert_allclose(residual @ np.sign(shares), 1, rtol=1e-6)


def test_zeros_are_exact_and_columns_are_apart():
    fit = penalized(K, Y2, 1, 0.3)
    expected = np.stack([by_cvxpy(K, y, 1, 0.3)[1] for y in Y2.T], 1)
    assert_allclose(fit.predict(CROSS), CROSS @ expected, atol=1e-7)
    assert np.array_equal(fit.coef == 0, np.abs(expected) < 1e-7) and (fit.coef == 0).any()


@pytest.mark.parametrize("t", [0.0, 0.2, 0.7, 9.0])
def test_proposition_4_sign_descent_is_the_box_constraint_on_a_diagonal_gram(t):
    diagonal = np.linspace(0.5, 2, N)
    expected = np.sign(Y) * np.minimum(t, np.abs(Y / diagonal))
    assert_allclose(penalized(np.diag(diagonal), Y, np.inf, radius=t).coef, expected, atol=1e-12)
    path = descend(np.diag(diagonal), Y, "sign", step_size=1e-4, max_steps=round(t / 1e-4))
    assert_allclose(path.coef, expected, atol=1e-4)


def test_unbounded_exactly_when_duplicates_differ_by_more_than_twice_lam():
    gram, edge = GRAMS["duplicates"], np.max(np.abs(Y[::2] - Y[1::2])) / 2
    assert penalized(gram, Y, 1, 1.001 * edge).converged
    with pytest.raises(SolveError, match="unbounded.*`ridge`"):
        penalized(gram, Y, 1, 0.999 * edge)
    assert penalized(gram, Y, 1, 0.5 * edge, ridge=1e-3).converged


@pytest.mark.sweeps
def test_second_derivatives():
    def loss(p):
        fit = penalized(K + p[0] * K**2, Y + p[1], 1, ridge=p[2], radius=p[3], throw=False)
        return jnp.sum(fit.fitted**3) + fit.objective

    point = np.array([0.1, 0.1, 0.1, 2.0])
    both = jax.jit(lambda p: jax.jvp(jax.grad(loss), (p,), (jnp.ones(4),)))
    gradient, hessian = both(point)
    assert_allclose(gradient, difference(loss, point), rtol=1e-6)
    assert_allclose(hessian, (both(point + 1e-5)[0] - both(point - 1e-5)[0]) / 2e-5, rtol=1e-5)


def test_float32_gradient_beside_unbounded_and_invalid_lanes(float32):
    gram, lam = GRAMS["duplicates"], 0.55 * np.max(np.abs(Y[::2] - Y[1::2]))

    def total(y, lams):
        fits = jax.vmap(lambda lam: penalized(np.float32(gram), y, 1, lam, throw=False))(lams)
        return fits.objective[0], fits

    gradient, fits = jax.jit(jax.grad(total, has_aux=True))(
        Y.astype(np.float32), np.array([lam, 0.01, np.nan])
    )
    assert list(fits.status) == [Status.CONVERGED, Status.UNBOUNDED, Status.INVALID_PARAMETER]
    assert gradient.dtype == np.float32
    assert_allclose(gradient, -by_cvxpy(gram, Y, 1, lam)[1], atol=1e-4)


@pytest.mark.parametrize(("norm", "form"), FORMS)
def test_units_and_trivial_problems(norm, form):
    coef = penalized(K, Y, norm, **{form: 0.4}).coef
    for unit in 1e-8, 1e8:
        assert_allclose(penalized(K, unit * Y, norm, **{form: 0.4 * unit}).coef / unit, coef)
    fit = penalized(K, 0 * Y, norm, **{form: 1})
    assert fit.steps == 0 and not fit.coef.any()


@pytest.mark.sweeps
def test_float32_finds_the_face_that_the_derivative_needs():
    @jax.jit
    @jax.grad
    def slope(scale, x, y):
        gram = jnp.exp(-scale * jnp.sum((x[:, None] - x) ** 2, 2))
        return jnp.sum(penalized_predictions(gram, y, np.inf, 2.0, ridge=0.1).fitted[:5])

    for seed in range(100, 140):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(30, 2))
        given = [np.float32(a) for a in (0.5, x, np.sin(2 * x[:, 0]) + 0.2 * rng.normal(size=30))]
        assert_allclose(slope(*given), slope(*map(np.float64, given)), rtol=0.02, atol=2e-3)


def test_the_step_limit_is_reported():
    gram = np.exp(-((np.arange(N)[:, None] - np.arange(N)) ** 2) / 200)
    fit = penalized(gram, Y, np.inf, radius=100)
    assert penalized(gram, Y, np.inf, radius=100, max_steps=fit.steps).converged
    short = penalized(gram, Y, np.inf, radius=100, max_steps=1, throw=False)
    assert short.status == Status.STEP_LIMIT and short.objective > fit.objective


@pytest.mark.parametrize(
    ("y", "options", "error", "match"),
    [
        (Y * np.inf, {"lam": 0.1}, SolveError, "`y`"),
        (Y, {"lam": 0.0}, SolveError, "`lam`"),
        (Y, {"radius": -1.0}, SolveError, "`radius`"),
        (Y, {"lam": 0.1, "ridge": -1.0}, SolveError, "`ridge`"),
        (Y, {}, ValueError, "either"),
        (Y, {"lam": 0.1, "norm": 2}, ValueError, "`norm`"),
    ],
)
def test_bad_input_names_its_cause(y, options, error, match):
    with pytest.raises(error, match=match):
        penalized(K, y, **{"norm": 1} | options)


@pytest.mark.parametrize(
    ("norm", "lam", "ridge"), [(1, 0.4, 0.3), (np.inf, 3.0, 0.3), (np.inf, 3.0, 0), (np.inf, 99, 1)]
)
def test_prediction_forms_are_optimal_with_their_own_predictions_as_targets(norm, lam, ridge):
    """CVXPY solves the paper's objective, with the new points' targets set to our predictions."""
    fit = penalized_predictions(K, Y, norm, lam, cross_gram=CROSS, ridge=ridge)
    joint = np.block([[K, CROSS.T], [CROSS, CROSS @ np.linalg.solve(K, CROSS.T) + np.eye(5)]])
    f, y = cp.Variable(N + 5), np.concatenate([Y, fit.predictions])
    objective = cp.quad_form(y - f, joint) / 2 + ridge * cp.sum_squares(f) / 2
    cp.Problem(cp.Minimize(objective + lam * cp.norm(f, norm))).solve(cp.CLARABEL, **TIGHT)
    assert_allclose(np.concatenate([fit.fitted, fit.predictions]), f.value, atol=1e-5)
    assert_allclose(fit.predict(CROSS), fit.predictions)


def test_predictions_that_nothing_holds_are_unbounded():
    with pytest.raises(SolveError, match="unbounded"):
        penalized_predictions(K, Y, 1, 0.4, cross_gram=9 * CROSS)


def test_derivative_of_a_shared_bound():
    def loss(p):
        fit = penalized_predictions(
            K, Y + p[0], np.inf, p[1], cross_gram=CROSS * p[2], ridge=p[3], throw=False
        )
        return jnp.sum(fit.predictions**2) + jnp.sum(fit.fitted)

    point = np.array([0.1, 3.0, 1.0, 0.3])
    assert_allclose(jax.jit(jax.grad(loss))(point), difference(loss, point), rtol=1e-5)


def test_a_bound_of_zero_does_not_move():
    def total(y):
        return penalized_predictions(K, y, np.inf, 2.0, cross_gram=CROSS, ridge=0.1).fitted.sum()

    assert not jax.grad(total)(0 * Y).any()


@pytest.mark.sweeps
def test_weights_over_six_orders_of_magnitude_in_float32():
    converged = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=40)
        gram, y = laplace(x, x), np.sin(2 * x) + 0.3 * rng.normal(size=40)
        weights = 10 ** rng.uniform(-3, 3, 40)
        exact, found = (
            penalized(gram, y, np.inf, 0.1, ridge=1.0, weights=weights, throw=False, precision=t)
            for t in ("float64", "float32")
        )
        q = weights[:, None] * gram * weights + np.diag(weights)
        share = np.float64(found.coef) / weights
        objective = share @ (q @ share / 2 - weights * y) + 0.1 * abs(share).max()
        assert exact.converged and objective - exact.objective <= found.gap
        assert not found.converged or abs(found.fitted - exact.fitted).max() < 0.01 * y.std()
        converged.append(found.converged)
    assert np.mean(converged) >= 0.9
