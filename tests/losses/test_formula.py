"""Losses from formulas, beside built-in ones, CVXPY on the primal, statsmodels and scikit-learn."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import jaxkern as jk
from tests import reference

G, K, L, S = jk.grams, jk.kernels, jk.losses, jk.solvers
F = L.FromFunction
N = 30
X, GRAM, Y = reference.problem(N)
CURVES = reference.problem(N, 3)[2]
OUTPUTS = reference.gaussian(np.arange(3.0), np.arange(3.0))
PHI = reference.root(GRAM)
SIGNS = np.where(np.median(Y) < Y, 1.0, -1.0)
_rng = np.random.default_rng(2)
EXPOSURE = _rng.uniform(0.5, 2, N)
COUNTS = _rng.poisson(EXPOSURE * np.exp(np.sin(2 * X[:, 0]))).astype(float)
sweep = pytest.mark.sweeps


def huber(y, p, kappa):
    size = jnp.abs(y - p)
    return jnp.where(size < kappa, size**2 / 2, kappa * (size - kappa / 2))


def pinball(y, p, tau):
    return jnp.maximum(tau * (y - p), (tau - 1) * (y - p))


def tube(y, p, epsilon):
    return jnp.maximum(jnp.abs(y - p) - epsilon, 0)


def hinge(y, p, _):
    return jax.nn.relu(1 - y * p)


def logistic(y, p, _):
    return jax.nn.softplus(-y * p)


def elastic(y, p, share):
    return jnp.abs(y - p) + share * (y - p) ** 2 / 2


def log_cosh(y, p, scale):
    return scale**2 * (jnp.logaddexp((y - p) / scale, (p - y) / scale) - jnp.log(2))


def expectile(y, p, tau):
    return jnp.abs(tau - (y < p)) * (y - p) ** 2


def poisson(y, p, _):
    return jnp.exp(p) - y * p + jax.scipy.special.xlogy(y, y) - y


def softmax(y, p, _):
    return -y * jax.nn.log_softmax(p)


def row_huber(y, p, kappa):
    squared = jnp.sum((y - p) ** 2)
    far = kappa * jnp.sqrt(jnp.maximum(squared, kappa**2 / 4)) - kappa**2 / 2
    return jnp.where(squared < kappa**2, squared / 2, far)


def twin(formula, built_in, y=Y, curves=False, marks=sweep):
    name = formula.__name__ + "-curves" * curves
    return pytest.param(formula, built_in, y, curves, id=name, marks=marks)


TWINS = [
    twin(huber, L.Huber, marks=()),
    twin(tube, L.EpsilonInsensitive, marks=()),
    twin(pinball, L.Pinball),
    twin(hinge, lambda _: L.Hinge(), SIGNS),
    twin(logistic, lambda _: L.Logistic(), SIGNS),
    twin(elastic, lambda share: jk.convex.AddSquare(jk.convex.Norm(1), share)),
    twin(log_cosh, L.LogCosh),
    twin(expectile, L.Expectile, CURVES, True),
    twin(poisson, lambda _: L.Poisson(), COUNTS),
    twin(pinball, L.Pinball, CURVES, True),
    twin(row_huber, L.Huber, CURVES, True),
    twin(softmax, lambda _: L.Softmax(), reference.labels(L.Softmax(), CURVES)),
]
each_twin = pytest.mark.parametrize(("formula", "built_in", "y", "curves"), TWINS)


def solved(loss, y, curves, t=0.0):
    gram = G.Separable(GRAM, OUTPUTS) if curves else GRAM
    extras = reference.extras(y, whole_rows=y.ndim == 2 and not curves)
    offset = 0.1 * X[:, 1] + t * X[:, 0] if y.ndim == 1 or curves else None
    return jk.solve(gram, y, loss, 0.02 + t / 50, offset=offset, **extras)


@each_twin
def test_a_formula_is_its_built_in_twin(formula, built_in, y, curves):
    found, expected = (solved(loss, y, curves) for loss in (F(formula, 0.3), built_in(0.3)))
    assert abs(found.objective - expected.objective) <= found.gap + expected.gap
    assert found.gap < 1e-9
    centred = [s.fitted - (formula is softmax) * s.intercept.mean() for s in (found, expected)]
    assert_allclose(*centred, atol=1e-5)


@pytest.mark.parametrize(("formula", "built_in", "y", "curves"), [*TWINS[2::3], TWINS[10]])
@sweep
def test_derivatives(formula, built_in, y, curves):
    def value(make, t):
        found = solved(make(0.3 + t), y, curves, t)
        return found.objective + jnp.sum(
            jnp.sin(found.fitted - (formula is softmax) * found.intercept.mean())
        )

    expected = float(jax.grad(value, 1)(built_in, 0.0))
    found = jax.jit(jax.grad(lambda t: value(lambda p: F(formula, p), t)))(0.0)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("formula", [huber, tube])
@sweep
def test_derivatives_in_y_and_of_second_order(formula):
    def value(make, t):
        return jnp.sum(jnp.sin(jk.solve(GRAM, Y + t * X[:, 0], make(0.3 + t), 0.02).fitted))

    def both(make):
        return jax.jvp(jax.grad(lambda t: value(make, t)), (0.0,), (1.0,))

    twin = L.Huber if formula is huber else L.EpsilonInsensitive
    assert_allclose(both(lambda p: F(formula, p)), both(twin), rtol=1e-5)


@pytest.mark.parametrize("formula", [huber, pinball])
@given(scale=st.sampled_from([1e-8, 1e-3, 1e3, 1e8]), level=st.sampled_from([0, 1e4]))
@sweep
def test_units_do_not_matter(formula, scale, level):
    def fitted(scale, level):
        loss, lam = (
            (F(huber, 0.3 * scale), 0.02) if formula is huber else (F(pinball, 0.3), 0.02 / scale)
        )
        return jk.solve(GRAM, scale * (Y + level), loss, lam, intercept=True).fitted / scale - level

    assert_allclose(fitted(scale, level), fitted(1.0, 0), atol=1e-5)


def by_cvxpy(losses, constraints=lambda p: [], lam=0.02):
    w, b = cp.Variable(N), cp.Variable()
    p = PHI @ w + b
    task = cp.Problem(
        cp.Minimize(cp.sum(losses(p)) / N + lam * cp.sum_squares(w) / 2), constraints(p)
    )
    task.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return task.value, p.value


def above(y, p, margin):
    return jnp.where(p >= y + margin, (p - y) ** 2, jnp.inf)


DOMAINS = {
    "barrier": (
        F(lambda y, p: jnp.where(p > 0, y / p + p, jnp.inf)),
        COUNTS + 0.1,
        lambda p: cp.multiply(COUNTS + 0.1, cp.inv_pos(p)) + p,
        lambda p: [],
    ),
    "identity link": (
        F(lambda y, p: p - y * jnp.log(p)),
        COUNTS * (X[:, 0] > 0),
        lambda p: p - cp.multiply(COUNTS * (X[:, 0] > 0), cp.log(p + 1e-300)),
        lambda p: [p >= 0],
    ),
    "envelope": (F(above, 0.1), Y, lambda p: cp.square(p - Y), lambda p: [p >= Y + 0.1]),
    "power": (
        F(lambda y, p: jnp.abs(y - p) ** 1.5),
        Y,
        lambda p: cp.abs(Y - p) ** 1.5,
        lambda p: [],
    ),
}


@pytest.mark.parametrize(("loss", "y", "losses", "constraints"), DOMAINS.values(), ids=DOMAINS)
@sweep
def test_domains_and_unbounded_curvature(loss, y, losses, constraints):
    found = jk.solve(GRAM, y, loss, 0.02, intercept=True)
    value, fitted = by_cvxpy(losses, constraints)
    assert found.objective == pytest.approx(value, abs=1e-7)
    assert_allclose(found.fitted, fitted, atol=1e-4)


@sweep
def test_the_edge_of_a_domain_moves_with_y_and_the_parameters():
    @jax.jit
    def value(t):
        loss = F(above, 0.1 + t)
        return jnp.sum(jnp.sin(jk.solve(GRAM, Y + t * X[:, 0], loss, 0.02, intercept=True).fitted))

    assert jax.grad(value)(0.0) == pytest.approx(float(reference.central(value, 0.0)), rel=1e-4)


@pytest.mark.parametrize("steps", [0, 1, 2])
@sweep
def test_the_gap_bounds_an_unfinished_solve(steps):
    optimum = by_cvxpy(lambda p: cp.abs(Y - p) + 0.15 * cp.square(Y - p))[0]
    found = jk.solve(GRAM, Y, F(elastic, 0.3), 0.02, intercept=True, max_steps=steps, throw=False)
    assert found.objective - found.gap <= optimum + 1e-9 <= found.objective + 2e-9


def test_poisson_beside_statsmodels():
    offset = np.log(EXPOSURE)
    found = jk.solve(
        0 * GRAM, COUNTS, L.Poisson(), 1.0, offset=offset, covariates=X, intercept=True
    )
    expected = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), offset=offset).fit()
    assert_allclose([found.intercept, *found.covariate_coef], expected.params, atol=1e-6)
    assert found.objective == pytest.approx(expected.deviance / (2 * N), rel=1e-10)


@pytest.mark.sweeps
@pytest.mark.parametrize("power", [1.0, 1.5, 2.0])
def test_tweedie_beside_scikit_learn(power):
    y = COUNTS + 0.5 * (power == 2)
    model = jk.fit(K.Linear(), X, y, L.Tweedie(power), 0.1, intercept=True)
    peer = TweedieRegressor(power=power, alpha=0.1, link="log", solver="newton-cholesky", tol=1e-12)
    expected = peer.fit(X, y).predict(X)
    assert_allclose(np.exp(model(X)), expected, rtol=1e-6)
    deviance = mean_tweedie_deviance(y, expected, power=power)
    assert L.Tweedie(power)(np.log(expected), y) == pytest.approx(N * deviance / 2, rel=1e-10)


@pytest.mark.parametrize("intercept", [False, True])
@sweep
def test_counts_in_the_millions_from_tiny_exposures_in_float32(intercept):
    y = np.random.default_rng(0).poisson(1e6 * np.exp(np.sin(X[:, 0])))
    options = dict(offset=np.log(1e-6 * EXPOSURE), intercept=intercept)
    gram = K.Laplace()(X)
    expected = np.asarray(jk.solve(gram, y, L.Poisson(), 1.0, **options).fitted)
    assert_allclose(expected, np.log(y), atol=0.01)
    with jax.enable_x64(False):
        assert_allclose(
            jk.solve(np.asarray(gram), y, L.Poisson(), 1.0, **options).fitted, expected, atol=1e-3
        )


GROUP = np.arange(N) < 6
NO_MINIMUM = {
    "no counts": (L.Poisson(), 0 * COUNTS, None),
    "a group with no counts": (L.Poisson(), COUNTS * ~GROUP, np.c_[GROUP, X[:, 0]]),
    "separated": (L.Logistic(), np.sign(X[:, 0]), X),
    "a group of one class": (L.Logistic(), np.where(GROUP, 1, SIGNS), np.c_[GROUP, X[:, 0]]),
    "a group that lacks a class": (L.Softmax(), np.eye(3)[np.arange(N) % (3 - GROUP)], GROUP),
}


@pytest.mark.parametrize(("loss", "y", "covariates"), NO_MINIMUM.values(), ids=NO_MINIMUM)
@sweep
def test_no_minimum(loss, y, covariates):
    with jax.enable_x64(False):
        found = jk.solve(GRAM, y, loss, 0.02, covariates=covariates, intercept=True, throw=False)
        assert found.status == jk.Status.UNBOUNDED and "No minimum" in found.message


@sweep
def test_a_squared_hinge_reaches_its_minimum_on_separated_classes():
    loss = F(lambda y, p: jax.nn.relu(1 - y * p) ** 2)
    y = np.where(GROUP, 1, SIGNS)
    assert jk.solve(GRAM, y, loss, 0.02, covariates=GROUP, intercept=True).converged


FAULTS = {
    "Cauchy": (F(lambda y, p: jnp.log1p((y - p) ** 2)), Y, "not convex"),
    "ramp": (F(lambda y, p: jnp.minimum(jnp.abs(y - p), 1)), Y, "not convex"),
    "row": (F(lambda y, p: jnp.log1p(jnp.sum((y - p) ** 2))), CURVES, "not convex"),
    "NaN": (F(lambda y, p: jnp.exp(p) - jnp.log(y) * p), Y, "NaN or infinite at every"),
    "negative count": (L.Poisson(), COUNTS - 1, "must not be negative"),
    "gamma of zero": (L.Tweedie(2), COUNTS, "nor zero"),
    "power": (L.Tweedie(3), COUNTS + 1, "power <= 2"),
}


@pytest.mark.parametrize(("loss", "y", "words"), FAULTS.values(), ids=FAULTS)
@sweep
def test_faults_are_named(loss, y, words):
    with pytest.raises(jk.SolveError, match=words):
        jk.solve(GRAM, y, loss, 0.02)


@sweep
def test_a_domain_out_of_reach():
    with pytest.raises(jk.SolveError, match="could not be kept"):
        jk.solve(0 * GRAM, Y, F(above, 0.1), 0.02)


@sweep
def test_a_lane_that_is_nan_spoils_no_other():
    def total(scale, level):
        loss = F(lambda y, p, level: jnp.sqrt(level) * (y - p) ** 2, level)
        found = jk.solve(scale * GRAM, scale * Y, loss, 0.02, throw=False, solver=S.Newton())
        return jnp.where(found.converged, jnp.sum(jnp.nan_to_num(found.fitted)), 0)

    both = jax.grad(lambda s: jax.vmap(total, (None, 0))(s, jnp.array([1.0, -1.0])).sum())(1.0)
    assert both == pytest.approx(float(jax.grad(total)(1.0, 1.0)), rel=1e-6)


def test_a_traced_value_must_be_a_parameter():
    with pytest.raises(ValueError, match="Pass that as a parameter"):
        jax.grad(lambda k: jk.solve(GRAM, Y, F(lambda y, p: huber(y, p, k)), 0.02).objective)(0.3)


@pytest.mark.parametrize(
    "options",
    [
        dict(gram="matrix_free"),
        dict(gram="nystrom", centres=10),
        dict(kernel=K.Linear(), regularizer=jk.regularizers.Lp(1.5)),
        dict(solver=S.BlockCoordinate(), tol=1e-10),
        dict(covariates=X[:, 0] ** 2),
    ],
    ids=lambda options: "-".join(options),
)
@sweep
def test_other_grams_and_solvers(options):
    options = dict(kernel=K.Gaussian(), x=X, y=Y, lam=0.02, intercept=True) | options
    found, expected = (jk.fit(loss=loss, **options) for loss in (F(huber, 0.3), L.Huber(0.3)))
    assert_allclose(found.solution.fitted, expected.solution.fitted, atol=1e-4)


@sweep
def test_parameters_form_grids():
    taus, lams = np.array([0.3, 0.7]), [0.1, 0.01, 0.003]
    found, expected = (
        jk.cross_validate(GRAM, Y, loss, lams) for loss in (F(pinball, taus), L.Pinball(taus))
    )
    assert_allclose(found.scores, expected.scores, rtol=1e-5)
    assert found.best_loss.parameters[0] == expected.best_loss.tau


@sweep
def test_counts_are_scored_on_their_own_scale():
    folds = np.where(GROUP, 0, -1)
    fitted = jk.solve(GRAM, COUNTS, L.Poisson(), 0.02, weights=~GROUP).fitted[GROUP]
    errors = np.mean((COUNTS[GROUP] - np.exp(fitted)) ** 2), L.Poisson()(fitted, COUNTS[GROUP]) / 6
    for metric, expected in zip((None, "loss"), errors, strict=True):
        found = jk.cross_validate(GRAM, COUNTS, L.Poisson(), 0.02, folds=folds, metric=metric)
        assert_allclose(found.score, expected, rtol=1e-6)


def test_saving_says_what_to_do(tmp_path):
    with pytest.raises(TypeError, match="Write the formula with `def`"):
        jk.save(tmp_path / "loss.jk", F(lambda y, p: (y - p) ** 2))
    jk.save(tmp_path / "loss.jk", F(huber, 0.5))
    with pytest.raises(ValueError, match=r"custom=\[huber\]"):
        jk.load(tmp_path / "loss.jk")
    assert jk.load(tmp_path / "loss.jk", custom=[huber])(0.0, 3.0) == 1.375
