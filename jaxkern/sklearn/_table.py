"""Columns of text or categories as codes, and gaps as medians beside a column that marks them."""

from typing import Any

import numpy as np

from jaxkern._inputs.frames import Levels, frame_column, levels_of, with_codes
from jaxkern.sklearn._rows import weighted_median


def frame_levels(X: Any) -> dict[int, Levels]:
    positions = range(X.shape[1]) if hasattr(X, "columns") else ()
    found = {k: levels_of(frame_column(X, k)) for k in positions}
    return {k: levels for k, levels in found.items() if levels is not None}


def as_codes(X: Any, levels: dict[int, Levels]) -> Any:
    """A frame stays one, so that scikit-learn checks its names."""
    if not levels or np.ndim(X) != 2 or max(levels) >= np.shape(X)[1]:
        return X
    codes = with_codes(X, levels)
    return type(X)(dict(zip(X.columns, codes.T, strict=True))) if hasattr(X, "columns") else codes


def medians_and_gaps(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and the positions of those that have gaps."""
    is_seen = ~np.isnan(x[weights > 0])
    counts = weights[weights > 0, None] * (is_seen | ~is_seen.any(0))
    return weighted_median(np.nan_to_num(x[weights > 0]), counts), np.flatnonzero(~is_seen.all(0))


def filled(x: np.ndarray, medians: np.ndarray, marked: np.ndarray) -> np.ndarray:
    is_gap = np.isnan(x)
    return np.hstack([np.where(is_gap, medians, x), is_gap[:, marked]]).astype(x.dtype)
