"""Inputs as users hold them, which must give the result of clean ones or a message."""

import errno
import pickle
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
