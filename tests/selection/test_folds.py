"""Ways to name the folds and the score, and scores that are not numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import ShuffleSplit, StratifiedKFold, TimeSeriesSplit

import jaxkern as jk
from jaxkern._selection.folds import make_folds
from tests.reference import gaussian, problem

L = jk.losses
X, GRAM, Y = problem()
LAMS = np.array([0.1, 0.01])


@pytest.mark.parametrize(
    "splitter", [ShuffleSplit(2, random_state=0), TimeSeriesSplit(2)], ids=repr
)
def test_splitters(splitter):
    def error(train, test):
        peer = KernelRidge(alpha=0.1 * len(train), gamma=0.5, kernel="rbf").fit(X[train], Y[train])
        return np.mean((peer.predict(X[test]) - Y[test]) ** 2)

    for folds in splitter, splitter.split(X):
        scores = jk.cross_validate(GRAM, Y, L.Square(), 0.1, folds=folds).scores
        assert_allclose(scores, [error(*pair) for pair in splitter.split(X)])


@pytest.mark.parametrize("folds", ["stratified", StratifiedKFold(5)], ids=str)
def test_stratified_folds_have_every_class_alike(folds):
    labels = np.repeat([0, 1, 2], [5, 10, 15])
    for members in np.asarray(make_folds(folds, np.eye(3)[labels]).members):
        assert np.bincount(labels[members]).tolist() == [1, 2, 3]


def test_bad_folds_and_metrics_are_named():
    for folds in "random", 2.5, [([0, 1], [1, 2])], [([0], [99])]:
        with pytest.raises(ValueError, match="`folds`"):
            jk.cross_validate(GRAM, Y, L.Square(), 0.1, folds=folds)
    for metric in "r2", "integrated":
        with pytest.raises(ValueError, match="`metric"):
            jk.cross_validate(GRAM, Y, L.Square(), 0.1, metric=metric)


@pytest.mark.parametrize("first", [None, np.nan])
def test_a_missing_label_is_named(first):
    for labels in [first, *[0, 1] * 6, 0], [first, *"ab" * 6, "a"]:
        with pytest.raises(ValueError, match="`folds` has 1 missing"):
            jk.cross_validate(GRAM, Y, L.Square(), 0.1, folds=labels)


def test_closed_forms_name_the_cause():
    with pytest.raises(jk.SolveError, match="a fold with no row"):
        jk.cross_validate(GRAM, Y, L.Square(), 0.1, weights=np.arange(len(Y)) < 2)
    with pytest.raises(jk.SolveError, match="`tol`"):
        jk.cross_validate(GRAM, Y, L.Square(), 0.1, tol=-1)


def test_a_single_number_warns_that_it_has_no_weights_and_skips_empty_folds():
    options = dict(weights=np.arange(len(Y)) >= 3)  # The first fold.
    with pytest.warns(UserWarning, match="one number"):
        found = jk.cross_validate(
            GRAM, Y, L.Square(), 0.1, metric=lambda a, b: jnp.mean((a - b) ** 2), **options
        )
    assert_allclose(found.score, jk.cross_validate(GRAM, Y, L.Square(), 0.1, **options).score)


def test_the_loss_and_the_measure_as_scores():
    y, theta = problem(m=3)[2], np.array([0, 0.1, 1])
    measure = np.array([0.05, 0.5, 0.45])
    gram = jk.grams.Separable(GRAM, gaussian(theta, theta), measure)
    integrated, loss = (
        jk.leave_one_out(gram, y, L.Square(), 0.1, metric=word) for word in ("integrated", "loss")
    )
    assert_allclose(integrated.scores, (loss.predictions - y) ** 2 @ measure)
    assert_allclose(loss.scores, integrated.scores / 2)


@pytest.mark.sweeps
def test_a_nan_score_never_wins():
    def nan_if_close(y, prediction):
        return jnp.where(jnp.abs(prediction).max() > 0.01, jnp.nan, (y - prediction) ** 2)

    def build(lam):
        return GRAM, L.Square(), lam

    for run in jk.cross_validate, jk.leave_one_out:
        result = run(GRAM, Y, L.Square(), np.array([0.01, 1e3]), metric=nan_if_close)
        assert result.best_lam == 1e3 and result.score[0] == np.inf
        with pytest.raises(jk.SolveError, match="`metric`"):
            run(GRAM, Y, L.Square(), LAMS, metric=nan_if_close)
    with pytest.raises(jk.SolveError, match="`metric`"):
        jk.tune(build, 0.01, Y, metric=nan_if_close, steps=1)


def test_leave_one_out_weights_its_score():
    weights = np.arange(len(Y), dtype=float)
    result = jk.leave_one_out(GRAM, Y, L.Square(), LAMS, weights=weights)
    assert_allclose(result.score, np.average((result.predictions - Y) ** 2, 1, weights))


def test_a_key_leaves_groups_whole():
    def scores(**options):
        options |= dict(lengthscales=[1.0], max_steps=9)
        return jk.flows.select(jk.kernels.Gaussian(), X, Y, **options).scores

    with pytest.raises(ValueError, match="`key`"):
        assert_allclose(scores(folds=np.arange(14) % 2, key=jax.random.key(0)), scores(folds=2.0))


def test_a_bad_weight_is_reported_by_the_fold_that_holds_it_out():
    weights, folds = np.array([1.0, 1, 1, -0.5]), np.array([-1, -1, 0, 0])
    with pytest.raises(jk.SolveError, match="weights"):
        jk.cross_validate(
            np.eye(4), np.ones(4), jk.losses.Huber(1.0), 1.0, folds=folds, weights=weights
        )
