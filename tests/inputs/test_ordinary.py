"""Inputs as users hold them, which must give the result of clean ones or a message."""

import errno
import os
import pickle
import subprocess
import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern.sklearn import CurveRegressor, KernelRegressor
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(30)
Z = np.random.default_rng(3).normal(size=(30, 2))
COUNTS = np.random.default_rng(4).poisson(np.exp(Y / 2)).astype(float)

pytestmark = pytest.mark.sweeps


def test_a_failed_refit_leaves_the_old_model():
    model = KernelRegressor(K.Gaussian(), lam=1e-2).fit(X, Y)
    before = model.predict(X)
    with pytest.raises(jk.SolveError):
        model.set_params(loss=L.Poisson(), lam=-1.0).fit(X[:, :1], COUNTS)
    assert_allclose(model.predict(X), before)


def test_an_offset_is_needed_again_and_may_be_infinite_in_a_dropped_row():
    offset, weights = np.r_[-np.inf, Z[1:, 0]], np.r_[0, np.ones(29)]
    model = KernelRegressor(K.Gaussian(), L.Poisson(), 1e-2).fit(X, COUNTS, weights, offset)
    with pytest.raises(ValueError, match="fitted with an `offset`"):
        model.score(X, COUNTS)
    options = dict(offset=offset[1:], intercept=True)
    expected = jk.fit(K.Gaussian(), X[1:], COUNTS[1:], L.Poisson(), 1e-2, **options)(X)
    assert_allclose(model.predict(X, offset=0), np.exp(expected), rtol=1e-6)


def test_new_covariates_in_another_order_are_refused():
    x, z = (pd.DataFrame(a, 2 * np.arange(30) + 1, ["a", "b"]) for a in (X, Z))
    model = jk.fit(K.Gaussian(), x, Y, L.Square(), 1e-2, covariates=z)
    with pytest.raises(ValueError, match="different orders"):
        model(x, covariates=z[::-1])


@pytest.mark.parametrize("large", [1e3, 1e7])
def test_a_total_and_its_parts_are_dependent(large):
    parts = np.round(np.abs(Z) * [large, 9])
    with pytest.raises(jk.SolveError, match="dependent"):
        jk.solve(GRAM, Y, L.Square(), 1e-2, covariates=np.c_[parts.sum(1), parts], intercept=True)


def test_a_start_of_no_use_counts_as_none():
    def solve(y, offset, init=None):
        options = dict(offset=offset, covariates=Z, intercept=True, throw=False)
        return jk.solve(GRAM, y, L.Poisson(), 1e-2, init=init, **options)

    for start in solve(COUNTS, 0.0), solve(np.nan * COUNTS, 0.0):
        found = solve(COUNTS, 60.0, start)
        assert found.converged
        assert_allclose(found.fitted, solve(COUNTS, 60.0).fitted, atol=1e-6)


@pytest.mark.parametrize("option", [{"intercept": True}, {"covariates": Z}])
def test_a_start_that_disagrees_with_the_call_is_refused(option):
    start = jk.solve(GRAM, Y, L.Square(), 1e-2, **option)
    with pytest.raises(ValueError, match="this call has none"):
        jk.solve(GRAM, Y, L.Square(), 1e-2, init=start)


def test_an_unobserved_column_under_a_lam_for_each():
    options = dict(mask=np.ones((30, 1), bool) & [True, False], offset=Z)
    each, one = (jk.solve(GRAM, Z**2, L.Square(), lam, **options) for lam in ([0.1, 0.1], 0.1))
    assert_allclose(each.fitted, one.fitted, atol=1e-8)
    assert_allclose(each.objective, one.objective)


def test_the_posterior_on_centres_is_near_the_exact_one_and_a_nan_query_is_alone():
    x = np.linspace(0, 1, 80)
    y, new = np.sin(5 * x) + 0.1 * np.cos(90 * x), np.array([0.4, 1.2, 4, np.nan])
    found = jk.diagnose(K.Gaussian(0.2), x, y, L.Square(), 1e-3, new=new, gram="nystrom")
    inverse, cross = np.linalg.inv(gaussian(x, x, 0.2) + 0.08 * np.eye(80)), gaussian(new, x, 0.2)
    variance = y @ inverse @ y / 80 * (1 - np.sum(cross @ inverse * cross, 1))
    assert_allclose(found.posterior_std, np.sqrt(variance), rtol=0.02)
    assert np.isnan(found.std).tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jk.path(GRAM, Y, L.Huber(np.ones(10**6)), np.ones(10**6)),
        lambda: K.Gaussian()(np.zeros(10**6)),
        lambda: jk.grams.Nystrom(K.Gaussian(), np.zeros(10**6), 10**6),
        lambda: K.Separable(K.Gaussian(), K.Laplace(), np.arange(1e6)).make_gram(X),
        lambda: jk.diagnose(
            K.Linear(), *[np.ones(10**6)] * 2, L.Square(), 1, new=np.ones(10**6), influence=True
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(call):
    with pytest.raises(MemoryError, match="GB"):
        call()


def test_a_users_matmul_precision_holds_under_vmap():
    kernel = K.FromFunction(lambda a, b: jnp.exp(-jnp.sum(((a - b) @ jnp.eye(2)) ** 2)))

    def fitted(lam):
        options = dict(gram="matrix_free", throw=False, precision="float32")
        return jk.fit(kernel, X, Y, L.Square(), lam, **options).solution.fitted

    grid = jax.jit(jax.default_matmul_precision("highest")(jax.vmap(fitted)))
    lines = grid.trace(jnp.ones(2)).lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_saving_needs_no_chmod_and_takes_a_range(tmp_path):
    model = CurveRegressor(K.Gaussian(), lam=0.1, theta=range(2)).fit(X, Z)
    with mock.patch("os.chmod", side_effect=PermissionError(errno.EPERM, "refused")):
        for each in None, model:
            jk.save(tmp_path / "model.jk", each)
    assert_allclose(jk.load(tmp_path / "model.jk").predict(X), model.predict(X))


@pytest.mark.parametrize(
    "state",
    [
        {"get_metadata_routing": print},
        {"model_": {"nonzero rows": np.zeros(0, int), "values": np.zeros(0), "shape": (10**9,)}},
    ],
)
def test_a_crafted_estimator_is_refused(state):
    with mock.patch.object(KernelRegressor, "__getstate__", lambda _: state):
        crafted = pickle.dumps(KernelRegressor())
    with pytest.raises(ValueError, match="A saved estimator"):
        pickle.loads(crafted)


def test_results_use_names_and_print_figures():
    frame = pd.DataFrame(X, columns=["age", "dose"])
    model = jk.fit(K.Linear(), frame, X[:, 1], L.Square(), 1e-3)
    assert jk.rank_features(model, 1)[0][0] == "dose"
    assert repr(jk.robust.frlm(X, Y)).startswith("LinearFit(status=CONVERGED, coef=[")


def test_a_formula_cannot_close_over_a_value_for_each_row():
    loss = L.FromFunction(lambda y, prediction: (1 + COUNTS) * (y - prediction) ** 2)
    with pytest.raises(ValueError, match="one row at a time"):
        jk.solve(GRAM, Y, loss, 1e-2)


@pytest.mark.parametrize(
    ("loss", "lam"), [(L.Poisson(), 0.01), (L.Poisson(), [0.01, 1]), (L.Tweedie(1.5), 0.01)]
)
def test_a_target_with_no_events_spoils_no_other(loss, lam):
    found = jk.solve(GRAM, np.c_[COUNTS, 0 * COUNTS], loss, lam, intercept=True, offset=Z[:, 0])
    alone = jk.solve(GRAM, COUNTS, loss, 0.01, intercept=True, offset=Z[:, 0])
    assert_allclose(np.exp(found.fitted), np.c_[np.exp(alone.fitted), 0 * COUNTS], atol=1e-6)


@pytest.mark.parametrize("loss", [L.Square(), L.Huber(0.3), L.Absolute()], ids=repr)
def test_a_row_that_is_alone_in_its_level_is_held_out_without_a_leak(loss):
    level = np.r_[np.arange(29) % 3, 3]
    options = dict(covariates=np.eye(4)[level][:, 1:], intercept=True)
    before, after = (
        jk.leave_one_out(GRAM, Y + shift * (level == 3), loss, 0.02, **options).predictions[-1]
        for shift in (0, 50)
    )
    assert before == pytest.approx(float(after), abs=1e-6)
    scores = [
        jk.cross_validate(
            GRAM,
            Y + shift * (level == 3),
            loss,
            [0.1, 0.02],
            folds=(level == 3) - 1,
            metric=lambda y, prediction: prediction,
            **options,
        ).score
        for shift in (0, 50)
    ]
    assert_allclose(*scores, atol=1e-6)
    assert np.all((Y.min() < scores[0]) & (scores[0] < Y.max()))


@pytest.mark.parametrize("weight", [1e-2, 1e-6])
def test_a_light_row_keeps_to_the_domain_of_a_formula(weight):
    envelope = L.FromFunction(lambda y, p: jnp.where(p >= y, p - y, jnp.inf))
    weights = np.where(Y.max() == Y, weight, 1)
    found = jk.solve(GRAM, Y, envelope, 1.0, weights=weights, intercept=True)
    assert np.min(found.fitted - Y) == pytest.approx(0, abs=1e-6)


def test_amounts_with_zeros_under_a_power_near_two(float32):
    y, power = 1e6 * COUNTS, 1.9999
    found = jk.solve(np.zeros((30, 30)), y, L.Tweedie(power), 1.0, intercept=True)
    assert_allclose(np.exp(found.fitted), y.mean(), rtol=1e-4)


def test_search_says_when_the_best_cell_is_beside_failures():
    with pytest.warns(UserWarning, match="cells failed, some of them beside the best"):
        jk.search(K.Gaussian(), X, np.sin(X[:, 0]), L.Square(), [10, 1, 1e-30])


@pytest.mark.parametrize("rows", [1100, 2100])
def test_one_wrong_entry_of_a_large_gram_is_found(rows):
    x = np.linspace(0, 1, rows)
    gram = gaussian(x, x, 1.0)
    gram[1, 2] = gram[2, 1] = 3
    assert jk.solve(gram, x, L.Square(), 1.0, throw=False).status == jk.Status.INDEFINITE_GRAM


def test_cv_plus_takes_weights():
    weights, options = np.r_[0, 0, 1 + np.arange(28) % 3], dict(coverage=0.8)
    folds = np.arange(30) % 4
    given = K.Gaussian(), X, Y, L.Square(), 0.01
    found = jk.cv_plus(*given, weights=weights, folds=folds, **options)
    errors = [
        abs(jk.fit(*given, weights=weights * (folds != k), intercept=True)(X) - Y)[2:][
            folds[2:] == k
        ]
        for k in range(4)
    ]
    assert_allclose(np.sort(found.errors, None)[:28], np.sort(np.concatenate(errors)), atol=1e-8)


def test_dates_with_a_zone_and_a_frame_of_centres(tmp_path):
    frame = pd.DataFrame({"day": pd.date_range("2024", periods=30, tz="Europe/Oslo"), "a": Y})
    with warnings.catch_warnings(action="error"):
        model = KernelRegressor("gaussian").fit(frame, Y)
    assert model.score(frame.assign(day=frame.day.dt.tz_convert("UTC")), Y) > 0.99
    x = pd.DataFrame(X, columns=["a", "b"])
    model = KernelRegressor(K.Gaussian(), lam=0.01, centres=x[:5]).fit(x, Y)
    jk.save(tmp_path / "model.jk", model)
    assert_allclose(jk.load(tmp_path / "model.jk").predict(x), model.predict(x))


def test_a_failure_is_nan_where_equinox_is_told_so():
    program = """if True:
        import jax, jaxkern as jk
        fit = lambda y: jk.solve(jax.numpy.eye(2), y, jk.losses.Huber(1.0), 0.1, max_steps=0)
        print(jax.jit(fit)([1.0, 2.0]).fitted)"""
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    assert b"[nan nan]" in subprocess.check_output([sys.executable, "-c", program], env=environment)
