import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk


@pytest.mark.parametrize("shape", [(), (6,)], ids=["numbers", "curves"])
@pytest.mark.parametrize("freedom", [1, 100], ids=["Cauchy", "nearly normal"])
def test_ninety_per_cent_bands_cover_that(shape, freedom):
    """With 19 rows the coverage is exactly 18/20. The standard error here is 0.002."""
    noise = np.random.default_rng(0).standard_t(freedom, (2000, 39, *shape))
    scale = np.arange(1.0, 7) if shape else 1.0

    def covered(y):
        lower, upper = jk.conformal(y[:19], 0 * y[:19], 0.9, scale=scale)(0 * y[19:])
        return ((lower <= y[19:]) & (y[19:] <= upper)).reshape(20, -1).all(1).mean()

    assert jax.jit(jax.vmap(covered))(noise).mean() == pytest.approx(0.9, abs=0.008)


def test_the_rank_the_mask_and_a_file(tmp_path, float32):
    y = np.r_[np.arange(1.0, 10), np.nan]
    bands = jk.conformal(y, np.zeros(10), 0.9, mask=~np.isnan(y))
    jk.save(tmp_path / "a", bands)
    assert_allclose(jk.load(tmp_path / "a")([1.0]), [[-8], [10]])


def test_bad_input_is_named():
    y = np.arange(9.0)
    for change, words in [
        (dict(coverage=0.95), "Too few rows"),
        (dict(coverage=90), "`coverage`"),
        (dict(scale=0), "`scale`"),
        (dict(predictions=y * np.nan), "`predictions`"),
        (dict(predictions=y[:, None]), "`predictions`"),
    ]:
        with pytest.raises((ValueError, jk.SolveError), match=words):
            jk.conformal(**dict(y=y, predictions=y) | change)


@pytest.mark.parametrize("n, coverage, rank", [(4998, 0.999, 4995), (9, 0.9, 9), (99, 0.55, 55)])
def test_ranks_are_exact(n, coverage, rank, float32):
    def radius(coverage):
        return jk.conformal(np.arange(1.0, n + 1), np.zeros(n), coverage).radius

    assert radius(coverage) == rank and jax.jit(radius)(coverage) == rank
