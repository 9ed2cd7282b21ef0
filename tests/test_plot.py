from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxkern as jk
from jaxkern import plot
from tests.reference import problem

_, GRAM, Y = problem(m=3)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_curves_mark_outliers(ax):
    plot.curves([0, 1, 2], Y, np.arange(len(Y)) == 0, ax=ax)
    (marked,) = [line for line in ax.lines if line.get_color() == "C3"]
    np.testing.assert_array_equal(marked.get_ydata(), Y[0])


def test_convergence_and_sparsity(ax):
    solution = jk.solve(GRAM, Y, jk.losses.SquaredEpsilonInsensitive(0.5, np.inf), 0.01, history=30)
    assert len(plot.convergence(solution, ax=ax).lines[0].get_ydata()) == solution.steps + 1
    np.testing.assert_array_equal(
        plot.sparsity(solution, ax=ax).images[0].get_array().mask, solution.dual == 0
    )


def test_path_and_scores(ax):
    lams = np.array([0.01, 0.1, 1])
    result = jk.cross_validate(GRAM, Y, jk.losses.Square(), lams)
    assert plot.cross_validation(result, lam=lams, ax=ax).lines[1].get_xdata() == result.best_lam
    assert len(plot.path(lams, Y.T, ax=ax).lines) == 2 + len(Y)
    with pytest.raises(ValueError, match="axes"):
        plot.cross_validation(result, ax=ax)


def test_a_band_is_drawn_in_order():
    ax = jk.plot.band([2, 0, 1], [1, -1, 0], [3, 1, 2], [2, 0, 1])
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 1], [2, 2]]
    assert ax.collections[0].get_datalim(ax.transData).bounds == (0, -1, 2, 4)


def test_searches_and_models_are_drawn_too(ax):
    scales = [0.3, 1.0]
    best = jk.search(jk.kernels.Gaussian(scales), Y[:, 0], Y[:, 1], jk.losses.Square())
    assert plot.cross_validation(best, lengthscale=scales, ax=ax).get_ylabel() == "lam"
    stems = plot.sparsity(best.model, ax=Figure().subplots()).containers[0]
    np.testing.assert_array_equal(stems.markerline.get_ydata(), best.model.solution.dual)


def test_a_grid_of_four_axes_shows_the_least_over_two(ax):
    score = np.random.default_rng(0).random((2, 5, 3, 4))
    best = np.unravel_index(score.argmin(), score.shape)
    result = SimpleNamespace(score=score, best_index=best, best_score=score.min())
    axes = {name: 1.0 + np.arange(k) for name, k in zip("abcd", score.shape, strict=True)}
    drawn = plot.cross_validation(result, ax=ax, **axes)
    assert (drawn.get_xlabel(), drawn.get_ylabel()) == ("b", "d")
    np.testing.assert_array_equal(drawn.collections[0].get_array(), score.min((0, 2)).T)
    line = plot.cross_validation(result, ax=Figure().subplots(), show=["c"], **axes).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), score.min((0, 1, 3)))


def test_influence_and_discounted_points():
    x, _, y = problem(m=3)
    kernel = jk.kernels.Separable(jk.kernels.Gaussian(), jk.kernels.Laplace(), np.arange(3.0))
    found = jk.diagnose(kernel, x, y, jk.losses.Huber(0.7, 1), 0.1, new=x[:2], influence=True)
    stems = plot.influence(found, 1, ax=Figure().subplots()).containers[0].markerline
    np.testing.assert_allclose(stems.get_ydata() ** 2, np.mean(found.influence[1] ** 2, 1))
    marked = plot.discounted([0, 1, 2], y, found, ax=Figure().subplots()).collections[0]
    far = abs(y - found.model.solution.fitted) > 1.4
    assert far.any() and list(marked.get_offsets()[:, 1]) == list(y[far])
