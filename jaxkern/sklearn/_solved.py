"""What the estimators for `fit` share: the choice, the fit and its standard errors."""

import dataclasses
from numbers import Integral
from typing import Any, Literal, Self

import jax
import numpy as np
from sklearn.base import is_classifier

from jaxkern import kernels
from jaxkern._diagnostics.diagnose import diagnose
from jaxkern._inputs.frames import Levels
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import named_covariates
from jaxkern._results.exact import exact
from jaxkern._selection.mean_curve import with_level
from jaxkern.grams._centres import EligibleCentres
from jaxkern.kernels._base import AnyKernel, Precomputed, resolved_storage
from jaxkern.losses import Loss
from jaxkern.sklearn._base import Estimator, predicting
from jaxkern.sklearn._defaults import Choice, Task, choose
from jaxkern.sklearn._kernels import as_kernel
from jaxkern.sklearn._linear import Scaling
from jaxkern.sklearn._padding import padded, padded_call, padded_fit, support
from jaxkern.sklearn._table import frame_levels

Spread = bool | Literal["posterior"]

# The default `tol` where "auto" has found the Gram too large to hold. Each further digit would take
# as many products as the first, and change no test error.
_TOL_OF_MANY_ROWS = 1e-4


class Solved(Estimator):
    progress: bool = False  # For pickles that have none.
    _fitted_on: dict[str, Any] | None = None  # The arguments of the fit, for `diagnose`.
    _framed_kernel: Any = None  # A kernel of the user's, as it reads the training frame.
    _scaling: tuple[np.ndarray, np.ndarray] | None = None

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
        progress: bool = False,
        offset_column: str | int | None = None,
        covariate_columns: Any = None,
    ) -> None:
        self.kernel = kernel
        self.loss = loss
        self.lam = lam
        self.intercept = intercept
        self.solver = solver
        self.tol = tol
        self.gram = gram
        self.centres = centres
        self.progress = progress
        self.offset_column = offset_column
        self.covariate_columns = covariate_columns

    @property
    def _takes_tables(self) -> bool:
        return self.kernel is None and self.lam is None

    def _levels_of(self, X: Any) -> dict[int, Levels]:
        if isinstance(self.kernel, AnyKernel) and hasattr(X, "columns"):
            self._framed_kernel = self.kernel._for_frame(X)
            return self._framed_kernel._levels()
        self._framed_kernel = None
        return frame_levels(X) if self._takes_tables else {}

    def _solve(self, choice: Choice, task: Task) -> None:
        kernel, self.lam_, self.loss_, level = choice
        x = task.x
        weights = task.weights
        self._has_offset = task.offset is not None
        self.gram_, centres = resolved_storage(kernel, x, self.gram, self.centres)
        names = "intercept", "solver", "tol", "progress"
        options = {name: getattr(self, name) for name in names}
        options |= {"gram": self.gram_, "centres": centres}
        if self.tol is None and self.gram == "auto" and self.gram_ != "dense":
            options["tol"] = _TOL_OF_MANY_ROWS
        if is_classifier(self) and isinstance(centres, Integral):
            classes = task.y.argmax(1) if task.y.ndim == 2 else task.y
            live = np.flatnonzero(weights)  # One centre for each class, however few its rows.
            first = live[np.unique(classes[live], return_index=True)[1]].astype(np.int32)
            options["centres"] = EligibleCentres(int(centres), weights > 0, first)
        data: Any = dict(
            x=x,
            y=task.y,
            weights=weights,
            mask=task.mask,
            offset=task.offset,
            covariates=task.covariates,
        )
        if level is not None:
            data["y"], options["intercept"] = task.y - level, False
        model = padded_fit(kernel, loss=self.loss_, lam=self.lam_, **data, **options)
        if level is not None:
            solution = dataclasses.replace(model.solution, fitted=model.solution.fitted + level)
            model = with_level(dataclasses.replace(model, solution=solution), level)
        self.model_ = model
        del options["progress"]
        options["centres"] = self.model_.x if self.gram_ == "nystrom" else None
        is_given = isinstance(getattr(kernel, "input_kernel", kernel), Precomputed)
        self._fitted_on = None if is_given else jax.tree.map(np.array, data) | options

    def _named(self, covariates: Any) -> Self:
        layout = Given(None, covariates=covariates).layout(None)
        self.model_ = dataclasses.replace(self.model_, _layout=layout)
        return self

    def _choose_and_solve(self, task: Task, curves: Any = None) -> Self:
        kernel = None if self._takes_tables else as_kernel(self._framed_kernel or self.kernel)
        task = task._replace(labels=self._labels)
        scaling = None
        is_linear = type(kernel) is kernels.Linear and curves is None
        if self.lam is None and is_linear and not self._has_centres:
            scaling = Scaling.of(task.x, task.weights, task.intercept)
            task = task._replace(x=scaling.apply(task.x))
        self._solve(choose(kernel, self.lam, task, curves, self.progress), task)
        self._scaling = None
        if scaling is not None:
            self.model_ = scaling.undo(self.model_)
            self.scale_ = scaling.scale
            self._scaling = scaling.centre, scaling.scale
        return self

    @predicting
    def _std(self, X: Any, offset: Any, covariates: Any, kind: Spread) -> np.ndarray:
        """Of `_evaluate`. A link's is that of its linear approximation."""
        model = exact(self.model_)
        if kind not in (True, "posterior"):
            raise ValueError(f"`return_std` must be True, False or 'posterior'; got {kind!r}.")
        if self._fitted_on is None:
            raise ValueError(
                "`return_std` needs the training data, which an estimator lacks if its kernel is "
                "precomputed or an older jaxkern fitted it. Fit again, or use `jk.diagnose`."
            )
        x = self._validated(X, reset=False)
        x, terms = self._split(X, x, offset, named_covariates(self.model_._layout, covariates))
        new = x if self._scaling is None else Scaling(*self._scaling).apply(x)
        new, slopes = jax.tree.map(padded, (new, terms.get("covariates")))
        given = self._fitted_on | dict(
            loss=self.loss_, lam=self.lam_, new=new, new_covariates=slopes
        )
        has_level = not given["intercept"] and np.any(model.solution.intercept)
        found = diagnose(model.kernel, init=None if has_level else model.solution, **given)
        std = found.std if kind is True else found.posterior_std
        if std is None:
            raise ValueError(
                "`return_std='posterior'` needs the square loss and a Gram that is held whole. "
                "`return_std=True` serves every fit."
            )
        std = np.array(std)[: len(x)]
        if not isinstance(self.loss_, Loss):
            return std
        values = padded_call(model, x, terms)
        return np.abs(jax.jvp(self.loss_.inverse_link, (values,), (std,))[1])

    lam_: Any
    gram_: str

    @property
    def _has_centres(self) -> bool:
        return self.gram == "nystrom" or self.centres is not None

    @property
    def support_(self) -> np.ndarray:
        """The training rows that have a coefficient. `model_` predicts from these alone."""
        return support(self.model_.solution.coef)
