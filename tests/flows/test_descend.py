import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern import SolveError, Status, grams, kernels
from jaxkern.flows import descend
from tests.flows._data import (
    CROSS,
    GRAMS,
    PHI,
    Y2,
    Y_NEW,
    K,
    N,
    X,
    Y,
    difference,
    reference_path,
    reference_stop,
)

RULES = ["gradient", "sign", "coordinate"]


@pytest.mark.parametrize("rule", RULES)
@given(seed=st.integers(0, 999), name=st.sampled_from(list(GRAMS)), steps=st.integers(0, 600))
def test_matches_a_plain_loop(rule, seed, name, steps):
    y, gram = np.random.default_rng(seed).normal(size=N), GRAMS[name]
    fit = descend(gram, y, rule, max_steps=steps)
    assert_allclose(fit.coef, reference_path(gram, y, rule, steps)[-1], atol=1e-12)
    assert_allclose(fit.fitted, gram @ fit.coef, atol=1e-12)
    assert fit.converged and fit.steps == steps and not fit.stopped_early


@pytest.mark.parametrize("rule", RULES)
def test_proposition_5_descents_are_gradient_descent_on_features(rule):
    """The loss is the squared ℓ2, the ℓ1 or the ℓ∞ norm of the residual."""
    loss = {
        "gradient": lambda r: r @ r / 2,
        "sign": lambda r: jnp.abs(r).sum(),
        "coordinate": lambda r: jnp.abs(r).max(),
    }[rule]
    gradient, weights = jax.jit(jax.grad(lambda w: loss(Y - PHI @ w))), np.zeros(3)
    for _ in range(300):
        weights -= 0.01 * np.asarray(gradient(weights))
    assert_allclose(PHI.T @ descend(PHI @ PHI.T, Y, rule, max_steps=300).coef, weights, atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "nesterov"), [("gradient", True), ("sign", False), ("coordinate", True)]
)
def test_momentum_validation_and_path(rule, nesterov):
    options = {"momentum": 0.5, "nesterov": nesterov}
    path = reference_path(K, Y, rule, 700, **options)
    best, error = reference_stop(path, CROSS, Y_NEW, 260)
    fit = descend(
        K, Y, rule, max_steps=700, validation=(CROSS, Y_NEW), patience=260, path_every=30, **options
    )
    assert fit.steps == best and fit.steps_run == min(best + 260, 700)
    assert fit.stopped_early == (best + 260 <= 700)
    assert_allclose(fit.validation_error, error)
    assert_allclose(fit.predict(CROSS), CROSS @ path[best], atol=1e-12)
    assert_allclose(fit.path_steps, np.minimum(np.arange(25) * 30, fit.steps_run))
    assert_allclose(fit.path, path[np.asarray(fit.path_steps)], atol=1e-12)


@pytest.mark.parametrize(
    ("rule", "gram", "matrix"),
    [
        ("coordinate", grams.MatrixFree(kernels.Laplace(1.0), X), K),
        ("sign", grams.Features(PHI), PHI @ PHI.T),
    ],
)
def test_outputs_and_masks_on_implicit_grams(rule, gram, matrix):
    mask = np.arange(2 * N).reshape(N, 2) % 5 != 0
    fit = descend(gram, np.where(mask, Y2, np.nan), rule, max_steps=300, mask=mask)
    for coef, y, seen in zip(np.asarray(fit.coef).T, Y2.T, mask.T, strict=True):
        path = reference_path(matrix[np.ix_(seen, seen)], y[seen], rule, 300)
        assert_allclose(coef[seen], path[-1], atol=1e-12)
        assert not coef[~seen].any()


def test_optax_rules():
    adam, coef = optax.adam(0.01), jnp.zeros(N)
    state, update = adam.init(coef), jax.jit(adam.update)
    for _ in range(50):
        move, state = update(K @ np.asarray(coef) - Y, state)
        coef += move
    assert_allclose(descend(K, Y, adam, max_steps=50).coef, coef, atol=1e-10)
    assert_allclose(descend(K, Y, optax.lbfgs(), max_steps=60).fitted, Y, atol=1e-6)


def test_gradient_steps_have_second_derivatives():
    def loss(p):
        fit = descend(K ** p[0], Y + p[1], step_size=p[2], momentum=p[3], max_steps=70, throw=False)
        return jnp.sum(fit.coef**2)

    def plain(p):
        return np.sum(reference_path(K ** p[0], Y + p[1], "gradient", 70, p[2], p[3])[-1] ** 2)

    point = np.array([1.0, 0.1, 0.05, 0.3])
    gradient, hessian = jax.jit(lambda p: jax.jvp(jax.grad(loss), (p,), (jnp.ones(4),)))(point)
    assert_allclose(gradient, difference(plain, point), rtol=1e-6)
    sides = [difference(plain, point + h) for h in (1e-4, -1e-4)]
    assert_allclose(hessian, (sides[0] - sides[1]) / 2e-4, rtol=1e-4)


def test_a_diverging_lane_spoils_no_gradient_through_optax():
    def total(y, rates):
        fits = jax.vmap(lambda r: descend(K, y, optax.sgd(r), max_steps=40, throw=False))(rates)
        return jnp.sum(fits.coef[0]), fits.status

    gradient = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    (by_y, by_rate), status = gradient(Y, np.array([0.05, 1e200, np.nan]))
    assert list(status) == [Status.CONVERGED, Status.DIVERGED, Status.DIVERGED]
    assert_allclose(by_y, reference_path(K, np.ones(N), "gradient", 40, 0.05)[-1])
    slope = difference(lambda r: reference_path(K, Y, "gradient", 40, r[0])[-1].sum(), [0.05])
    assert_allclose(by_rate, [slope[0], 0, 0], rtol=1e-6)


def test_sign_paths_are_piecewise_constant():
    def total(y, step_size):
        return descend(K, y, "sign", step_size=step_size, max_steps=40, throw=False).coef.sum()

    value, (by_y, by_step) = jax.jit(jax.value_and_grad(total, (0, 1)))(Y, 0.01)
    assert not by_y.any()
    assert_allclose(by_step, value / 0.01)


def test_divergence_is_reported_from_the_edge_of_stability():
    edge = 2 / np.linalg.eigvalsh(K)[-1]
    assert descend(K, Y, step_size=0.999 * edge).converged
    fit = descend(K, Y, step_size=1.02 * edge, throw=False)
    assert fit.status == Status.DIVERGED and np.isfinite(fit.coef).all()
    with pytest.raises(SolveError, match="step_size"):
        descend(K, Y, step_size=3.0)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_zero_targets(unit):
    for rule in RULES:
        fit = descend(K, unit * Y, rule, step_size=0.01 * (1 if rule == "gradient" else unit))
        assert_allclose(fit.coef / unit, descend(K, Y, rule).coef, atol=1e-12)
        assert descend(K, 0 * Y, rule).steps_run == 0


@pytest.mark.parametrize(
    ("gram", "y", "options", "error", "match"),
    [
        (K, np.where(X > 0, np.nan, Y), {}, SolveError, "`y`"),
        (K * np.inf, Y, {}, SolveError, "`gram`"),
        (K - np.eye(N) / 2, Y, {}, SolveError, "indefinite"),
        (K, Y, {"step_size": 0.0}, SolveError, "step_size"),
        (K, Y, {"max_steps": -1}, SolveError, "max_steps"),
        (K, Y[1:], {}, ValueError, "`y`"),
        (K, Y, {"rule": "adam"}, ValueError, "`rule`"),
        (K, Y, {"nesterov": True}, ValueError, "momentum"),
        (K, Y, {"validation": (CROSS.T, Y_NEW)}, ValueError, "validation"),
        (K, Y, {"path_every": 0}, ValueError, "path_every"),
    ],
)
def test_bad_input_names_its_cause(gram, y, options, error, match):
    with pytest.raises(error, match=match):
        descend(gram, y, **options)


def test_float32_lists_and_one_point(float32):
    fit = descend([[2]], [[3]], "coordinate", step_size=0.25, max_steps=1e3)
    assert fit.coef.dtype == np.float32 and fit.coef.tolist() == [[1.5]]


def test_sign_steps_on_many_rows_read_few_of_them():
    rng = np.random.default_rng(0)
    x, y, coef = rng.normal(size=210), rng.normal(size=210), np.zeros(210)
    gram = np.exp(-((x[:, None] - x) ** 2))
    for _ in range(300):
        coef += 0.01 * np.sign(y - gram @ coef)
    found = jk.flows.descend(gram, y, "sign", max_steps=300)
    np.testing.assert_allclose(found.coef, coef, atol=1e-12)


@pytest.mark.sweeps
def test_adam_has_a_derivative_under_a_mask():
    seen, rule = np.arange(N) != 3, optax.adam(0.05)

    def total(scale, rows=slice(None), **mask):
        return descend(scale * K[rows][:, rows], Y[rows], rule, max_steps=5, **mask).coef.sum()

    expected = (total(1 + 1e-6, seen) - total(1 - 1e-6, seen)) / 2e-6
    for mode in jax.grad, jax.jacfwd:
        assert mode(total)(1.0, mask=seen) == pytest.approx(float(expected), rel=1e-5)


def test_a_linear_rule_has_the_same_derivative_at_zero_targets():
    gradient = jax.jit(jax.grad(lambda y: descend(K, y, max_steps=50).fitted.sum()))
    assert_allclose(gradient(0 * Y), gradient(Y))


def test_arguments_that_cannot_be_followed_warn():
    with pytest.raises(ValueError, match="`patience` has no effect"):
        descend(K, Y, patience=3)
    with pytest.raises(ValueError, match="whole number"):
        assert descend(K, Y, max_steps=50.7).steps == 50
