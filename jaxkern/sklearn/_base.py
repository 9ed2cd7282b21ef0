"""What the estimators share: validation, precision, and a `fit` that compiles seldom."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxkern._fit import Model, fit
from jaxkern.kernels import Gaussian, Linear, Separable
from jaxkern.kernels._tensor import TensorKernel
from jaxkern.solvers._driver import Iterate

F = TypeVar("F", bound=Callable[..., Any])
DTYPES = [np.float64, np.float32]
_SMALL, _LARGE, _COLUMNS = 256, 4096, 16


def in_own_precision(method: F) -> F:
    """Let float64 arrays stay float64, for the length of the call only."""

    @functools.wraps(method)
    def scoped(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True):
            return method(*args, **kwargs)

    return scoped  # pyright: ignore[reportReturnType]


def row_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights = np.asarray(
        check_array(sample_weight, ensure_2d=False, input_name="sample_weight"), float
    )
    if weights.shape != (n,):
        raise ValueError(f"`sample_weight` must have shape ({n},); got {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("`sample_weight` must be non-negative, and the weights not all zero.")
    return weights


def padded_rows(n: int) -> int:
    """Compiling a small problem takes longer than solving it, so nearby sizes share one shape."""
    if n <= _SMALL:
        return 64 if n <= 64 else _SMALL
    unit = 2 ** (n.bit_length() - 3)  # At most a quarter more rows.
    return n if n > _LARGE else -(-n // unit) * unit


def _widened(kernel: Any, d: int) -> Any:
    """The kernel for inputs with columns of zeros added, if they cannot change its values."""
    if isinstance(kernel, Separable):
        inner = _widened(kernel.input_kernel, d)
        return None if inner is None else dataclasses.replace(kernel, input_kernel=inner)
    if type(kernel) is Gaussian and kernel.lengthscale.shape in ((), (d,)):
        return Gaussian(np.pad(np.broadcast_to(kernel.lengthscale, d), (0, _COLUMNS - d), "edge"))
    return kernel if type(kernel) is Linear else None


def padded_fit(
    kernel: Any,
    x: np.ndarray,
    y: np.ndarray,
    loss: Any,
    lam: float,
    weights: np.ndarray,
    mask: np.ndarray | None = None,
    **options: Any,
) -> Model:
    """`fit` with NumPy leaves. A small problem gets rows of weight zero and columns of zeros."""
    (n, d), y = x.shape, y.astype(x.dtype)
    tensor = isinstance(kernel, TensorKernel)  # Its Gram grows as the fourth power of the rows.
    if n > _LARGE or tensor or options.get("gram", "dense") != "dense":
        return jax.device_get(fit(kernel, x, y, loss, lam, weights=weights, mask=mask, **options))

    def pad(a: np.ndarray, mode: Any = "edge") -> np.ndarray:
        return np.pad(a, [(0, padded_rows(n) - n)] + [(0, 0)] * (a.ndim - 1), mode)

    wide = _widened(kernel, d) if d < _COLUMNS and n <= _SMALL else None
    points = pad(x) if wide is None else np.pad(pad(x), ((0, 0), (0, _COLUMNS - d)))
    model = fit(
        wide or kernel,
        points,
        pad(y),
        loss,
        lam,
        weights=pad(weights, "constant"),
        mask=None if mask is None else pad(mask),
        **options,
    )
    model = jax.device_get(model)
    solution, last = model.solution, model.solution._resume
    cuts = {name: n for name in ("dual", "coef", "fitted", "_readout")}
    if model.x is None:
        cuts["primal"] = d
    parts = {
        name: getattr(solution, name)[:size]
        for name, size in cuts.items()
        if getattr(solution, name) is not None
    }
    resume = Iterate(last.dual[:n], last.coef[:n], last.intercept)
    solution = dataclasses.replace(solution, _resume=resume, **parts)
    kept, size = (None, d) if model.x is None else (x.copy(), n)
    return dataclasses.replace(
        model, kernel=jax.device_get(kernel), x=kept, solution=solution, _coef=model._coef[:size]
    )


class Estimator(BaseEstimator):
    model_: Any

    def _checked(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(validate_data(self, X, dtype=DTYPES, reset=False))

    @in_own_precision
    def _evaluate(self, X: Any, **options: Any) -> np.ndarray:
        x = self._checked(X)
        if len(x) <= _LARGE:
            x, n = np.pad(x, ((0, padded_rows(len(x)) - len(x)), (0, 0)), "edge"), len(x)
            return np.array(self.model_(x, **options))[:n]
        return np.array(self.model_(x, **options))


class Regressor(RegressorMixin, Estimator):
    def _training(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y = map(
            np.asarray, validate_data(self, X, y, dtype=DTYPES, multi_output=True, y_numeric=True)
        )
        return x, y.astype(x.dtype)

    def predict(self, X: Any) -> np.ndarray:
        """Predictions for the rows of `X`."""
        return self._evaluate(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
