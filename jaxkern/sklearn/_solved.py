"""What the estimators for `fit` share: the choice, the fit and its standard errors."""

import copy
import dataclasses
from numbers import Integral
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from jaxkern import kernels
from jaxkern._diagnostics.diagnose import Asked, diagnose, diagnose_call
from jaxkern._diagnostics.setting import Notes
from jaxkern._diagnostics.summary import Summary
from jaxkern._inputs.calls import Call
from jaxkern._inputs.frames import Levels, column_names
from jaxkern._inputs.layout import Layout, named_covariates
from jaxkern._observations.blocks import Observations
from jaxkern._observations.fit import fit_observations
from jaxkern._observations.model import ObservationModel
from jaxkern._observations.shapes import Monotone
from jaxkern._results.exact import exact
from jaxkern._selection.mean_curve import fit_about, with_level
from jaxkern._solve.fit import fit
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
    progress: bool = False  # For pickles that have none, like the next.
    monotonic_cst: Any = None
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
        monotonic_cst: Any = None,
    ) -> None:
        self.monotonic_cst = monotonic_cst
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
        kernel, self.lam_, self.loss_, level, _ = choice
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

    def _signs(self, task: Task) -> np.ndarray | None:
        """`monotonic_cst` for the kernel's columns, or None if it asks for nothing."""
        given: Any = self.monotonic_cst
        if given is None:
            return None
        if isinstance(given, dict):
            known = dict(zip(self._positions(list(given)), given.values(), strict=True))
            given = [known.get(k, 0) for k in range(self.n_features_in_)]
        signs = np.asarray(given)
        if signs.shape != (self.n_features_in_,) or not np.isin(signs, (-1, 0, 1)).all():
            raise ValueError("`monotonic_cst` needs 1, 0 or −1 for each column of `X`, or a dict.")
        kept = signs[self._kernel_columns].astype(int)
        if not signs.any():
            return None
        if np.abs(kept).sum() < np.abs(signs).sum() or kept[list(self._labels)].any():
            raise ValueError("`monotonic_cst` must be 0 for a category, an offset and a covariate.")
        if task.y.size > len(task.y) or task.covariates is not None or self._has_centres:
            raise ValueError(
                "`monotonic_cst` is for one target or two classes, with no covariates or centres."
            )
        return np.pad(kept, (0, task.x.shape[1] - len(kept)))

    def _solve_monotone(self, choice: Choice, task: Task) -> None:
        """It holds on the box around the rows, to which new ones are clipped, as in a tree."""
        kernel, self.lam_, self.loss_, *_ = choice
        self._has_offset, self._fitted_on, self.gram_ = task.offset is not None, None, "dense"
        live = task.x[task.weights > 0]
        is_label = np.isin(np.arange(live.shape[1]), self._labels)
        self._box = (
            np.where(is_label, -np.inf, live.min(0)),
            np.where(is_label, np.inf, live.max(0)),
        )
        marks = range(len(self._kernel_columns), live.shape[1])
        blocks = [
            Observations(task.x, task.y, self.loss_, weights=task.weights, offset=task.offset),
            Monotone(task.signs, _labels=(*self._labels, *marks)),
        ]
        options: Any = dict(intercept=task.intercept, solver=self.solver, tol=self.tol)
        lam = np.reshape(self.lam_, ())
        self.model_ = jax.device_get(fit_observations(kernel, blocks, lam, **options))

    def _named(self, covariates: Any) -> Self:
        names = column_names(covariates)
        self.model_ = dataclasses.replace(self.model_, _layout=names and Layout(None, names))
        return self

    def _choose_and_solve(self, task: Task, curves: Any = None) -> Self:
        kernel = None if self._takes_tables else as_kernel(self._framed_kernel or self.kernel)
        signs = self._signs(task)
        task = task._replace(labels=self._labels, signs=signs)
        scaling = None
        is_linear = type(kernel) is kernels.Linear and curves is None
        if self.lam is None and is_linear and not self._has_centres and signs is None:
            scaling = Scaling.of(task.x, task.weights, task.intercept)
            task = task._replace(x=scaling.apply(task.x))
        choice = choose(kernel, self.lam, task, curves, self.progress)
        if curves is not None:
            none = np.zeros(len(task.x), bool)
            self.outliers_ = none if choice.outliers is None else choice.outliers
            task = task._replace(weights=task.weights * ~self.outliers_)
        self._box = None
        (self._solve if signs is None else self._solve_monotone)(choice, task)
        self._scaling = None
        if scaling is not None:
            self.model_ = scaling.undo(self.model_)
            self.scale_ = scaling.scale
            self._scaling = scaling.centre, scaling.scale
        return self

    def _new_rows(self, X: Any, covariates: Any) -> tuple[np.ndarray, Any]:
        x = self._validated(X, reset=False)
        x, terms = self._split(X, x, 0, named_covariates(self.model_._layout, covariates))
        return x, terms.get("covariates")

    def _fit_call(self) -> Call:
        """For `diagnose`."""
        check_is_fitted(self)
        if self._fitted_on is None:
            raise ValueError(
                "Standard errors need the training data, which an estimator lacks if its kernel is "
                "precomputed, if it is monotone, or if an older jaxkern fitted it. Fit again, or "
                "use `jk.diagnose` on the arguments of a fit."
            )
        model = exact(self.model_)
        given = self._fitted_on | dict(kernel=model.kernel, loss=self.loss_, lam=self.lam_)
        given["x"] = given["x"].astype(float)
        if self._scaling is not None:
            centre, scale = self._scaling
            given["x"] = given["x"] * scale + centre
            given["kernel"] = kernels.OnFeatures(model.kernel, jnp.divide, scale)
        level = np.asarray(model.solution.intercept, float)
        if has_level := not given["intercept"] and level.any():
            given |= dict(y=given["y"] + level, level=level)
        columns = self._kernel_columns
        known = self._levels or {}
        levels = {i: known[k] for i, k in enumerate(columns) if k in known}
        notes = Notes(names=self._names(columns), levels=levels, covariates=self._covariate_names)
        # A copy, so that a later fit changes nothing.
        notes = notes._replace(read=copy.copy(self)._new_rows)
        return Call.of(fit_about if has_level else fit, given)._replace(notes=notes)

    def summary(
        self,
        level: float = 0.95,
        *,
        clusters: Any = None,
        correction: Any = None,
        repeats: bool = False,
    ) -> Summary:
        """The table of coefficients and terms. `jk.diagnose(self)` has the effects too."""
        found = diagnose(self, clusters=clusters, correction=correction, repeats=repeats)
        return found.summary(level)

    @predicting
    def _std(self, X: Any, offset: Any, covariates: Any, kind: Spread) -> np.ndarray:
        """Of `_evaluate`. A link's is that of its linear approximation."""
        model = exact(self.model_)
        if kind not in (True, "posterior"):
            raise ValueError(f"`return_std` must be True, False or 'posterior'; got {kind!r}.")
        call = self._fit_call()
        x = self._validated(X, reset=False)
        x, terms = self._split(X, x, offset, named_covariates(self.model_._layout, covariates))
        new, slopes = jax.tree.map(padded, (x, terms.get("covariates")))
        init = model.solution if self._scaling is None else None
        found = diagnose_call(call._replace(notes=Notes()), init, Asked(new, slopes))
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
        is_monotone = isinstance(self.model_, ObservationModel)
        rows = len(self.model_.fitted[0]) if is_monotone else None
        return support(self.model_.solution.coef[:rows])
