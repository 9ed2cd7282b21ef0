import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV

import jaxkern as jk
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, _, Y = problem()
SCALES, LAMS = np.array([0.3, 1, 3]), np.array([1, 0.1, 0.01, 0.001])


def test_beside_scikit_learn(tmp_path, capsys):
    options = dict(folds=2, intercept=False, progress=True)
    ours = jk.search(K.Gaussian(SCALES), X, Y, L.Square(), LAMS, **options)
    grid = {"alpha": 7 * LAMS, "gamma": 0.5 / SCALES**2}
    peer = GridSearchCV(KernelRidge(kernel="rbf"), grid, cv=2, scoring="neg_mean_squared_error")
    best = peer.fit(X, Y).best_params_
    assert_allclose(ours.validation.score.T.ravel(), -peer.cv_results_["mean_test_score"])
    refit = KernelRidge(2 * best["alpha"], kernel="rbf", gamma=best["gamma"]).fit(X, Y)
    jk.save(tmp_path / "a", ours)
    assert_allclose(jk.load(tmp_path / "a")(X), refit.predict(X), atol=1e-9)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.sweeps
def test_a_grid_of_everything_under_jit_and_vmap():
    def search(y):
        return jk.search(K.Gaussian(SCALES) + np.array([0.0, 1]), X, y, L.Huber([0.1, 1.0]))

    found = jax.jit(jax.vmap(search))(np.stack([Y, -Y]))
    assert found.validation.scores.shape == (2, 3, 2, 10, 2, 5)
    one = jax.tree.map(lambda a: a[1], found)
    best = one.validation
    refit = jk.fit(one.model.kernel, X, Y, best.best_loss, best.best_lam, intercept=True)
    assert best.best_score == best.score.min()
    assert_allclose(one(X), -refit(X), atol=1e-7)


def test_an_ambiguous_grid_is_refused():
    with pytest.raises(ValueError, match=r"`lengthscale`.*\(2, 1\)"):
        jk.search(K.Gaussian([1.0, 2]), X, Y, L.Square())


@pytest.mark.parametrize("kappa", [0.1, [0.1, 1.0]])
@pytest.mark.sweeps
def test_outliers_do_not_capture_the_default_metric(kappa):
    rng = np.random.default_rng(1)
    x = rng.uniform(size=100)
    y = np.sin(6 * x) + 0.1 * rng.normal(size=100) + 30 * (np.arange(100) < 5)
    best = jk.search(K.Gaussian(jk.grids.lengthscales(x)), x, y, L.Huber(kappa))
    assert np.std(best(x) - np.sin(6 * x)) < 0.08


@pytest.mark.sweeps
def test_the_default_lams_follow_the_units_of_a_loss_with_a_constant_slope():
    x = np.linspace(0, 1, 12)
    small, large = (
        jk.search(jk.kernels.Gaussian(0.3), x, unit * np.sin(5 * x), jk.losses.Absolute(), folds=2)
        for unit in (1, 100)
    )
    np.testing.assert_allclose(small.lam, 100 * large.lam)


def test_a_best_cell_on_the_edge_of_a_given_grid_warns():
    y = np.sin(X[:, 0])
    with pytest.warns(UserWarning, match="best `lam` is the least") as caught:
        jk.search(K.Gaussian(2.0), X, y, L.Square(), 10 * LAMS, folds=2, intercept=False)
    assert caught[0].filename == __file__


@pytest.mark.sweeps
def test_a_default_grid_grows_while_the_score_falls():
    x = np.linspace(0, 1, 40)
    best = jk.search(K.Gaussian(0.5), x, np.sin(6 * x), L.Square())
    assert len(best.lam) > 10 and np.allclose(np.diff(np.log(best.lam), 2), 0)
    again = jk.cross_validate(
        K.Gaussian(0.5)(x), np.sin(6 * x), L.Square(), best.lam, folds="shuffled", intercept=True
    )
    assert_allclose(best.validation.score, again.score, rtol=1e-3)


@pytest.mark.sweeps
@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.parametrize("folds", [2, "leave_one_out"])
def test_each_target_gets_the_lam_that_it_would_alone(folds):
    y = np.c_[1000 * np.random.default_rng(0).normal(size=14), np.sin(X[:, 0])]
    both = jk.search(K.Gaussian(2.0), X, y, L.Square(), LAMS, folds=folds)
    alone = [jk.search(K.Gaussian(2.0), X, each, L.Square(), LAMS, folds=folds) for each in y.T]
    assert list(both.best_lam) == [each.best_lam for each in alone]
    assert both.best_lam[0] > both.best_lam[1]
    assert_allclose(both(X).T, [each(X) for each in alone], rtol=1e-6)
