import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkern import SolveError, Status, kernels
from jaxkern.flows import select
from jaxkern.flows._select import _choice
from tests.flows._data import laplace, reference_path, reference_stop

_rng = np.random.default_rng(1)
X = _rng.uniform(-3, 3, 41)  # More than one word of signs, and folds of unequal size.
Y = np.sin(2 * X) + 0.3 * _rng.normal(size=41)
GRID = np.array([0.1, 0.6, 4.0])
LABELS = _rng.permutation(np.arange(41) % 4)
MASK = np.arange(41) % 9 != 0


def choose(rule, y=Y, **options):
    options = {"lengthscales": GRID, "folds": LABELS, "max_steps": 400, "patience": 30} | options
    return select(kernels.Laplace(), X, y, rule, **options)


@pytest.mark.parametrize("rule", ["gradient", "sign", "coordinate"])
def test_follows_the_protocol(rule):
    model = choose(rule, np.where(MASK, Y, np.nan), mask=MASK)
    x, y, labels, runs = X[MASK], Y[MASK], LABELS[MASK], np.zeros((3, 4, 2))
    for i, fold in np.ndindex(3, 4):
        gram, held = laplace(x / GRID[i], x / GRID[i]), labels == fold
        path = reference_path(gram[np.ix_(~held, ~held)], y[~held], rule, 400)
        runs[i, fold] = reference_stop(path, gram[np.ix_(held, ~held)], y[held], 30)
    assert_allclose(model.best_steps, runs[..., 0])
    assert_allclose(model.scores, runs[..., 1])
    best = np.argmin(runs[..., 1] @ np.bincount(labels))
    scale, steps = GRID[best], int(runs[best, :, 0].mean())
    assert model.lengthscale == scale and model.steps == steps
    coef = reference_path(laplace(x / scale, x / scale), y, rule, steps)[-1]
    assert_allclose(model(X), laplace(X / scale, x / scale) @ coef, atol=1e-10)


@pytest.mark.parametrize(("rule", "centre"), [("gradient", np.mean), ("sign", np.median)])
def test_held_out_rows_have_no_say_in_the_intercept(rule, centre):
    held = LABELS == 0
    y = Y + 5 * held
    scores = choose(rule, y, intercept=True).scores
    y, gram = y - centre(y[~held]), laplace(X / GRID[1], X / GRID[1])
    path = reference_path(gram[np.ix_(~held, ~held)], y[~held], rule, 400)
    assert_allclose(scores[1, 0], reference_stop(path, gram[np.ix_(held, ~held)], y[held], 30)[1])


def test_a_diverging_candidate_is_reported_and_not_chosen():
    model = choose("gradient", step_size=0.2, throw=False)
    assert model.status == Status.DIVERGED and np.isinf(model.scores[2]).all()
    assert model.index < 2 and np.isfinite(model.coef).all()


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"y": Y * np.nan}, SolveError, "`y`"),
        ({"lengthscales": -GRID}, SolveError, "lengthscales"),
        ({"mask": LABELS == 0}, SolveError, "fold"),
        ({"folds": 1}, ValueError, "folds"),
        ({"lengthscales": 1.0}, ValueError, "lengthscales"),
    ],
)
def test_bad_input_names_its_cause(options, error, match):
    with pytest.raises(error, match=match):
        choose("sign", **options)


def test_shuffled_folds_under_vmap_in_float32(float32):
    keys = jax.random.split(jax.random.key(0), 2)
    models = jax.vmap(lambda key: choose("sign", folds=4, key=key, throw=False))(keys)
    assert models.converged.all() and models.coef.dtype == np.float32
    assert not np.allclose(*models.scores)
    assert np.all(np.mean((models.solution.fitted - np.sin(2 * X)) ** 2, 1) < 0.1)


def test_the_absolute_error_resists_outliers():
    rng = np.random.default_rng(1)
    x = rng.uniform(size=100)
    y = np.sin(6 * x) + 0.1 * rng.normal(size=100) + 30 * (np.arange(100) < 5)
    options = dict(lengthscales=[0.01, 0.03, 0.1, 0.2], metric="absolute")
    model = select(kernels.Gaussian(), x, y, "sign", **options)
    assert np.std(model(x) - np.sin(6 * x)) < 0.1
    start = select(kernels.Gaussian(), x, y, "sign", **options, max_steps=0)
    assert_allclose(start.scores[0], np.abs(y).reshape(10, 10).mean(0))


def test_an_empty_fold_has_no_say():
    keep = LABELS != 0
    found = choose("sign", mask=keep)
    options = dict(lengthscales=GRID, folds=LABELS[keep], max_steps=400, patience=30)
    expected = select(kernels.Laplace(), X[keep], Y[keep], "sign", **options)
    assert np.isnan(found.scores[:, 0]).all()
    assert_allclose(found(X), expected(X), atol=1e-10)


def test_a_few_folds_may_ask_for_a_longer_lengthscale_but_not_for_a_shorter():
    scores = np.array([[1.0, 1, 9], [1.1, 1.1, 1]])  # The median prefers the first, the mean not.
    for lengthscales, chosen in ([1.0, 2.0], 1), ([2.0, 1.0], 0):
        index, _ = _choice(scores, np.ones((2, 3), int), np.ones(3), np.array(lengthscales), True)
        assert index == chosen
