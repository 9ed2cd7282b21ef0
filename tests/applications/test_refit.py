"""`refit`, and `diagnose` of a fit, need no argument twice."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, _, Y = problem(30)
ARM, WEIGHTS = pd.Series(list("abc") * 10, name="arm"), np.linspace(1, 2, 30)
ROWS = np.arange(30) % 5 > 0
sweeps = pytest.mark.sweeps


def fitted(rows=slice(None), x=X, **options):
    options |= dict(weights=WEIGHTS[rows], covariates=ARM[rows], offset=0.5, intercept=True)
    return jk.fit(K.Gaussian(), x[rows], Y[rows], L.Square(), 0.01, **options)


def test_every_option_is_kept():
    expected = fitted(ROWS)(X, covariates=ARM)
    assert_allclose(jk.refit(fitted(), rows=ROWS)(X, covariates=ARM), expected)
    again = jk.refit(fitted(), X[ROWS], Y[ROWS], weights=WEIGHTS[ROWS], covariates=ARM[ROWS])
    assert_allclose(again(X, covariates=ARM), expected)
    with pytest.raises(TypeError, match=r"\['weights', 'covariates'\]"):
        jk.refit(fitted(), X[::-1], Y[::-1])


def test_a_category_is_a_column_for_each_level_but_the_first(tmp_path):
    columns = np.eye(3)[np.arange(30) % 3, 1:]
    jk.save(tmp_path / "model.jk", fitted())
    model, plain = jk.load(tmp_path / "model.jk"), jk.refit(fitted(), covariates=columns)
    assert_allclose(model(X[:2], covariates=["c", "c"]), plain(X[:2], covariates=[[0, 1]] * 2))
    with pytest.raises(ValueError, match="a level that its fit had not"):
        model(X[:1], covariates=["d"])


def test_changed_data_and_a_lost_call_are_errors():
    model = fitted(x=(x := X.copy()))
    with pytest.raises(TypeError, match="Pass the arguments themselves"):
        jk.diagnose(pickle.loads(pickle.dumps(model)))
    x[0] += 1
    with pytest.raises(ValueError, match="changed in place"):
        jk.diagnose(model)


def test_nothing_is_kept_alive():
    first = fitted(x=X.copy())
    second, gone = fitted(init=first), weakref.ref(first)
    data = weakref.ref(jk._inputs.calls.call_of(first).arguments["x"])
    del first
    gc.collect()
    assert gone() is data() is None and second.converged


@sweeps
def test_a_search_chooses_again_and_its_model_does_not():
    best = jk.search(K.Gaussian([0.3, 1, 9]), X, Y, L.Square(), [1, 0.01, 1e-4])
    direct = jk.diagnose(best.model.kernel, X, Y, L.Square(), best.best_lam, new=X, intercept=True)
    assert_allclose(jk.diagnose(best, new=X).std, direct.std)
    rough = np.sin(3 * X[:, 0])
    assert jk.refit(best, y=rough).model.kernel.lengthscale < 9
    assert jk.refit(best.model, y=rough).kernel.lengthscale == best.model.kernel.lengthscale == 9


@sweeps
def test_learned_curves_keep_their_level(float32):
    y = 100 + problem(30, 3)[2]
    best = jk.learn(K.Separable(K.Gaussian(), K.Laplace(), [0, 1, 2]), X, y, steps=3)
    found = jk.diagnose(best)
    for model in jk.refit(best.model), found.model:
        assert_allclose(model(X), best(X), rtol=1e-6)
    expected = best(np.c_[np.zeros(30), X[:, 1]]).mean(0)
    assert_allclose(found.partial_dependence(0, [0]).value[0], expected, rtol=1e-6)


@sweeps
def test_each_quantile_is_diagnosed():
    _, high = jk.diagnose(jk.fit_quantiles(K.Gaussian(), X, Y, [0.2, 0.7], 0.01), new=X)
    direct = jk.diagnose(K.Gaussian(), X, Y, L.Pinball(0.7), 0.01, new=X, intercept=True)
    assert_allclose(high.std, direct.std)
