import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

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


@pytest.mark.parametrize("shape", [(), (6,)], ids=["numbers", "curves"])
@pytest.mark.parametrize("by_quantiles", [False, True], ids=["scaled", "quantiles"])
def test_bands_that_follow_the_spread_cover_narrow_and_wide_rows_alike(shape, by_quantiles):
    rng = np.random.default_rng(0)
    spread = np.resize([0.1, 10], 39).reshape(-1, *[1] * len(shape)) * np.ones(shape)
    noise = rng.normal(size=(2000, 39, *shape))

    def covered(y):
        if by_quantiles:  # Each is the true one for a whole row.
            edge = norm.isf((1 - 0.9 ** (1 / np.prod(shape))) / 2) * spread
            bands = jk.conformal_quantiles(y[:19], -edge[:19], edge[:19])
            lower, upper = bands(-edge[19:], edge[19:])
        else:
            bands = jk.conformal(y[:19], 0 * y[:19], scale=spread[:19])
            lower, upper = bands(0 * y[19:], scale=spread[19:])
        return ((lower <= y[19:]) & (y[19:] <= upper)).reshape(10, 2, -1).all(2).mean(0)

    wide, narrow = jax.jit(jax.vmap(covered))(spread * noise).mean(0)
    assert (wide + narrow) / 2 == pytest.approx(0.9, abs=0.008)
    assert by_quantiles or abs(wide - narrow) < 0.012


def test_bands_ask_for_what_they_were_calibrated_with(tmp_path):
    y = np.arange(1.0, 10)
    jk.save(tmp_path / "a", jk.conformal(y, 0 * y, scale=y / 2))
    scaled = jk.load(tmp_path / "a")
    assert_allclose(scaled([1.0], scale=[3.0]), [[-5], [7]])
    with pytest.raises(ValueError, match="need `scale`"):
        scaled([1.0])
    with pytest.raises(ValueError, match="need `upper`"):
        jk.conformal_quantiles(y, y - 1, y + 1)([1.0])


def test_quantiles_that_are_moved_in_never_cross():
    y = np.zeros(9)
    lower, upper = jk.conformal_quantiles(y, y - 5, y + 5)([0.0, 0], [2.0, 20])
    assert_allclose([lower, upper], [[1, 5], [1, 15]])
