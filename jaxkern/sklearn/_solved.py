"""What the estimators for `fit` share: the choice, the fit and its standard errors."""

import dataclasses
from numbers import Integral
from typing import Any, Literal, Self

import jax
import numpy as np

from jaxkern import kernels
from jaxkern._diagnostics.diagnose import diagnose
from jaxkern._inputs.given import Given
from jaxkern._inputs.layout import named_covariates
from jaxkern._results.exact import exact
from jaxkern.grams._centres import EligibleCentres
from jaxkern.kernels._base import Precomputed, resolved_storage
from jaxkern.losses import Loss
from jaxkern.sklearn._base import Estimator, predicting
from jaxkern.sklearn._candidates import as_kernel
from jaxkern.sklearn._defaults import Task, choose
from jaxkern.sklearn._held_out import refined
from jaxkern.sklearn._linear import Scaling
from jaxkern.sklearn._padding import padded, padded_call, padded_fit, support

Spread = bool | Literal["posterior"]

# The default `tol` where "auto" has found the Gram too large to hold. Each further digit would take
# as many products as the first, and change no test error.
_TOL_OF_MANY_ROWS = 1e-4
_WHOLE_ROWS = 20  # With so many rows that have no gap, the defaults are chosen on those alone.


class Solved(Estimator):
    progress: bool = False  # For pickles that have none.
    _fitted_on: dict[str, Any] | None = None  # The arguments of the fit, for `diagnose`.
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

    def _solve(self, kernel: Any, task: Task, y: np.ndarray, mask: Any = None) -> Self:
        """`y` is `task.y` as the loss takes it."""
        x = task.x
        weights = task.weights
        self.loss_ = task.loss
        self._has_offset = task.offset is not None
        self.gram_, centres = resolved_storage(kernel, x, self.gram, self.centres)
        names = "intercept", "solver", "tol", "progress"
        options = {name: getattr(self, name) for name in names}
        options |= {"gram": self.gram_, "centres": centres}
        if self.tol is None and self.gram == "auto" and self.gram_ != "dense":
            options["tol"] = _TOL_OF_MANY_ROWS
        if task.classes and isinstance(centres, Integral):
            classes = task.y.argmax(1)
            live = np.flatnonzero(weights)  # One centre for each class, however few its rows.
            first = live[np.unique(classes[live], return_index=True)[1]].astype(np.int32)
            options["centres"] = EligibleCentres(int(centres), weights > 0, first)
        data: Any = dict(
            x=x, y=y, weights=weights, mask=mask, offset=task.offset, covariates=task.covariates
        )
        self.model_ = padded_fit(kernel, loss=task.loss, lam=self.lam_, **data, **options)
        del options["progress"]
        options["centres"] = self.model_.x if self.gram_ == "nystrom" else None
        is_given = isinstance(getattr(kernel, "input_kernel", kernel), Precomputed)
        self._fitted_on = None if is_given else jax.tree.map(np.array, data) | options
        return self

    def _named(self, covariates: Any) -> Self:
        layout = Given(None, covariates=covariates).layout(None)
        self.model_ = dataclasses.replace(self.model_, _layout=layout)
        return self

    def _choose_and_solve(self, task: Task, y: np.ndarray, mask: Any = None) -> Self:
        kernel = as_kernel(self.kernel)
        scaling = None
        if self.lam is None and type(kernel) is kernels.Linear and not self._has_centres:
            scaling = Scaling.of(task.x, task.weights, task.intercept)
            task = task._replace(x=scaling.apply(task.x))
        whole = task
        if mask is not None and np.count_nonzero(task.weights * mask.all(1)) >= _WHOLE_ROWS:
            whole = task._replace(weights=task.weights * mask.all(1))
        choice = choose(kernel, self.lam, whole, any_family=self.kernel is None)
        choice = refined(choice, whole, y, isinstance(kernel, type), self.lam is None)
        self.lam_ = choice.lam
        self._solve(choice.kernel, task, y, mask)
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
        found = diagnose(model.kernel, init=model.solution, **given)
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
