"""Estimators for early-stopped descents, ℓp penalties and fRLM."""

from typing import Any, Self

import jax
import numpy as np

from jaxkern import flows, grams, kernels, losses, regularizers, robust
from jaxkern._core.checks import unused
from jaxkern._fit import fit
from jaxkern._selection.cross_validation import cross_validate
from jaxkern.kernels._tensor import TensorKernel
from jaxkern.sklearn._base import Regressor, in_own_precision, padded_fit, padded_rows, row_weights
from jaxkern.sklearn._defaults import best_ridge, choose, sample, spread


class DescentRegressor(Regressor):
    """`jk.flows.select` on `y` less its median, kept as `intercept_`.

    Args:
        rule: "sign" is robust, "coordinate" sparse, and "gradient" close to ridge regression.
        kernel: One with a lengthscale. The default is Gaussian.
        lengthscales: The candidates. The default is eight, in proportion to the features' spread.
        folds: The number of folds.
        step_size: The default is 1/n for "gradient", and otherwise a hundredth of the typical
            deviation of `y`, less for "sign" beyond 100 rows.
        max_steps: As in `jk.flows.select`, like `patience`.
    """

    def __init__(
        self,
        rule: Any = "sign",
        kernel: Any = None,
        *,
        lengthscales: Any = None,
        folds: int = 5,
        step_size: float | None = None,
        max_steps: int = 100_000,
        patience: int = 100,
    ) -> None:
        self.rule = rule
        self.kernel = kernel
        self.lengthscales = lengthscales
        self.folds = folds
        self.step_size = step_size
        self.max_steps = max_steps
        self.patience = patience

    @in_own_precision
    def fit(self, X: Any, y: Any) -> Self:
        """Fit, and keep `model_` and `intercept_`."""
        x, y = self._training(X, y)
        n = len(x)
        if n < self.folds:
            raise ValueError(f"{self.folds} folds need as many rows; got n_samples = {n}.")
        self.intercept_ = np.median(y, 0)
        y = y - self.intercept_
        typical = np.median(np.abs(y[y != 0])) if y.any() else 1.0
        defaults = {"gradient": 1 / n, "sign": 0.01 * typical * min(1, 100 / n)}
        step_size = self.step_size or defaults.get(self.rule, 0.01 * typical)
        lengthscales = self.lengthscales
        if lengthscales is None:
            lengthscales = np.geomspace(1 / 16, 2, 8)[:, None] * spread(x)
        rows = np.arange(padded_rows(n))
        model = flows.select(
            self.kernel or kernels.Gaussian(),
            x[rows % n],
            y[rows % n],
            self.rule,
            lengthscales=np.asarray(lengthscales, x.dtype),
            folds=self.folds,
            mask=rows < n,
            step_size=float(step_size),
            max_steps=self.max_steps,
            patience=self.patience,
        )
        self.model_ = jax.device_get(model)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predictions for the rows of `X`."""
        return self._evaluate(X) + self.intercept_


class LpRegressor(Regressor):
    """Regression with the penalty ‖w‖ₚᵖ/p, whose weights are nearly sparse.

    Args:
        p: In (1, 2]. A tensor kernel has its own, and ignores this.
        kernel: A tensor kernel. The default is the linear model, with its weights in `coef_`.
        loss: The default is `Square()`.
        lam: For the linear model the default gives the best ridge fit's weights the same penalty
            slope. For a tensor kernel it is cross-validated.
        intercept: As in `jk.fit`, like `tol`.
    """

    def __init__(
        self,
        p: float = 4 / 3,
        kernel: Any = None,
        loss: Any = None,
        lam: float | None = None,
        *,
        intercept: bool = True,
        tol: float | None = None,
    ) -> None:
        self.p = p
        self.kernel = kernel
        self.loss = loss
        self.lam = lam
        self.intercept = intercept
        self.tol = tol

    @in_own_precision
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_`, `lam_` and `intercept_`."""
        x, y = self._training(X, y)
        weights, loss = row_weights(sample_weight, len(x)), self.loss or losses.Square()
        linear = self.kernel is None or type(self.kernel) is kernels.Linear
        options = {"intercept": self.intercept, "tol": self.tol}
        if not (linear or isinstance(self.kernel, TensorKernel)):
            raise TypeError(
                "`kernel` must be None or a tensor kernel, such as `jk.kernels.LinearTensor()`; "
                f"got {self.kernel!r}. For an ordinary kernel use `KernelRegressor`."
            )
        if not linear and self.p not in (4 / 3, self.kernel.q / (self.kernel.q - 1)):
            unused("p", "with a tensor kernel, whose order q implies p = q / (q − 1)")
        if self.lam is not None:
            self.lam_ = self.lam
        elif linear:
            self.lam_ = _matching_lam(x, y, weights, self.p)
        else:
            lams = (y.std() or 1) ** (2 - self.kernel.q / (self.kernel.q - 1)) * np.logspace(
                0, -5, 11
            )
            gram = grams.Tensor(self.kernel, x)
            self.lam_ = float(
                cross_validate(gram, y, loss, lams, weights=weights, **options).best_lam
            )
        if linear:
            penalty = regularizers.Lp(self.p)
            self.model_ = padded_fit(
                kernels.Linear(), x, y, loss, self.lam_, weights, regularizer=penalty, **options
            )
            self.coef_ = self.model_.solution.primal.T
        else:
            self.model_ = jax.device_get(
                fit(self.kernel, x, y, loss, self.lam_, weights=weights, **options)
            )
        self.intercept_ = self.model_.solution.intercept
        return self


def _matching_lam(x: np.ndarray, y: np.ndarray, weights: np.ndarray, p: float) -> float:
    rows = sample(weights)
    share = weights[rows] / weights[rows].sum()
    a, b = (v[rows].astype(float) - share @ v[rows] for v in (x, y))
    lam = best_ridge(a @ a.T, b, weights[rows], single=x.dtype == np.float32).lam
    w = np.abs(a.T @ np.linalg.solve(a @ a.T + np.diag(lam / share), b))
    return float(lam * np.sum(w**2) / np.sum(w**p)) if w.any() else lam


class FRLMRegressor(Regressor):
    """`jk.robust.frlm`, or `jk.robust.fit` if there is a kernel. `weights_` shows errant rows.

    Args:
        kernel: The default is the linear model, with `coef_` and `intercept_`.
        lam: For a kernel. The default is that of `KernelRegressor`.
        intercept: As in `jk.robust.frlm`, like `pivot`.
    """

    def __init__(
        self,
        kernel: Any = None,
        lam: float | None = None,
        *,
        intercept: bool = True,
        pivot: Any = "mean",
    ) -> None:
        self.kernel = kernel
        self.lam = lam
        self.intercept = intercept
        self.pivot = pivot

    @in_own_precision
    def fit(self, X: Any, y: Any) -> Self:
        """Fit, and keep `model_` and `weights_`."""
        x, y = self._training(X, y)
        options = {"intercept": self.intercept, "pivot": self.pivot}
        if self.kernel is None:
            if self.lam is not None:
                unused("lam", "without a `kernel`: the linear model has no penalty")
            self.model_ = jax.device_get(robust.frlm(x, y, **options))
            self.coef_, self.intercept_ = self.model_.coef.T, self.model_.intercept
        else:
            lam = choose(self.kernel, self.lam, x, y, np.ones(len(x)))[1]
            self.model_ = jax.device_get(robust.fit(self.kernel, x, y, lam, **options))
        self.weights_ = self.model_.weights
        return self
