"""Estimators for `fit`."""

from typing import Any, Self

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_consistent_length
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets

from jaxkern import grams, kernels, losses
from jaxkern._inputs.frames import row_labels
from jaxkern._inputs.missing import complete, missing_as_nan
from jaxkern.grams._kernel_protocols import as_pair_kernel
from jaxkern.losses._base import VectorLoss
from jaxkern.losses._formula import Formula
from jaxkern.sklearn._base import Regressor, fitting, predicting, row_weights
from jaxkern.sklearn._defaults import Task, chosen_loss
from jaxkern.sklearn._solved import Solved, Spread


def _with_mask(y: Any, least_columns: int = 2) -> tuple[Any, np.ndarray | None]:
    """Targets of several columns with zeros in any gaps, and where they are observed."""
    values = np.asarray(missing_as_nan(y))
    if (
        values.ndim < 2
        or values.shape[1] < least_columns
        or not np.isnan(values.astype(float)).any()
    ):
        return y, None
    mask = ~np.isnan(values.astype(float))
    values = np.where(mask, values.astype(float), 0)
    return (values if row_labels(y) is None else type(y)(values, y.index)), mask


def _r2(y: Any, predicted: np.ndarray, sample_weight: Any) -> float:
    """Over each column's observed entries, averaged over the columns."""
    y, predicted = (np.asarray(a, float).reshape(len(a), -1) for a in (np.asarray(y), predicted))
    check_consistent_length(y.T, predicted.T)
    weights = row_weights(complete(sample_weight, "sample_weight"), len(predicted))
    columns = [
        r2_score(y[seen, j], predicted[seen, j], sample_weight=weights[seen])
        for j, seen in enumerate(~np.isnan(y.T))
        if seen.sum() > 1
    ]
    return float(np.mean(columns)) if columns else np.nan


class KernelRegressor(Regressor, Solved):
    """`jk.fit` for one or several targets. Among several, NaN marks one that is unobserved.

    Args:
        kernel: From `jk.kernels`; "linear"; "precomputed"; or one of "gaussian" (also "rbf"),
            "laplace", "matern32", "matern52" and "cauchy", whose lengthscales are chosen. The
            default is a learned sum of kernels, for which `X` may have categories and gaps. Beside
            a `lam` of your own it is "gaussian".
        loss: The default is `Square()`. A threshold may be left out, as in `Huber()`.
        lam: The default is chosen as by `jk.learn`, for each target unless the
            loss couples them. For the linear kernel it then applies to the columns over `scale_`,
            which is one unless their sizes differ widely.
        gram: As in `jk.fit`. The choice of "auto" is kept in `gram_`. If it is not "dense", the
            default `tol` is 1e-4.
        intercept: As in `jk.fit`, like `solver`, `tol`, `centres` and `progress`.
        offset_column: The name or position of a column of `X` that is the offset.
        covariate_columns: Those of the covariates, which may be categories. The kernel sees the
            remaining columns.
        monotonic_cst: For each column of `X`, 1 if the prediction must rise in it, −1 if it must
            fall, or 0; or a dict from the names of some. See `jk.Monotone`. Beyond the range of the
            training rows the prediction is then constant.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> model = jk.sklearn.KernelRegressor().fit(x, np.sin(6 * x[:, 0]))
        >>> print(model.predict([[0.1]]).round(2))
        [0.56]
    """

    @fitting
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, covariates: Any = None
    ) -> Self:
        """Fit, and keep `model_`, `lam_`, `gram_` and `loss_`. See `jk.fit` for the keywords."""
        y, mask = _with_mask(y)
        x, y, weights = self._training(X, y, sample_weight)
        x, terms = self._split(X, x, offset, covariates, weights)
        task = Task(x, y, weights, chosen_loss(self.loss), bool(self.intercept), mask, **terms)
        return self._choose_and_solve(task)._named(covariates)

    def predict(
        self, X: Any, offset: Any = None, covariates: Any = None, *, return_std: Spread = False
    ) -> Any:
        """Predictions for the rows of `X`, on the scale of `y`.

        With `return_std`, their standard errors too: `std` of `jk.diagnose`, or for "posterior" its
        `posterior_std`.
        """
        values = self._evaluate(X, offset, covariates)
        return (values, self._std(X, offset, covariates, return_std)) if return_std else values

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, covariates: Any = None
    ) -> float:
        """R² on these rows."""
        y = missing_as_nan(y) if np.asarray(y).ndim == 2 else complete(y, "y")
        return _r2(y, self.predict(X, offset, covariates), sample_weight)


def _has_probabilities(estimator: "KernelClassifier") -> bool:
    return estimator.loss is None or hasattr(estimator.loss, "probabilities")


class KernelClassifier(ClassifierMixin, Solved):
    """`jk.fit` for labels of any kind, with the arguments of `KernelRegressor`.

    The default loss is `Logistic()` for two classes and `Softmax()` for more. A binary loss on
    several classes fits each against the rest. A formula of one entry is given labels of ±1.

    Args:
        class_weight: A factor on each class's weights, as a dict; or "balanced", which gives the
            classes equal total weights.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> model = jk.sklearn.KernelClassifier().fit(x, np.where(x[:, 0] < 0.5, "a", "b"))
        >>> print(model.predict([[0.1], [0.9]]))
        ['a' 'b']
    """

    class_weight: Any = None  # For pickles that have none.

    def __init__(
        self,
        kernel: Any = None,
        loss: Any = None,
        lam: Any = None,
        *,
        intercept: bool = True,
        solver: Any = None,
        tol: float | None = None,
        gram: str = "auto",
        centres: Any = None,
        class_weight: Any = None,
        progress: bool = False,
        offset_column: str | int | None = None,
        covariate_columns: Any = None,
        monotonic_cst: Any = None,
    ) -> None:
        super().__init__(
            kernel,
            loss,
            lam,
            intercept=intercept,
            solver=solver,
            tol=tol,
            gram=gram,
            centres=centres,
            progress=progress,
            offset_column=offset_column,
            covariate_columns=covariate_columns,
            monotonic_cst=monotonic_cst,
        )
        self.class_weight = class_weight

    def _class_weights(self, y: np.ndarray, totals: np.ndarray) -> np.ndarray:
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            return 1 / np.where(totals > 0, totals, np.inf)
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"`class_weight` must not be negative; got {self.class_weight}.")
        return factors

    @fitting
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, covariates: Any = None
    ) -> Self:
        """Fit, and keep `model_`, `lam_`, `gram_`, `loss_` and `classes_`."""
        x, y = self._validated(X, complete(y, "y"))
        check_classification_targets(y)
        weights = row_weights(sample_weight, len(x))
        self.classes_, index = np.unique(y, return_inverse=True)
        weights = weights * self._class_weights(y, np.bincount(index, weights))[index]
        if len(np.unique(index[weights > 0])) < 2:
            raise ValueError("`y` needs at least two classes; got 1 class.")
        labels = np.eye(len(self.classes_))[index]
        binary = len(self.classes_) == 2
        loss = chosen_loss(self.loss, losses.Logistic() if binary else losses.Softmax())
        x, terms = self._split(X, x, offset, covariates, weights)
        is_of_entries = isinstance(loss, Formula) and loss._is_by_entry
        if isinstance(loss, VectorLoss) or is_of_entries:
            labels = 2 * (labels[:, 1] if binary else labels) - 1
        task = Task(x, labels, weights, loss, bool(self.intercept), **terms)
        return self._choose_and_solve(task)._named(covariates)

    def decision_function(
        self, X: Any, offset: Any = None, covariates: Any = None, *, return_std: bool = False
    ) -> Any:
        """A score for each class, or for two classes the margin of the second.

        With `return_std`, their standard errors too.
        """
        scores = self._evaluate(X, offset, covariates)
        is_pair = scores.shape[1:] == (2,)
        margins = scores[:, 1] - scores[:, 0] if is_pair else scores
        if not return_std:
            return margins
        std = self._std(X, offset, covariates, return_std)
        return margins, std.sum(1) if is_pair else std  # The two scores move against each other.

    def predict(self, X: Any, offset: Any = None, covariates: Any = None) -> np.ndarray:
        """The class of highest score."""
        scores = self.decision_function(X, offset, covariates)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, covariates: Any = None
    ) -> float:
        """The share of these rows that are classified correctly."""
        weights = complete(sample_weight, "sample_weight")
        predicted = self.predict(X, offset, covariates)
        return float(accuracy_score(complete(y, "y"), predicted, sample_weight=weights))

    @available_if(_has_probabilities)
    @predicting
    def predict_proba(self, X: Any, offset: Any = None, covariates: Any = None) -> np.ndarray:
        """Class probabilities, if the loss defines them."""
        scores = self._evaluate(X, offset, covariates)
        scores = np.stack([-scores, scores], 1) if scores.ndim == 1 else scores
        if isinstance(self.loss_, losses.Logistic):  # Far away, every class's may underflow.
            values = softmax(log_expit(scores), 1)
        else:
            values = np.array(self.loss_.probabilities(scores))
            values /= values.sum(1, keepdims=True)
        # Rounding may tie what the scores tell apart.
        rows = np.flatnonzero(values.argmax(1) != scores.argmax(1))
        values[rows, scores.argmax(1)[rows]] = np.nextafter(
            values.max(1)[rows], values.dtype.type(2)
        )
        return values


class CurveRegressor(Regressor, Solved):
    """`jk.fit` with a separable kernel: each row of `y` is a curve, with NaN where unobserved.

    For several curves a row, `y` has shape (n, m, channels).

    The arguments are those of `KernelRegressor` but `monotonic_cst`, and:

    Args:
        output_kernel: By default it is learned, and the mean curve is as smooth as the rest. Beside
            a `lam` or a kernel object of your own it is Laplace, with a tenth of the grid's extent.
        theta: The grid. The default is even on [0, 1]. A 1-D grid gets trapezoid weights.
        rank: As in `jk.grams.Separable`.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> model = jk.sklearn.CurveRegressor().fit(x, x * [1, 2, 3])
        >>> print(model.predict([[0.5]]).round(1))
        [[0.5 1.  1.5]]
    """

    def __init__(
        self,
        kernel: Any = None,
        loss: Any = None,
        lam: Any = None,
        *,
        output_kernel: Any = None,
        theta: Any = None,
        rank: int | None = None,
        intercept: bool = True,
        solver: Any = None,
        tol: float | None = None,
        gram: str = "auto",
        centres: Any = None,
        progress: bool = False,
        offset_column: str | int | None = None,
        covariate_columns: Any = None,
    ) -> None:
        super().__init__(
            kernel,
            loss,
            lam,
            intercept=intercept,
            solver=solver,
            tol=tol,
            gram=gram,
            centres=centres,
            progress=progress,
            offset_column=offset_column,
            covariate_columns=covariate_columns,
        )
        self.output_kernel = output_kernel
        self.theta = theta
        self.rank = rank

    @fitting
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, covariates: Any = None
    ) -> Self:
        """Fit, and keep `model_`, `lam_`, `gram_`, `loss_` and `outliers_`."""
        y, mask = _with_mask(y, 1)
        shape = () if y is None else np.asarray(y).shape
        flat = np.asarray(y).reshape(shape[0], -1) if len(shape) == 3 else y
        x, y, weights = self._training(X, flat, sample_weight)
        self._row_shape = shape[1:]
        y = y.reshape(len(y), -1, *shape[2:])
        m = y.shape[1]
        theta = np.linspace(0, 1, m) if self.theta is None else complete(self.theta, "theta")
        theta = np.asarray(theta, float)
        if len(theta) != m:
            raise ValueError(f"`theta` must have a point for each of the {m} columns of `y`.")
        uneven = self.theta is not None and theta.ndim == 1
        measure = np.asarray(grams.trapezoid(theta)) if uneven else np.full(m, 1 / m)
        if not np.all(measure > 0):
            raise ValueError("The points of `theta` must be distinct.")
        if self.output_kernel is not None:
            as_pair_kernel(self.output_kernel, "output_kernel")
        x, terms = self._split(X, x, offset, covariates, weights)
        task = Task(x, y, weights, chosen_loss(self.loss), bool(self.intercept), mask, **terms)
        outputs: Any = self.output_kernel
        curves = kernels.Separable(kernels.Linear(), outputs, theta, measure, self.rank)
        return self._choose_and_solve(task, curves)._named(covariates)

    def predict(
        self,
        X: Any,
        theta: Any = None,
        offset: Any = None,
        covariates: Any = None,
        *,
        return_std: Spread = False,
    ) -> Any:
        """Curves for the rows of `X`, on `theta` or the training grid.

        On the training grid, `return_std` is as for `KernelRegressor`.
        """
        if return_std and theta is not None:
            raise ValueError("`return_std` is for the training grid. Leave `theta` out.")
        curves = self._evaluate(X, offset, covariates, theta=theta)
        curves = curves.reshape(len(curves), *self._row_shape) if theta is None else curves
        if not return_std:
            return curves
        return curves, self._std(X, offset, covariates, return_std).reshape(curves.shape)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, covariates: Any = None
    ) -> float:
        """R² over the observed entries, averaged over the grid."""
        return _r2(missing_as_nan(y), self.predict(X, None, offset, covariates), sample_weight)
