"""What is masked or has weight zero has no effect, and nothing observed is an error."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.entry_points import ENTRIES, MASK, WEIGHTS, X, Y

K, L = jk.kernels, jk.losses
FITTING = [
    pytest.param(entry, id=name, marks=[] if name == "fit" else pytest.mark.sweeps)
    for name, entry in ENTRIES.items()
    if entry.fits
]


@pytest.mark.parametrize("entry", FITTING)
@pytest.mark.sweeps
def test_rows_that_are_left_out_may_hold_anything(entry):
    def value(x, y, **options):
        return entry.value(entry(x, y, 0.1, intercept=True, **options), X)

    expected = value(X, Y, weights=WEIGHTS, mask=MASK)
    live = MASK & (WEIGHTS > 0)
    x, y = np.where(live[:, None], X, np.nan), np.where(live, Y, np.nan)
    x = X if entry.function is jk.tune else x  # There the inputs are among the parameters.
    rows = (..., live) if np.shape(expected)[-1:] == Y.shape else ...  # These rows have a fit.
    for options in dict(weights=WEIGHTS, mask=MASK), dict(weights=WEIGHTS * MASK):
        assert_allclose(value(x, y, **options)[rows], expected[rows], rtol=1e-6, atol=1e-8)
    with pytest.raises(jk.SolveError, match="finite"):
        value(x, y, weights=WEIGHTS, mask=MASK | True)
    with pytest.raises(jk.SolveError, match="observed"):
        value(X, Y, weights=WEIGHTS, mask=WEIGHTS == 0)


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [L.Square(), L.Huber(0.1)], ids=repr)
def test_padding_under_a_mask_changes_nothing(loss):
    real = np.arange(12) < 7
    padded = jk.fit(K.Gaussian(), X, Y, loss, 0.1, mask=real)
    assert_allclose(padded(X), jk.fit(K.Gaussian(), X[real], Y[real], loss, 0.1)(X), atol=1e-8)
    with pytest.raises(jk.SolveError, match="`x`.*finite"):
        jk.fit(K.Gaussian(), np.where(real[:, None], np.nan, X), Y, loss, 0.1, mask=real)


def test_a_label_of_weight_zero_may_be_invalid():
    labels = np.sign(Y)
    found, expected = (
        jk.fit(K.Gaussian(), X, y, L.Logistic(), 0.1, weights=WEIGHTS)(X)
        for y in (np.where(WEIGHTS > 0, labels, 7), labels)
    )
    assert_allclose(found, expected)


FLAGS = [None] + [True] * 11


@pytest.mark.parametrize(
    "mask", [pl.Series(FLAGS), pd.Series(FLAGS, dtype="boolean"), FLAGS, np.array(FLAGS, float)]
)
def test_a_missing_flag_is_refused(mask):
    with pytest.raises(ValueError, match="`mask` has 1 missing"):
        jk.fit(K.Gaussian(), X, Y, L.Square(), 0.1, mask=mask)


def test_a_null_target_is_masked():
    y = pl.Series([value if seen else None for value, seen in zip(Y, MASK, strict=True)])
    expected = jk.fit(K.Gaussian(), X, Y, L.Square(), 0.1, mask=MASK)
    assert_allclose(jk.fit(K.Gaussian(), X, y, L.Square(), 0.1)(X), expected(X))


@pytest.mark.parametrize("by_gram", [False, True])
def test_an_unused_query_of_nan_spoils_no_gradient(by_gram):
    def predictions(scale, new):
        kernel = K.Gaussian(scale)
        model = jk.fit(kernel, X, Y, L.Square(), 0.1)
        return model.solution.predict(kernel(new, X)) if by_gram else model(new)

    padded = np.array([[0.1, 0.2], [np.nan, 1.0]])
    slope = jax.grad(lambda scale, new: predictions(scale, new)[0])
    assert slope(1.0, padded) == pytest.approx(float(slope(1.0, padded[:1])))
    assert np.isnan(predictions(1.0, padded)[1])
