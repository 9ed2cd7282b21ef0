"""Labels, dates and byte orders."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import problem

K, L = jk.kernels, jk.losses
X, GRAM, Y = problem()
COLUMNS = {"dose": X[:, 0], "age": X[:, 1]}
FITS = {
    "fit": lambda x, y=Y: jk.fit(K.Gaussian(), x, y, L.Square(), 1e-3),
    "search": lambda x: jk.search(K.Gaussian(), x, Y, L.Square(), [1e-3, 1.0]),
    "select": lambda x: jk.flows.select(K.Gaussian(), x, Y, lengthscales=[1.0], max_steps=50),
    "quantiles": lambda x: jk.fit_quantiles(K.Gaussian(), x, Y, [0.5], 1e-2),
    "robust": lambda x: jk.robust.fit(K.Gaussian(), x, Y, 1e-2),
    "frlm": lambda x: jk.robust.frlm(x, Y),
}
SLOW = [pytest.param(name, marks=pytest.mark.sweeps) for name in list(FITS)[1:]]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("name", ["fit", *SLOW])
def test_columns_are_matched_by_name(name, frame):
    model = FITS[name](frame(COLUMNS))
    assert_allclose(model(frame({"age": X[:, 1], "other": Y, "dose": X[:, 0]})), model(X))
    with pytest.raises(ValueError, match=r"lacks the columns \['dose'\]"):
        model(frame({"age": X[:, 1], "Dose": X[:, 0]}))


def test_a_cross_gram_of_two_frames():
    frame = pd.DataFrame(COLUMNS)
    assert_allclose(K.Gaussian()(frame[["age", "dose"]], frame), GRAM)


def test_rows_in_another_order_are_not_paired_silently():
    frame, y = pd.DataFrame(COLUMNS), pd.Series(Y)
    with pytest.warns(UserWarning, match="different orders"):
        FITS["fit"](frame, y[::-1])
    frame.index = y.index = list("abcdefghijklmn")
    with pytest.raises(ValueError, match=r"y\.loc\[x\.index\]"):
        FITS["fit"](frame, y[::-1])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_dates_are_refused_by_name(frame):
    days = np.datetime64("2024-01-01", "ms") + np.arange(14) * np.timedelta64(1, "D")
    with pytest.raises(TypeError, match="'day' of `x`"):
        FITS["fit"](frame(COLUMNS | {"day": days}))
    with pytest.raises(TypeError, match="`y` holds dates"):
        FITS["fit"](X, days)


def test_big_endian_arrays():
    x, y = X.astype(">f8"), Y.astype(">f8")
    assert_allclose(FITS["fit"](x, y)(x), FITS["fit"](X)(X))
