"""What the estimators share: validation, precision, nested parameters and pickling."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxkern._inputs.checks import read_points
from jaxkern._inputs.entry import computed, dtype_of_data
from jaxkern._inputs.factors import (
    Factors,
    covariate_names,
    dummies,
    dummy_names,
    factors_of,
    with_dummies,
)
from jaxkern._inputs.frames import Levels, Names, date_columns, require_same_order
from jaxkern._inputs.layout import named_covariates
from jaxkern._inputs.missing import complete, missing_as_nan
from jaxkern._inputs.outside import noted, require_same_kernel
from jaxkern._results.exact import exact, narrowed, safe_from_narrowing
from jaxkern._runtime.float64 import in_float64
from jaxkern.losses import Loss
from jaxkern.sklearn._kernels import as_kernel
from jaxkern.sklearn._padding import padded_call, support
from jaxkern.sklearn._parameters import named_parameters, with_parameter
from jaxkern.sklearn._table import as_codes, filled, medians_and_gaps

F = TypeVar("F", bound=Callable[..., Any])
_PACKING, _ANY_ENTRIES = 100, 2**26  # See `_check_packed_sizes`.
DTYPES = [np.float64, np.float32]
_FITTED_ARRAYS = "model_", "coef_", "intercept_", "weights_", "scale_"
_REQUESTS = "_metadata_request"  # Where scikit-learn keeps what `set_fit_request` and its like set.
_PLAIN_REQUESTS = "_requested_metadata"
# The methods that have arguments to request.
_ROUTED = "fit", "predict", "predict_proba", "decision_function", "score"


def _dtype_of(X: Any, *others: Any) -> np.dtype:
    """Of the answer: float32 if `X` and the `others` are, whatever JAX's default is."""
    with jax.enable_x64(True):
        return dtype_of_data(np.zeros(0, X.dtype) if issparse(X) else X, *others)


def fitting(fit: F) -> F:
    """For `fit`. It computes in float64, and then leaves its results in the dtype of `X`."""

    @functools.wraps(fit)
    def wrapped(self: Any, X: Any, *args: Any, **keywords: Any) -> Any:
        dtype = _dtype_of(X)
        before = dict(vars(self))
        try:
            computed(lambda: fit(self, X, *args, **keywords), "float64", dtype)
        except BaseException:  # Or it would be left with half of each model.
            vars(self).clear()
            vars(self).update(before)
            raise
        if dtype == np.float32:
            arrays = {name: vars(self)[name] for name in _FITTED_ARRAYS if name in vars(self)}
            vars(self).update(in_float64(lambda: narrowed(arrays)))
        self.model_ = noted(safe_from_narrowing(self.model_))
        return self

    return wrapped  # pyright: ignore[reportReturnType]


def predicting(method: F) -> F:
    """For a method from `X` to a NumPy array, which it computes in float64."""

    @functools.wraps(method)
    def wrapped(self: Any, X: Any, *args: Any, **keywords: Any) -> np.ndarray:
        check_is_fitted(self)
        require_same_kernel(self.model_)
        dtype = _dtype_of(X, self.model_)
        values = computed(lambda: method(self, X, *args, **keywords), "float64", dtype)
        return np.array(values, dtype)

    return wrapped  # pyright: ignore[reportReturnType]


def row_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights = np.asarray(
        check_array(missing_as_nan(sample_weight), ensure_2d=False, input_name="sample_weight"),
        float,
    )
    if weights.shape != (n,):
        raise ValueError(f"`sample_weight` must have shape ({n},); got {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("`sample_weight` must be non-negative, and the weights not all zero.")
    return weights


def linear_terms(
    x: np.ndarray, offset: Any, covariates: Any, weights: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Those of the two that are given, as arrays with a row for each of `x`.

    A row of weight zero may hold anything, such as the logarithm of an exposure of zero.
    """
    found = {}
    if offset is not None:
        found["offset"] = np.full(len(x), offset) if np.ndim(offset) == 0 else offset
    if covariates is not None:
        found["covariates"] = read_points(missing_as_nan(covariates), "covariates")
    for name, given in found.items():
        options: Any = dict(ensure_2d=False, allow_nd=True, dtype=float, input_name=name)
        values = check_array(missing_as_nan(given), ensure_all_finite=False, copy=True, **options)
        if len(values) != len(x):
            raise ValueError(f"`{name}` must have {len(x)} rows; got {len(values)}.")
        if weights is not None:
            values[weights == 0] = values[np.argmax(weights)]
        found[name] = check_array(values, **options)
    return found


def _packed(leaf: Any) -> Any:
    """An array whose rows are mostly zero, as those that are not."""
    if not isinstance(leaf, np.ndarray) or leaf.size < 256 or 2 * len(support(leaf)) > len(leaf):
        return leaf
    rows = support(leaf)
    return {"nonzero rows": rows.astype(np.int32), "values": leaf[rows], "shape": leaf.shape}


def _is_packed(node: Any) -> bool:
    return isinstance(node, dict) and "nonzero rows" in node


def _check_packed_sizes(model: Any) -> None:
    """A sound model has other arrays of about those shapes, such as its fitted values."""
    nodes = filter(_is_packed, jax.tree.leaves(model, _is_packed))
    claimed = sum(math.prod(node["shape"]) for node in nodes)
    held = sum(x.size for x in jax.tree.leaves(model) if isinstance(x, np.ndarray))
    if claimed > max(_PACKING * held, _ANY_ENTRIES):
        raise ValueError(f"A saved estimator of {held:,} numbers claims to hold {claimed:,}.")


def _unpacked(node: Any) -> Any:
    if not _is_packed(node):
        return node
    array = np.zeros(node["shape"], node["values"].dtype)
    array[np.asarray(node["nonzero rows"])] = node["values"]
    return array


def _ticks(values: np.ndarray, unit: str | None, column: Any) -> np.ndarray:
    """`values` as multiples of the unit of the dtype `unit`. A missing one is NaN."""
    if unit is None or np.dtype(unit).kind != values.dtype.kind:
        where = "`X`" if column is None else f"The column {column!r}"
        raise ValueError(f"{where} has the dtype {values.dtype}, but had another kind in `fit`.")
    spans = values - np.zeros((), values.dtype)
    return spans / np.timedelta64(1, np.datetime_data(np.dtype(unit)))


class Estimator(BaseEstimator):
    model_: Any
    kernel: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments, and if `deep` those of the kernel and loss, as in `loss__kappa`."""
        params = super().get_params(deep)
        nested = (named_parameters(value, name) for name, value in params.items() if deep)
        return params | {name: value for each in nested for name, value in each}

    def set_params(self, **params: Any) -> Self:
        """Set any of `get_params`. A `kernel__lengthscale` with no `kernel` makes a Gaussian."""
        super().set_params(**{name: v for name, v in params.items() if "__" not in name})
        for name in sorted((name for name in params if "__" in name), key=len):
            top, *path = name.split("__")
            part = getattr(self, top, None)
            if top == "kernel" and self._default_kernel and isinstance(part, str | None):
                part = as_kernel(part)
                part = part() if isinstance(part, type) else part
            known = dict(named_parameters(part, top))
            if name not in known:
                raise ValueError(
                    f"Invalid parameter {name!r}: `{top}` is {part!r}, which has {list(known)}. "
                    f"Set `{top}` to an object from `jk.kernels` or `jk.losses` that has it."
                )
            setattr(self, top, with_parameter(part, path, params[name]))
        return self

    _auto_request_sample_weight = True  # As scikit-learn's own estimators do from version 1.10.
    offset_column: Any = None
    covariate_columns: Any = None
    n_features_in_: int
    _levels: dict[int, Levels] | None = None
    _gaps: tuple[np.ndarray, np.ndarray] | None = None  # See `medians_and_gaps`.
    _labels: tuple[int, ...] = ()
    _has_offset = False
    _box: tuple[np.ndarray, np.ndarray] | None = None  # On which a shape holds.
    _factors: Factors = ()  # Among the covariates.
    _covariate_names: Names | None = None
    _default_kernel = True  # Whether `kernel=None` stands for a Gaussian.

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        state = dict(state)
        if _REQUESTS in state:  # As plain dicts, which `jk.save` can hold.
            requests = state.pop(_REQUESTS)
            state[_PLAIN_REQUESTS] = {m: dict(getattr(requests, m).requests) for m in _ROUTED}
        if "model_" in state:
            model = state["model_"]
            # Beside float64 fields, their exact copies would only double the size.
            model = exact(model) if _dtype_of(model) == np.float64 else model
            state["model_"] = jax.tree.map(_packed, jax.device_get(model))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if shadows := [key for key in state if callable(getattr(type(self), key, None))]:
            raise ValueError(f"A saved estimator cannot replace its methods: {shadows}.")
        requests = state.pop(_PLAIN_REQUESTS, None)
        super().__setstate__(state)
        if requests is not None:
            restored: Any = self.get_metadata_routing()
            for method, aliases in requests.items():
                for name, alias in aliases.items():
                    getattr(restored, method).add_request(param=name, alias=alias)
            setattr(self, _REQUESTS, restored)
        if "model_" in state:
            _check_packed_sizes(self.model_)
            model = jax.tree.map(_unpacked, self.model_, is_leaf=_is_packed)
            self.model_ = safe_from_narrowing(model)

    @property
    def _takes_tables(self) -> bool:
        """Whether `X` may have categories and gaps."""
        return False

    def _levels_of(self, X: Any) -> dict[int, Levels]:
        return {}

    def _levels_of_covariates(self, X: Any) -> dict[int, Levels]:
        if self.covariate_columns is None or not hasattr(X, "columns"):
            return {}
        named, names = np.ravel(np.array(self.covariate_columns, object)).tolist(), list(X.columns)
        return {k: x for k, x in factors_of(X) if {k, k - len(names), names[k]} & set(named)}

    def _names(self, positions: Any) -> Names:
        names = getattr(self, "feature_names_in_", None)
        return tuple(f"x{k}" if names is None else str(names[k]) for k in positions)

    @property
    def _kernel_columns(self) -> np.ndarray:
        others = self._positions(self.offset_column) + self._positions(self.covariate_columns)
        return np.setdiff1d(np.arange(self.n_features_in_), others)

    def _covariates(self, x: np.ndarray, given: Any, positions: list[int], reset: bool) -> Any:
        """With a column for each level of a category."""
        if reset and positions:
            levels = self._levels or {}
            self._factors = tuple((i, levels[k]) for i, k in enumerate(positions) if k in levels)
            self._covariate_names = dummy_names(self._names(positions), self._factors)
        elif reset:
            self._factors = factors_of(given)
            self._covariate_names = None if given is None else covariate_names(given)
        if positions:
            return dummies(x[:, positions], self._factors)
        return with_dummies(given, self._factors)

    def _validated(self, X: Any, y: Any = "no_validation", **options: Any) -> Any:
        if not isinstance(y, str):
            require_same_order(X=X, y=y)
        X = self._dates_as_numbers(X, options.get("reset", True))
        if options.get("reset", True):
            self._levels = self._levels_of(X) | self._levels_of_covariates(X)
        X = as_codes(X, self._levels or {})
        options["ensure_all_finite"] = "allow-nan" if self._takes_tables else True
        given = missing_as_nan(X), y if isinstance(y, str) else missing_as_nan(y)
        found = validate_data(self, *given, dtype=DTYPES, accept_sparse="csr", **options)
        return jax.tree.map(lambda a: a.toarray() if issparse(a) else np.asarray(a), found)

    def _dates_as_numbers(self, X: Any, reset: bool) -> Any:
        """Dates and time spans as ticks of the unit that they had in `fit`."""
        dates = date_columns(X)
        if reset:
            self._date_units = {name: values.dtype.str for name, values in dates.items()}
        units = getattr(self, "_date_units", None)  # Older pickles do not know theirs.
        if not dates or units is None:
            return X
        if list(units) == [None] or None in dates:  # An array, on one side, has one unit for all.
            units = (
                dict.fromkeys(dates, *set(units.values())) if len(set(units.values())) == 1 else {}
            )
        ticks = {name: _ticks(values, units.get(name), name) for name, values in dates.items()}
        if None in ticks:
            return ticks[None]
        return type(X)({name: ticks.get(name, X[name]) for name in X.columns})

    def _positions(self, columns: Any) -> list[int]:
        names = list(getattr(self, "feature_names_in_", ()))
        count = self.n_features_in_
        each = [] if columns is None else np.ravel(np.array(columns, object)).tolist()
        if unknown := [c for c in each if c not in names and c not in range(-count, count)]:
            raise ValueError(f"`X` has no columns {unknown}: it has {names or count}.")
        return [names.index(c) if c in names else c % count for c in each]

    def _split(
        self, X: Any, x: np.ndarray, offset: Any, covariates: Any, weights: Any = None
    ) -> tuple[np.ndarray, Any]:
        """The kernel's columns of `x` and the `linear_terms`. Only a fit has `weights`."""
        of_offset, of_covariates = map(
            self._positions, (self.offset_column, self.covariate_columns)
        )
        if len(of_offset) > 1 or (of_covariates and covariates is not None):
            raise ValueError("Name one `offset_column`, and give the covariates in one way only.")
        offset = x[:, of_offset[0]] if of_offset and offset is None else offset
        require_same_order(X=X, offset=offset, covariates=covariates)
        covariates = self._covariates(x, covariates, of_covariates, weights is not None)
        if set(self._levels or ()) & set(of_offset):
            raise ValueError("An offset must be a column of numbers.")
        kept = self._kernel_columns
        rest = x if len(kept) == x.shape[1] else x[:, kept]
        if weights is not None:
            self._labels = tuple(np.flatnonzero(np.isin(kept, list(self._levels or ()))).tolist())
            self._gaps = medians_and_gaps(rest, weights) if self._takes_tables else None
        if self._gaps is not None:
            rest = filled(rest, *self._gaps)
        if self._box is not None and weights is None:
            rest = np.clip(rest, *self._box)
        return rest, linear_terms(x, offset, covariates, weights)

    @predicting
    def _evaluate(
        self, X: Any, offset: Any = None, covariates: Any = None, **options: Any
    ) -> np.ndarray:
        """Predictions, on the scale of `y` if the loss has a link."""
        x = self._validated(X, reset=False)
        if offset is None and self._has_offset and self.offset_column is None:
            raise ValueError(
                "This was fitted with an `offset`. Pass that of these rows, or `offset=0` for "
                "rates. In a search, make it a column of `X`, and name that as `offset_column`."
            )
        covariates = named_covariates(getattr(self.model_, "_layout", None), covariates)
        values: Any = padded_call(
            exact(self.model_), *self._split(X, x, offset, covariates), **options
        )
        loss = getattr(self, "loss_", None)
        return np.asarray(loss.inverse_link(values)) if isinstance(loss, Loss) else values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._takes_tables
        tags.input_tags.pairwise = isinstance(self.kernel, str) and self.kernel == "precomputed"
        return tags


class Regressor(RegressorMixin, Estimator):
    def _training(self, X: Any, y: Any, sample_weight: Any) -> tuple[np.ndarray, ...]:
        x, y = self._validated(X, y, multi_output=True, y_numeric=True)
        return x, y.astype(float), row_weights(sample_weight, len(x))

    def predict(self, X: Any) -> np.ndarray:
        """Predictions for the rows of `X`."""
        return self._evaluate(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² on these rows."""
        return float(super().score(X, complete(y, "y"), complete(sample_weight, "sample_weight")))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
