"""Fits and predictions in a few shapes, since compiling a small problem outlasts solving it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxkern._solve.fit import fit
from jaxkern._solve.model import Model
from jaxkern.kernels import Gaussian, Linear, Separable
from jaxkern.kernels._base import Precomputed
from jaxkern.kernels._tensor import TensorKernel

_SMALL = 256
_LARGE = 4096
_COLUMNS = 16


def padded_rows(n: int) -> int:
    if n <= _SMALL:
        return 64 if n <= 64 else _SMALL
    unit = 2 ** (n.bit_length() - 3)  # At most a quarter more rows.
    return n if n > _LARGE else -(-n // unit) * unit


def padded(a: np.ndarray, mode: Any = "wrap") -> np.ndarray:
    return np.pad(a, [(0, padded_rows(len(a)) - len(a))] + [(0, 0)] * (a.ndim - 1), mode)


def _pads(kernel: Any) -> bool:
    """A tensor kernel's Gram grows as a high power of the rows, and a given one is square."""
    return not isinstance(getattr(kernel, "input_kernel", kernel), TensorKernel | Precomputed)


def _with_columns(kernel: Any, d: int) -> Any:
    """The kernel for inputs with columns of zeros added, if they cannot change its values."""
    if isinstance(kernel, Separable):
        inner = _with_columns(kernel.input_kernel, d)
        return None if inner is None else dataclasses.replace(kernel, input_kernel=inner)
    if type(kernel) is Gaussian and kernel.lengthscale.shape in ((), (d,)):
        return Gaussian(np.pad(np.broadcast_to(kernel.lengthscale, d), (0, _COLUMNS - d), "edge"))
    return kernel if type(kernel) is Linear else None


def padded_arguments(
    kernel: Any, x: np.ndarray, y: np.ndarray, by_row: dict[str, Any], gram: str = "dense"
) -> dict[str, Any]:
    """Keywords of `fit`. `by_row` has the weights, and perhaps a mask, offset and covariates."""
    n, d = x.shape
    if gram != "dense" or not _pads(kernel):
        return dict(kernel=kernel, x=x, y=y, **by_row)
    wide = _with_columns(kernel, d) if d < _COLUMNS and n <= _SMALL else None
    points = padded(x) if wide is None else np.pad(padded(x), ((0, 0), (0, _COLUMNS - d)))
    by_row = jax.tree.map(padded, by_row) | {"weights": padded(by_row["weights"], "constant")}
    return dict(kernel=wide or kernel, x=points, y=padded(y), **by_row)


def padded_fit(
    kernel: Any,
    x: np.ndarray,
    y: np.ndarray,
    loss: Any,
    lam: Any,
    weights: np.ndarray,
    mask: np.ndarray | None = None,
    offset: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    **options: Any,
) -> Model:
    """`fit` with NumPy leaves. Its expansion keeps only the rows that have a coefficient."""
    n, d = x.shape
    by_row = dict(weights=weights, mask=mask, offset=offset, covariates=covariates)
    given = padded_arguments(kernel, x, y, by_row, options.get("gram", "dense"))
    model = fit(loss=loss, lam=lam, **given, **options)
    model, kernel = jax.device_get((model, kernel))
    solution = model.solution._of_rows(slice(n)) if len(given["x"]) > n else model.solution
    kept = model.x
    coef = model._coef
    if kept is None and solution.primal is not None:
        solution = dataclasses.replace(solution, primal=solution.primal[:d])
        coef = coef[:d]
    elif isinstance(getattr(kernel, "input_kernel", kernel), Precomputed):
        kept = None
    elif options.get("gram") != "nystrom":
        rows = support(coef) if coef.any() else [0]
        kept = x[rows]
        coef = coef[rows]
    return Model(kernel, kept, solution, coef)  # pyright: ignore[reportArgumentType]


def support(coef: Any) -> np.ndarray:
    return np.flatnonzero(np.reshape(coef, (len(coef), -1)).any(1))


def padded_call(
    model: Any, x: np.ndarray, by_row: dict[str, np.ndarray], **options: Any
) -> np.ndarray:
    """`by_row` holds further keywords that have a row for each of `x`."""
    options |= jax.tree.map(padded, by_row)
    if isinstance(model, Model) and model.x is not None and _pads(model.kernel):
        points = np.asarray(model.x)
        coef = np.asarray(model._coef)
        model = dataclasses.replace(model, x=padded(points), _coef=padded(coef, "constant"))
    return np.array(model(padded(x), **options))[: len(x)]
