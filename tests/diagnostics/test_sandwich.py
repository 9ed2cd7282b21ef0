"""Clusters, leverage and repeats, against statsmodels and against refits."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem(40)
NEW = np.random.default_rng(3).normal(size=(3, 2))
Z, IDS = np.cos(3 * X[:, 0]), np.arange(40) % 7


def linear(weights=None, rows=slice(None)):
    options = dict(covariates=Z[rows], weights=weights, intercept=True)
    return jk.fit(K.Linear(), X[rows], Y[rows], L.Square(), 1e-11, **options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dict(correction="HC3"), dict(cov_type="HC3")),
        pytest.param(
            dict(clusters=IDS.astype(str)),
            dict(cov_type="cluster", cov_kwds={"groups": IDS}),
            marks=pytest.mark.sweeps,
        ),
    ],
    ids=["HC3", "clusters"],
)
def test_a_linear_model_has_the_errors_of_statsmodels(ours, theirs):
    found = jk.diagnose(linear(), new=NEW, new_covariates=np.ones(3), **ours)
    peer = sm.OLS(Y, np.c_[np.ones(40), Z, X]).fit(**theirs)
    assert_allclose([found.intercept_std, *found.covariate_std], peer.bse[:2], rtol=1e-6)
    assert_allclose(found.std, peer.get_prediction(np.c_[np.ones((3, 2)), NEW]).se_mean, rtol=1e-6)


@pytest.mark.sweeps
def test_the_table_and_slopes_of_a_linear_model_are_those_of_least_squares():
    found = jk.diagnose(linear(), clusters=IDS, correction="HC0")
    peer = sm.OLS(Y, np.c_[np.ones(40), Z, X])
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": IDS}, use_t=True)
    table, slopes = found.summary().to_frame(), found.slopes()
    expected = peer.params[1], peer.bse[1], *peer.conf_int()[1], peer.pvalues[1], 1
    assert_allclose(table.loc["z0"], expected, rtol=1e-6)
    assert table.loc["x0:x1", "degrees_of_freedom"] == pytest.approx(2)
    assert_allclose([slopes.value, slopes.std], [peer.params[2:], peer.bse[2:]], rtol=1e-6)


@pytest.mark.sweeps
@pytest.mark.parametrize("kernel", [K.Linear(), K.Gaussian()], ids=repr)
def test_hc3_for_clusters_is_the_jackknife(kernel):
    def predicted(weights):
        lam = 0.1 / weights.sum()
        return jk.fit(kernel, X, Y, L.Square(), lam, weights=weights, intercept=True)

    whole = predicted(np.ones(40))
    moves = [predicted(1.0 * (k != IDS))(NEW) - whole(NEW) for k in range(7)]
    found = jk.diagnose(whole, new=NEW, clusters=IDS, correction="HC3")
    assert_allclose(found.std, np.linalg.norm(moves, axis=0), rtol=1e-6)


@pytest.mark.sweeps
@pytest.mark.parametrize("options", [{}, dict(correction="HC3"), dict(clusters=IDS)], ids=str)
def test_weights_that_count_repeats(options):
    counts = np.arange(40) % 4
    rows = np.repeat(np.arange(40), counts)
    found = jk.diagnose(linear(counts), repeats=True, **options)
    of_rows = options | ({"clusters": IDS[rows]} if "clusters" in options else {})
    assert_allclose(found.covariate_std, jk.diagnose(linear(None, rows), **of_rows).covariate_std)


@pytest.mark.sweeps
def test_separate_columns_have_their_own_errors():
    y = problem(40, 3)[2]
    given = dict(new=NEW, clusters=IDS, intercept=True)
    found = jk.diagnose(K.Gaussian(), X, y, L.Square(), 0.01, **given)
    alone = jk.diagnose(K.Gaussian(), X, y[:, 2], L.Square(), 0.01, **given)
    assert_allclose(found.std[:, 2], alone.std)
    assert_allclose(found.terms()["x0:x1"].std.shape, (5, 5, 3))
    assert_allclose(found.importance().std[:, 2], alone.importance().std)
    assert_allclose(found.terms(NEW)["x0:x1"].std[:, 2], alone.terms(NEW)["x0:x1"].std)


@pytest.mark.sweeps
def test_a_long_table_is_clustered_by_its_curves():
    x = pd.DataFrame({"age": X[:7, 0]}, list("abcdefg"))
    kernel = K.Longitudinal(K.Gaussian(), K.Gaussian())
    model = jk.fit_curves(kernel, x, x.index[IDS], X[:, 1], Y, L.Square(), 0.01)
    rows, shares = np.c_[X[IDS, 0], X[:, 1]], 1 / np.bincount(IDS)[IDS]
    options = dict(new=NEW, weights=shares, intercept=True, clusters=IDS)
    found = jk.diagnose(model, new=NEW)
    assert_allclose(found.std, jk.diagnose(kernel, rows, Y, L.Square(), 0.01, **options).std)
    assert list(found.terms()) == ["age:time", "time"]


@pytest.mark.sweeps
def test_the_errors_of_a_robust_fit_are_its_spread():
    @jax.jit
    def fitted(x, noise):
        model = jk.robust.fit(K.Linear(), x, x + noise, 1e-6, pivot="median")
        found = jk.diagnose(model, new=[1.0])
        return model([1.0])[0], found.std[0]

    rng = np.random.default_rng(0)
    draws = [fitted(rng.normal(size=300), rng.standard_t(3, 300)) for _ in range(300)]
    slopes, errors = np.transpose(draws)
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=0.15)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="a label for each"):
        jk.diagnose(linear(), clusters=IDS[1:])
    with pytest.raises(ValueError, match="`correction`"):
        jk.diagnose(linear(), correction="HC2")
    with pytest.raises(TypeError, match=r"knows its own \['weights'\]"):
        jk.diagnose(linear(), weights=np.ones(40))
