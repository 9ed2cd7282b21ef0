"""Estimators for `fit`."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from jaxkern import grams, kernels, losses
from jaxkern.losses._base import VectorLoss
from jaxkern.sklearn._base import (
    DTYPES,
    Estimator,
    Regressor,
    in_own_precision,
    padded_fit,
    row_weights,
)
from jaxkern.sklearn._defaults import choose


class _Solved(Estimator):
    def __init__(
        self,
        kernel: Any = None,
        loss: Any = None,
        lam: float | None = None,
        *,
        intercept: bool = True,
        solver: Any = None,
        tol: float | None = None,
        gram: str = "dense",
        centres: Any = None,
    ) -> None:
        self.kernel = kernel
        self.loss = loss
        self.lam = lam
        self.intercept = intercept
        self.solver = solver
        self.tol = tol
        self.gram = gram
        self.centres = centres

    def _solve(
        self,
        kernel: Any,
        x: np.ndarray,
        y: np.ndarray,
        loss: Any,
        weights: np.ndarray,
        mask: Any = None,
    ) -> Self:
        names = ("intercept", "solver", "tol", "gram", "centres")
        options = {name: getattr(self, name) for name in names}
        self.model_ = padded_fit(kernel, x, y, loss, self.lam_, weights, mask, **options)
        return self

    lam_: float


class KernelRegressor(Regressor, _Solved):
    """`jk.fit` for one or several targets.

    Args:
        kernel: The default is Gaussian, with lengthscales in proportion to the features' spread.
        loss: The default is `Square()`.
        lam: This and the default kernel's width are chosen by generalised cross-validation of a
            ridge fit. For another loss that is a starting point: search around `lam_`.
        intercept: As in `jk.fit`, like `solver`, `tol`, `gram` and `centres`.
    """

    @in_own_precision
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_` and `lam_`."""
        x, y = self._training(X, y)
        weights = row_weights(sample_weight, len(x))
        kernel, self.lam_ = choose(self.kernel, self.lam, x, y, weights)
        return self._solve(kernel, x, y, self.loss or losses.Square(), weights)


def _has_probabilities(estimator: "KernelClassifier") -> bool:
    return estimator.loss is None or hasattr(estimator.loss, "probabilities")


class KernelClassifier(ClassifierMixin, _Solved):
    """`jk.fit` for labels of any kind, with the arguments of `KernelRegressor`.

    The default loss is `Logistic()` for two classes and `Softmax()` for more. A binary loss on
    several classes fits each against the rest.
    """

    @in_own_precision
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_`, `lam_`, `loss_` and `classes_`."""
        x, y = map(np.asarray, validate_data(self, X, y, dtype=DTYPES))
        check_classification_targets(y)
        weights = row_weights(sample_weight, len(x))
        self.classes_, index = np.unique(y, return_inverse=True)
        if len(np.unique(index[weights > 0])) < 2:
            raise ValueError("`y` needs at least two classes; got 1 class.")
        labels = np.eye(len(self.classes_))[index]
        binary = len(self.classes_) == 2
        self.loss_: Any = self.loss or (losses.Logistic() if binary else losses.Softmax())
        kernel, lam = choose(self.kernel, self.lam, x, labels, weights)
        # Near the boundary these losses are about a tenth as curved as the square loss.
        self.lam_ = lam / 10 if self.lam is None else lam
        if isinstance(self.loss_, VectorLoss):
            labels = 2 * (labels[:, 1] if binary else labels) - 1
        return self._solve(kernel, x, labels, self.loss_, weights)

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class, or for two classes the margin of the second."""
        scores = self._evaluate(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1:] == (2,) else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class of highest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(_has_probabilities)
    @in_own_precision
    def predict_proba(self, X: Any) -> np.ndarray:
        """Class probabilities, if the loss defines them."""
        scores = self._evaluate(X)
        scores = np.stack([-scores, scores], 1) if scores.ndim == 1 else scores
        values = np.array(self.loss_.probabilities(scores))
        return values / values.sum(1, keepdims=True)


class CurveRegressor(Regressor, _Solved):
    """`jk.fit` with a separable kernel: each row of `y` is a curve, with NaN where unobserved.

    The arguments are those of `KernelRegressor`, and:

    Args:
        output_kernel: The default is Laplace, with a tenth of the grid's extent as lengthscale.
        theta: The grid. The default is even on [0, 1]. A 1-D grid gets trapezoid weights.
        rank: As in `jk.grams.Separable`.
    """

    def __init__(
        self,
        kernel: Any = None,
        loss: Any = None,
        lam: float | None = None,
        *,
        output_kernel: Any = None,
        theta: Any = None,
        rank: int | None = None,
        intercept: bool = True,
        solver: Any = None,
        tol: float | None = None,
        gram: str = "dense",
        centres: Any = None,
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
        )
        self.output_kernel = output_kernel
        self.theta = theta
        self.rank = rank

    @in_own_precision
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_` and `lam_`."""
        seen = None
        if y is not None and np.asarray(y).ndim == 2:
            y = np.asarray(y, float)
            seen = ~np.isnan(y)
            means = np.nansum(y, 0) / np.maximum(seen.sum(0), 1)
            y = np.where(seen, y, means) if seen.any() else y
        x, y = self._training(X, y)
        self._row_shape, y = y.shape[1:], y.reshape(len(y), -1)
        weights, m = row_weights(sample_weight, len(x)), y.shape[1]
        theta = np.linspace(0, 1, m) if self.theta is None else np.asarray(self.theta, float)
        if len(theta) != m:
            raise ValueError(f"`theta` must have a point for each of the {m} columns of `y`.")
        uneven = self.theta is not None and theta.ndim == 1
        measure = np.asarray(grams.trapezoid(theta)) if uneven else np.full(m, 1 / m)
        output = self.output_kernel or kernels.Laplace(float(np.ptp(theta, 0).max()) / 10 or 1.0)
        root = np.sqrt(measure)
        gains, basis = np.linalg.eigh(root[:, None] * np.asarray(output(theta)) * root)
        inner, self.lam_ = choose(
            self.kernel, self.lam, x, y * root @ basis, weights, np.maximum(gains, 0)
        )
        kernel = kernels.Separable(inner, output, theta, measure, self.rank)
        mask = None if seen is None or seen.all() else seen
        return self._solve(kernel, x, y, self.loss or losses.Square(), weights, mask)

    def predict(self, X: Any, theta: Any = None) -> np.ndarray:
        """Curves for the rows of `X`, on `theta` or the training grid."""
        curves = self._evaluate(X, theta=theta)
        return curves.reshape(len(curves), *self._row_shape) if theta is None else curves

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² over the observed entries, averaged over the grid."""
        predicted = self.predict(X)
        y, predicted = (np.asarray(a, float).reshape(len(predicted), -1) for a in (y, predicted))
        weights = row_weights(sample_weight, len(y))
        columns = [
            r2_score(y[seen, j], predicted[seen, j], sample_weight=weights[seen])
            for j, seen in enumerate(~np.isnan(y.T))
            if seen.sum() > 1
        ]
        return float(np.mean(columns))
