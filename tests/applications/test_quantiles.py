import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

K, LEVELS = jk.kernels, np.array([0.7, 0.3, 0.4, 0.5, 0.6])


@pytest.mark.sweeps
def test_they_are_the_separate_fits_in_order(tmp_path):
    x, _, y = problem()
    new = np.random.default_rng(1).normal(size=(40, 2))
    apart = np.stack(
        [
            jk.fit(K.Gaussian(), x, y, jk.losses.Pinball(tau), 0.01, intercept=True)(new)
            for tau in np.sort(LEVELS)
        ]
    )
    fit = jk.fit_quantiles(K.Gaussian(), x, y, LEVELS, 0.01)
    jk.save(tmp_path / "a", fit)
    together = np.asarray(jk.load(tmp_path / "a")(new))[np.argsort(LEVELS)]
    assert (np.diff(apart, axis=0) < -1e-3).any() and (np.diff(together, axis=0) >= 0).all()
    assert_allclose(together, np.sort(apart, 0), atol=1e-6)
    for levels in 100 * LEVELS, 0.5:
        with pytest.raises((ValueError, jk.SolveError), match="`levels`"):
            jk.fit_quantiles(K.Gaussian(), x, y, levels, 0.01)


@pytest.mark.sweeps
def test_curves_under_vmap():
    x, _, y = problem(m=3)
    kernel = K.Separable(K.Gaussian(), K.Laplace(), [0.0, 1, 2])

    def curves(lam):
        return jk.fit_quantiles(kernel, x, y, np.sort(LEVELS), lam)(x, theta=[0.5, 1.5])

    values = jax.jit(jax.vmap(curves))(np.array([0.1, 0.01]))
    assert values.shape == (2, 5, 14, 2) and (np.diff(values, axis=1) >= 0).all()


@pytest.mark.sweeps
def test_a_search_scores_the_mean_over_the_levels():
    x, gram, y = problem()
    lams, levels = np.array([1, 0.03, 1e-5]), [0.3, 0.7]
    best = jk.search_quantiles(K.Gaussian(), x, y, levels, lams, folds=2)
    options = dict(folds=2, metric="loss", intercept=True)
    each = [jk.cross_validate(gram, y, jk.losses.Pinball(t), lams, **options).score for t in levels]
    assert_allclose(best.validation.score, np.mean(each, 0), rtol=1e-5)
    expected = jk.fit_quantiles(K.Gaussian(), x, y, levels, lams[np.mean(each, 0).argmin()])
    assert_allclose(best(x), expected(x), atol=1e-6)
