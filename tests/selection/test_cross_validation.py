import jax
import numpy as np
import pytest

import jaxkern as jk
from tests.reference import central, extras, gaussian, problem

L = jk.losses
X, GRAM, Y = problem()
LAMS = np.array([0.003, 0.03, 0.3])
LABELS = np.arange(len(Y)) % 3
OUTPUTS = gaussian(np.arange(3), np.arange(3))


def refit(held, y, loss, lam, outputs=None, **options):
    """Predictions on the `held` rows from a separate fit on the others."""
    rest = {name: value[~held] if name != "intercept" else value for name, value in options.items()}
    gram = GRAM[~held][:, ~held]
    gram = gram if outputs is None else jk.grams.Separable(gram, outputs, [1, 2, 3])
    return np.asarray(jk.solve(gram, y[~held], loss, lam, **rest).predict(GRAM[held][:, ~held]))


def test_path_equals_separate_solves():
    kappas = np.array([0.1, 0.5])
    path = jk.path(GRAM, Y, L.Huber(kappas), LAMS, intercept=True)
    separate = [
        [jk.solve(GRAM, Y, L.Huber(k), lam, intercept=True) for k in kappas] for lam in LAMS
    ]
    np.testing.assert_allclose(
        path.fitted, [[s.fitted for s in row] for row in separate], atol=1e-6
    )
    with pytest.raises(ValueError, match="vmap"):
        path.predict(GRAM)


@pytest.mark.parametrize(
    ("make", "m", "names"),
    [
        (L.Square, None, ("weights", "intercept")),
        (L.Huber, 3, ("weights", "mask", "intercept")),
        (L.Pinball, None, ()),
    ],
)
@pytest.mark.sweeps
def test_scores_equal_separate_fits(make, m, names):
    y, values = problem(m=m)[2], [] if make is L.Square else [np.array([0.2, 0.6])]
    options, labels = {name: extras(y)[name] for name in names}, np.arange(len(y)) % 2
    if make is L.Square:
        labels = LABELS
    gram, outputs = (jk.grams.Separable(GRAM, OUTPUTS, [1, 2, 3]), OUTPUTS) if m else (GRAM, None)
    result = jk.cross_validate(gram, y, make(*values), LAMS, folds=labels, **options)
    mass = (options.get("mask", np.ones(y.shape)).T * options.get("weights", 1)).T
    assert result.scores.shape == (3, *[2] * len(values), labels.max() + 1)
    for index in np.ndindex(result.scores.shape):
        held, loss = labels == index[-1], make(*[v[index[1]] for v in values])
        errors = (refit(held, y, loss, LAMS[index[0]], outputs, **options) - y[held]) ** 2
        assert result.scores[index] == pytest.approx(
            np.average(errors, weights=mass[held]), rel=1e-6
        )
    shares = np.bincount(labels, mass.reshape(len(y), -1).max(1))
    assert result.best_score == pytest.approx(np.average(result.scores, -1, shares).min())
    assert result.best_lam == LAMS[result.best_index[0]]


def test_metric_median_and_fold_count():
    result = jk.cross_validate(
        GRAM, Y, L.Square(), LAMS, folds=3, metric=lambda y, p: abs(y - p).max(), aggregate="median"
    )
    held = np.arange(len(Y)) >= 10
    assert result.scores[1, 2] == pytest.approx(
        np.abs(refit(held, Y, L.Square(), LAMS[1]) - Y[held]).max()
    )
    np.testing.assert_allclose(result.score, np.median(result.scores, 1))


@pytest.mark.usefixtures("cpu")
def test_failed_cells_never_win_and_progress_shows(capsys):
    def run(lams, steps):
        return jk.cross_validate(
            GRAM, Y, L.Huber(0.1), lams, folds=2, max_steps=steps, tol=1e-6, progress=True
        )

    result = run(np.array([1e-5, 1e3]), 2)
    assert not result.converged[0].any() and result.best_lam == 1e3 and np.isinf(result.score[0])
    assert "2/2" in capsys.readouterr().err
    with pytest.raises(jk.SolveError, match="step limit"):
        run(np.array([1e-5, 1e-6]), 0)
    with pytest.raises(jk.SolveError, match="`lam`"):
        run(np.array([-1.0, 1.0]), 50)


def test_closed_forms_flag_what_float32_cannot_resolve(float32):
    gram, lams = jk.kernels.Linear()(100 * X + 100), np.array([1e-4, 1e3])
    for select in (jk.cross_validate, jk.leave_one_out):
        result = select(gram, Y, L.Square(), lams)
        assert (result.status[0] == jk.Status.STALLED).all() and result.best_lam == 1e3


@pytest.mark.sweeps
def test_closed_form_has_a_derivative_where_eigenvalues_repeat(capsys):
    def fn(t):
        return jk.cross_validate(
            np.eye(len(Y)) + t * GRAM, Y, L.Square(), 0.1, folds=2, progress=True
        ).score

    assert jax.jit(jax.grad(fn))(0.0) == pytest.approx(central(fn, 0.0), rel=1e-6)


@pytest.mark.parametrize("m", [None, 3])
def test_leave_one_out_is_exact_for_the_square_loss(m):
    y = problem(m=m)[2]
    gram, outputs = (jk.grams.Separable(GRAM, OUTPUTS, [1, 2, 3]), OUTPUTS) if m else (GRAM, None)
    options = {"intercept": True} | ({} if m else {"weights": extras(y)["weights"]})
    result = jk.leave_one_out(gram, y, L.Square(), LAMS, **options)
    expected = [
        refit(held, y, L.Square(), LAMS[1], outputs, **options)[0]
        for held in np.eye(len(y), dtype=bool)
    ]
    np.testing.assert_allclose(result.predictions[1], expected, atol=1e-7)


@pytest.mark.parametrize("m", [None, 3])
@pytest.mark.sweeps
def test_approximate_leave_one_out(m):
    y = problem(m=m)[2]
    result = jk.leave_one_out(GRAM, y, L.Huber([1.0, 100.0]), 0.03, intercept=True)
    exact = np.array(
        [
            [
                refit(held, y, L.Huber(kappa), 0.03, intercept=True)[0]
                for held in np.eye(len(y), dtype=bool)
            ]
            for kappa in (1.0, 100.0)
        ]
    )
    np.testing.assert_allclose(result.predictions[1], exact[1], atol=1e-7)  # Quadratic throughout.
    assert result.score[0] == pytest.approx(np.mean((exact[0] - y) ** 2), rel=0.05)


@pytest.mark.sweeps
def test_leave_one_out_where_too_few_rows_are_curved_to_hold_the_intercept():
    loss = L.Huber(0.001)
    for gram, y, curved in (GRAM, Y, 0), (GRAM[1:, 1:], Y[1:], 1):
        fitted = jk.solve(gram, y, loss, 1.0, intercept=True).fitted
        assert np.sum(abs(y - fitted) < 0.001) == curved
        found = jk.leave_one_out(gram, y, loss, 1.0, intercept=True).predictions
        # Dropping a row moves the median by no more than the gap between the middle residuals.
        middle = np.sort(y - fitted)[len(y) // 2 - 1 :][:3]
        assert abs(found - fitted).max() < np.ptp(middle)


@pytest.mark.sweeps
def test_leave_one_out_where_one_curve_alone_observes_a_point():
    y, seen = problem(m=3)[2], np.ones((len(Y), 3), bool)
    seen[1:, 2] = False
    gram, options = jk.grams.Separable(GRAM, OUTPUTS, [1, 2, 3]), dict(intercept=True, mask=seen)
    found = jk.leave_one_out(gram, y, L.Square(), 0.03, **options).predictions
    expected = refit(np.arange(len(y)) == 1, y, L.Square(), 0.03, OUTPUTS, **options)
    np.testing.assert_allclose(found[1], expected[0], atol=1e-7)
    assert abs(found[0]).max() < 2 * abs(y).max()


@pytest.mark.sweeps
@pytest.mark.parametrize("run", [jk.cross_validate, jk.leave_one_out])
def test_a_weight_of_zero_has_the_derivative_from_above(run):
    def score(t):
        weights = (np.arange(len(Y)) != 3) + t * np.eye(len(Y))[3]
        return run(GRAM, Y, L.Square(), 0.03, weights=weights).score

    both = jax.jit(jax.value_and_grad(score))
    assert both(0.0)[1] == pytest.approx(float(both(1e-7)[0] - both(0.0)[0]) / 1e-7, rel=1e-4)
