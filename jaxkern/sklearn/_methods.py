"""Estimators for early-stopped descents, ℓp penalties and fRLM."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxkern import flows, grams, kernels, losses, regularizers, robust
from jaxkern._inputs.missing import complete
from jaxkern._results.status import SolveError
from jaxkern._selection.cross_validation import cross_validate
from jaxkern.convex._base import ConvexFunction
from jaxkern.kernels._tensor import TensorKernel
from jaxkern.losses._base import as_loss
from jaxkern.losses._thresholds import open_threshold
from jaxkern.sklearn._base import Regressor, fitting
from jaxkern.sklearn._defaults import (
    Task,
    choose,
    chosen_loss,
)
from jaxkern.sklearn._kernels import as_kernel
from jaxkern.sklearn._linear import Scaling
from jaxkern.sklearn._padding import padded_fit, padded_rows, support
from jaxkern.sklearn._rows import distinct, spreads, typical, weighted_median


class DescentRegressor(Regressor):
    """`jk.flows.select` on `y` less its median, kept as `intercept_`.

    Args:
        rule: "sign" is robust, "coordinate" sparse, and "gradient" close to ridge regression.
            The first is validated by the absolute error, and the others by the squared.
        kernel: One with a lengthscale, which `lengthscales` replaces. The default is Gaussian.
        lengthscales: The candidates. The default is eight, in proportion to the features' spread.
        folds: The number of folds.
        step_size: The default is 1/n for "gradient", and otherwise a hundredth of the typical
            deviation of `y`, less for "sign" beyond 100 rows.
        max_steps: As in `jk.flows.select`, like `patience` and `penalized`.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> print(jk.sklearn.DescentRegressor().fit(x, x[:, 0]).predict([[0.3]]).round(1))
        [0.3]
    """

    penalized: Any = False  # For pickles that have none.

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
        penalized: Any = False,
    ) -> None:
        self.penalized = penalized
        self.rule = rule
        self.kernel = kernel
        self.lengthscales = lengthscales
        self.folds = folds
        self.step_size = step_size
        self.max_steps = max_steps
        self.patience = patience

    @fitting
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_`, `intercept_` and `support_`."""
        x, y, weights = self._training(X, y, sample_weight)
        if not np.issubdtype(np.asarray(self.folds).dtype, np.number) or np.ndim(self.folds):
            raise TypeError(f"`folds` must be a number of folds; got {self.folds!r}.")
        if len(x) < self.folds:
            raise ValueError(f"{self.folds} folds need as many rows; got n_samples = {len(x)}.")
        # Copies of a row go together, or they would validate each other.
        rows, totals, sets = distinct(x, y, weights)
        if len(rows) < 2:  # Then `y` less its median is zero, and any two folds will do.
            rows = np.r_[rows, rows]
            totals = np.r_[totals, totals]
        n = len(rows)
        counts = totals / totals.mean()
        self.intercept_ = weighted_median(y[rows], counts)
        y = y - self.intercept_
        size = typical(y[rows], counts)
        kernel = as_kernel(self.kernel)
        defaults = {"gradient": 1 / n, "sign": 0.01 * size * min(1, 100 / n)}
        step_size = defaults.get(self.rule, 0.01 * size if self.rule == "coordinate" else 0.01)
        lengthscales = complete(self.lengthscales, "lengthscales")
        if lengthscales is None:
            factors = np.geomspace(1 / 16, 2, 8)[:, None]
            lengthscales = np.vstack([factors * scales for scales in spreads(x[rows], counts)[0]])
        padded = np.arange(padded_rows(n))
        model = flows.select(
            kernel() if isinstance(kernel, type) else kernel,
            x[rows[padded % n]],
            y[rows[padded % n]],
            self.rule,
            lengthscales=np.asarray(lengthscales, float),
            folds=min(self.folds, n),
            metric="absolute" if self.rule == "sign" else "squared",
            weights=counts[padded % n] * (padded < n),
            step_size=float(step_size if self.step_size is None else self.step_size),
            max_steps=self.max_steps,
            patience=self.patience,
            penalized=self.penalized,
        )
        model = jax.device_get(model)
        # Back to the rows of `X`, of which the model keeps those that have a coefficient.
        shares = np.where(sets >= 0, weights / totals[sets], 0)
        coef = (model.coef[sets].T * shares).T
        self.support_ = support(coef)
        kept = self.support_ if coef.any() else [0]
        descent = dataclasses.replace(
            model.solution, coef=coef[kept], fitted=model.solution.fitted[sets[kept]]
        )
        self.model_ = dataclasses.replace(model, x=x[kept], solution=descent)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predictions for the rows of `X`."""
        return self._evaluate(X) + self.intercept_


class LpRegressor(Regressor):
    """Regression with the penalty ‖w‖ₚᵖ/p, whose weights are nearly sparse.

    Args:
        p: In (1, 2]. A tensor kernel has its own.
        kernel: A tensor kernel. The default is the linear model, with its weights in `coef_`.
        loss: The default is `Square()`.
        lam: For the linear model the default gives the best ridge fit's weights the same penalty
            slope, on the columns over `scale_` as in `KernelRegressor`. For a tensor
            kernel it is cross-validated.
        intercept: As in `jk.fit`, like `tol`.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> print(jk.sklearn.LpRegressor().fit(x, 2 * x[:, 0]).coef_.round(1))
        [2.]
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

    _default_kernel = False

    @fitting
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_`, `lam_`, `intercept_` and `support_`."""
        x, y, weights = self._training(X, y, sample_weight)
        kernel: Any = as_kernel("linear" if self.kernel is None else self.kernel)
        linear = type(kernel) is kernels.Linear
        if not (linear or isinstance(kernel, TensorKernel)):
            raise TypeError(
                "`kernel` must be None or a tensor kernel, such as `jk.kernels.LinearTensor()`; "
                f"got {self.kernel!r}. For an ordinary kernel use `KernelRegressor`."
            )
        if linear and not 1 < self.p <= 2:
            raise SolveError(f"`p` must lie in (1, 2]; got {self.p}.")
        scaling = (
            Scaling.of(x, weights, bool(self.intercept)) if linear and self.lam is None else None
        )
        x = x if scaling is None else scaling.apply(x)
        task = Task(x, y, weights, chosen_loss(self.loss), bool(self.intercept))
        self.lam_ = self.lam
        if (self.lam is None and linear) or open_threshold(as_loss(task.loss)):
            ridge = choose(kernels.Linear(), None, task)
            task = task._replace(loss=ridge.loss)
            if self.lam is None and linear:
                self.lam_ = _matching_lam(task, ridge.lam, self.p)
        if self.lam_ is None:
            self.lam_ = _validated_lam(task, kernel)
        self.loss_ = task.loss
        penalty = regularizers.Lp(self.p) if linear else None
        options: Any = {"intercept": self.intercept, "tol": self.tol, "regularizer": penalty}
        self.model_ = padded_fit(kernel, x, y, task.loss, self.lam_, weights, **options)
        if scaling is not None:
            self.model_ = scaling.undo(self.model_)
            self.scale_ = scaling.scale
        solution: Any = self.model_.solution
        self.intercept_ = solution.intercept
        self.support_ = support(solution.coef)
        if linear:
            self.coef_ = solution.primal.T
        return self


def _matching_lam(task: Task, lam: Any, p: float) -> float:
    lam = float(np.exp(np.mean(np.log(lam))))
    given = kernels.Linear(), task.x, task.y, task.loss, lam, task.weights
    w = np.abs(np.asarray(padded_fit(*given, intercept=task.intercept).solution.primal))
    return float(lam * np.sum(w**2) / np.sum(w**p)) if w.any() else lam


def _validated_lam(task: Task, kernel: Any) -> float:
    rows, weights, _ = distinct(task.x, task.y, task.weights)
    y = task.y[rows]
    size = typical(y - np.median(y, 0), weights)
    slope = size
    if isinstance(task.loss, ConvexFunction):
        slope = float(np.mean(np.abs([task.loss.gradient(jnp.array([s])) for s in (size, -size)])))
    lams = (slope or size) * size ** (1 - kernel.q / (kernel.q - 1)) * np.logspace(0, -5, 11)
    options: Any = {"weights": weights, "intercept": task.intercept, "metric": "loss"}
    gram = grams.Tensor(kernel, task.x[rows])
    folds = np.arange(len(rows)) % 5
    return float(cross_validate(gram, y, task.loss, lams, folds=folds, **options).best_lam)


class FRLMRegressor(Regressor):
    """`jk.robust.frlm`, or `jk.robust.fit` if there is a kernel. `weights_` shows errant rows.

    Args:
        kernel: The default is the linear model, with `coef_` and `intercept_`.
        lam: For a kernel. The default is chosen as `KernelRegressor` does for a robust loss.
        intercept: As in `jk.robust.frlm`, like `pivot`.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 1, 40)[:, None]
        >>> print(jk.sklearn.FRLMRegressor().fit(x, 2 * x[:, 0] + 1).intercept_.round(1))
        1.0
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

    _default_kernel = False

    @fitting
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit, and keep `model_` and `weights_`."""
        x, y, weights = self._training(X, y, sample_weight)
        given = None if sample_weight is None else weights
        options: Any = {"intercept": self.intercept, "pivot": self.pivot, "weights": given}
        if self.kernel is None:
            self.model_ = jax.device_get(robust.frlm(x, y, **options))
            self.coef_ = self.model_.coef.T
            self.intercept_ = self.model_.intercept
        else:
            task = Task(x, y, weights, losses.Huber(), bool(self.intercept))
            kernel, lam = as_kernel(self.kernel), self.lam
            if lam is None or isinstance(kernel, type):
                kernel, lam, *_ = choose(kernel, lam, task)
            self.model_ = jax.device_get(robust.fit(kernel, x, y, lam, **options))
        self.weights_ = self.model_.weights
        return self
