"""Blocks of observations and constraints, against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.observations import reference
from tests.observations.reference import BEND, SLOPE

K, L = jk.kernels, jk.losses
RNG = np.random.default_rng(0)
X, Z, KNOTS = RNG.uniform(size=30), RNG.uniform(size=12), np.linspace(0, 1, 15)
Y = np.tanh(8 * (X - 0.5)) + 0.3 * RNG.standard_t(3, 30)
SLOPES = 8 / np.cosh(8 * (Z - 0.5)) ** 2 + RNG.standard_t(3, 12)
SETS = (X, 0), (Z, 1), (KNOTS, 1)
COUNTS = RNG.poisson(np.exp(Y.clip(-2, 2)))
LOSSES = {  # Each with its targets, and its sum in CVXPY.
    "square": (L.Square(), Y, lambda f: cp.sum_squares(Y - f) / 2),
    "huber": (L.Huber(0.2), Y, lambda f: cp.sum(cp.huber(Y - f, 0.2)) / 2),
    "tube": (L.EpsilonInsensitive(0.1), Y, lambda f: cp.sum(cp.pos(cp.abs(Y - f) - 0.1))),
    "logistic": (
        L.Logistic(),
        np.sign(Y),
        lambda f: cp.sum(cp.logistic(-cp.multiply(np.sign(Y), f))),
    ),
    "poisson": (
        L.Poisson(),
        COUNTS,
        lambda f: cp.sum(cp.exp(f) - cp.multiply(COUNTS, f) - cp.entr(COUNTS) - COUNTS),
    ),
}


def blocks(y=Y, loss=L.Huber(0.2), kappa=0.5, weight=0.1, upper=4.0, z=Z):
    return [
        jk.Observations(X, y, loss),
        jk.Observations(z, SLOPES, L.Huber(kappa), operator=jax.grad, weight=weight),
        jk.Constraint(KNOTS, SLOPE, lower=0, upper=upper),
    ]


def check(name, scale, lam):
    loss, y, total = LOSSES[name]
    model = jk.fit_observations(K.Gaussian(scale), blocks(y, loss), lam, intercept=True)
    objective, values, held = reference.solve(
        SETS,
        scale,
        lam,
        lambda f, g, _: total(f) / 30 + 0.1 * cp.sum(cp.huber(SLOPES - g, 0.5)) / 24,
        lambda *each: [each[2] >= 0, each[2] <= 4],
        intercept=True,
    )
    assert model.solution.objective == pytest.approx(objective, rel=1e-7)
    assert model.solution.gap < 1e-6 * objective and model.violations[2] < 1e-7
    for ours, theirs in zip(model.fitted, values, strict=True):
        # Under a tube a whole interval of intercepts may have that objective.
        level = np.mean(ours - theirs) if name == "tube" and ours is model.fitted[0] else 0
        assert_allclose(ours - level, theirs, atol=2e-3)
    assert_allclose(model(KNOTS, SLOPE), model.fitted[2], atol=1e-7)
    return model, held


def test_values_slopes_and_bounds_match_cvxpy():
    model, (low, high) = check("huber", 0.1, 1e-3)
    assert_allclose(model.multipliers[2], low.dual_value - high.dual_value, atol=1e-6)
    assert model.multipliers[2].min() < 0 < model.multipliers[2].max()
    assert model.multipliers[0] is None and "violation" in repr(model)


@pytest.mark.sweeps
@pytest.mark.parametrize("name", LOSSES)
@given(scale=st.floats(0.08, 0.5), power=st.floats(-7, -1))
def test_any_loss_at_any_lam(name, scale, power):
    check(name, scale, 10**power)


@pytest.mark.sweeps
def test_derivatives_in_everything_with_jax_as_it_comes():
    def value(p):
        scale, lam, kappa, weight, upper, shift = p
        given = blocks(Y + shift * X, kappa=kappa, weight=weight, upper=upper, z=Z + shift)
        model = jk.fit_observations(K.Gaussian(scale), given, lam, intercept=True, throw=False)
        return jnp.sum(jnp.sin(model(KNOTS))) + model.solution.objective

    p = np.array([0.1, 1e-3, 0.5, 0.1, 4, 0.01])
    expected = [(value(p + 1e-5 * step) - value(p - 1e-5 * step)) / 2e-5 for step in np.diag(p)]
    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.stack([p, -p]))
    assert_allclose(slopes[0] * p, expected, rtol=1e-3, atol=1e-5)
    assert np.isnan(values[1]) and values.dtype == np.float32


def test_contradictions_are_infeasible():
    given = [
        jk.Observations(X, Y),
        jk.Constraint([0.2], lower=1),
        jk.Constraint([0.2], upper=0.999),
    ]
    assert (
        jk.fit_observations(K.Gaussian(0.2), given, 1e-3, throw=False).status
        == jk.Status.INFEASIBLE
    )
    given[2] = jk.Constraint([0.2], upper=1.0)
    assert jk.fit_observations(K.Gaussian(0.2), given, 1e-3)([0.2]) == pytest.approx(1, abs=1e-10)
    given[2] = jk.Constraint([0.2], lower=2.0, upper=1.0)
    with pytest.raises(jk.SolveError, match="contradict"):
        jk.fit_observations(K.Gaussian(0.2), given, 1e-3)


@pytest.mark.sweeps
def test_units_of_the_inputs_need_no_care():
    def fitted(unit):
        given = [
            jk.Observations(X * unit, Y + 1e6, L.Absolute()),
            jk.Observations(
                Z * unit, SLOPES / unit**2, L.Huber(unit**-2), BEND, weight=1e-3 * unit**4
            ),
            jk.Constraint(KNOTS * unit, SLOPE, lower=0),
        ]
        return jk.fit_observations(K.Gaussian(0.2 * unit), given, 1e-4, intercept=True)(X * unit)

    for unit in 1e-6, 1e7:
        assert_allclose(fitted(unit), fitted(1.0), rtol=0, atol=1e-6)


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [L.Huber(0.3), jk.convex.Norm(2)], ids=["huber", "norm"])
def test_a_kernel_of_blocks_fits_as_the_ordinary_one_does(loss):
    y = np.c_[Y, np.sin(5 * X), X] + 9 * (np.arange(30) == 4)[:, None]
    options = dict(
        weights=RNG.uniform(size=30), mask=RNG.uniform(size=y.shape) > 0.15, intercept=True
    )
    options["offset"] = X

    def value(scale, of_blocks):
        kernel = K.Gaussian(scale) * K.FromFunction(identity) if of_blocks else K.Gaussian(scale)
        return jnp.sum(jnp.sin(jk.fit(kernel, X, y, loss, 1e-3, **options)(Z)))

    assert_allclose(*(jax.value_and_grad(value)(0.2, flag) for flag in (True, False)), rtol=1e-5)


def identity(x, z):
    return jnp.eye(3)


@pytest.mark.sweeps
def test_separable_kernels_add():
    theta, measure = np.arange(3.0), [1.0, 2, 3]
    y = np.sin(4 * X[:, None] + theta) + Y[:, None]
    terms = [K.Separable(k, K.Laplace(), theta, measure) for k in (K.Gaussian(0.1), K.Matern32())]
    whole = K.Separable(K.Gaussian(0.1) + K.Matern32(), K.Laplace(), theta, measure)
    found = (jk.fit(k, X, y, L.Huber(0.2), 1e-3, intercept=True)(Z) for k in (sum(terms), whole))
    assert_allclose(*found, atol=1e-6)


@pytest.mark.sweeps
def test_products_without_the_gram():
    given = blocks()[:2]
    found = (
        jk.fit_observations(K.Matern52(0.3), given, 1e-4, gram=way)(Z)
        for way in ("dense", "matrix_free")
    )
    assert_allclose(*found, atol=1e-6)


def test_a_model_holds_no_code(tmp_path):
    model = jk.fit_observations(K.Gaussian(0.1), blocks(), 1e-3, intercept=True)
    jk.save(tmp_path / "model.jk", model)
    assert_allclose(jk.load(tmp_path / "model.jk")(KNOTS, SLOPE), model.fitted[2], atol=1e-9)
    assert np.isnan(model([0.5, np.nan])).tolist() == [False, True]


@pytest.mark.sweeps
def test_selection_holds_out_whole_rows():
    folds, lams, scales = np.arange(30) % 2, np.array([1e-2, 1e-4]), np.array([0.1, 0.3])
    given = [jk.Observations(X, Y), jk.Observations(Z, SLOPES, operator=SLOPE, weight=0.01)]
    best = jk.search(K.Gaussian(scales), given, lam=lams, folds=folds)
    trained = [jk.Observations(X[folds == 1], Y[folds == 1]), given[1]]
    model = jk.fit_observations(K.Gaussian(0.3), trained, 1e-4, intercept=True)
    expected = np.mean((model(X) - Y)[folds == 0] ** 2) / 2
    assert best.validation.scores[1, 1, 0] == pytest.approx(expected)
    assert best.model.kernel.lengthscale == scales[best.validation.best_index[0]]


@pytest.mark.sweeps
def test_a_kernel_is_learned_from_spoilt_gradients():
    x, new = RNG.uniform(-1, 1, (2, 60, 2))
    slopes = jax.vmap(jax.grad(lambda p: jnp.sin(3 * p[0]) + p[1] / 4))
    y = slopes(x) + 0.02 * RNG.normal(size=x.shape) + 50 * (np.arange(60) % 15 == 0)[:, None]
    best = jk.learn(K.Gaussian(np.ones(2)), [jk.Observations(x, y, L.Huber(), jax.grad)])
    short, long = best.model.kernel.lengthscale
    assert long > 3 * short and best.validation.best_loss[0].kappa < 0.1
    assert np.abs(best.model(new, jax.grad) - slopes(new)).mean() < 0.03
