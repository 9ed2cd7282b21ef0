"""The result of `fit`: a function that predicts at new points."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkern._inputs.checks import Points, length
from jaxkern._inputs.entry import prediction
from jaxkern._inputs.frames import require_same_order
from jaxkern._inputs.layout import Layout, named_covariates, upgrade_centred_points
from jaxkern._inputs.linear_terms import plus_linear_terms
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.rows import nan_rows, without_nan_rows
from jaxkern._results.printing import summary
from jaxkern._results.status import Cause, Reporter, first_failure, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast, is_traced
from jaxkern._solve.solution import Solution
from jaxkern.kernels._base import AnyKernel

_NARROWED = (
    "The model's float64 arrays have been narrowed, as JAX does to NumPy's. Keep a model with "
    "`jk.save` or `pickle`, and not `jax.device_get`."
)


class Model(Reporter):
    """A fitted function. Call it on new points.

    Attributes:
        kernel: The kernel it was fitted with.
        x: The points of its kernel expansion: the training inputs, or the Nyström centres.
            None for the linear kernel, whose weights are `solution.primal`.
        solution: The result of `solve`.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> kernel, y = jk.kernels.Gaussian(0.2), jnp.sin(6 * x)
        >>> model = jk.fit(kernel, x, y, jk.losses.SquaredEpsilonInsensitive(0.3), 0.001)
        >>> print(model(x).shape, len(model.compact().x) < 10)
        (20,) True
    """

    kernel: AnyKernel
    x: Points | None
    solution: Solution
    _coef: Float[Array, "points ..."] = eqx.field(repr=False)
    _layout: Layout | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)

    _predicts_from = "kernel", "x"
    _upgrade = upgrade_centred_points

    @property
    def _values_of_dtype(self) -> Any:
        return self.solution.coef

    @property
    def _cause(self) -> Int[Array, ""]:
        return self.solution._cause

    def __repr__(self) -> str:
        return summary(self, lambda: {"kernel": repr(self.kernel), **self.solution._figures()})

    @prediction("x")
    def __call__(
        self,
        x: ArrayLike,
        theta: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Float[Array, "new ..."]:
        """Predictions at the rows of `x`; for curves, on the grid `theta` or the training grid.

        Off the training grid the intercept and the covariates' coefficients are interpolated
        linearly. If the model was fitted on data frames, columns are matched by name.

        `offset` and `covariates` are those of the new rows. No `offset` means zero.
        """
        require_single(self)
        require_same_order(x=x, offset=offset, covariates=covariates)
        new, grid = self.kernel._read_new(self._layout, x, theta)
        values = predict(self.kernel, new, self.x, self._coef, self.solution.intercept, grid)
        slopes = self.solution.covariate_coef
        if slopes is not None and grid is not None:
            slopes = _on_grid(self.kernel, new, self.x, self._coef, slopes, grid)
        rounding = self.solution._rounding
        if self.x is not None and rounding is not None and rounding.is_untested(self._coef.dtype):
            values = rounding.checked(values, self._coef.dtype, _NARROWED)
        return plus_linear_terms(values, slopes, offset, named_covariates(self._layout, covariates))

    @prediction()
    def compact(self, size: int | None = None) -> "Model":
        """The same function without the rows whose coefficients are zero.

        It predicts and saves in proportion to the rest, to which its `solution` is cut too. A
        linear or Nyström model has no such rows, and is returned as it is.

        Args:
            size: How many rows to keep, which `jit` and `vmap` need. If the support is larger,
                the model predicts NaN and its `status` says so.
        """
        require_single(self)
        n = len(self.solution.coef)
        if self.x is None or len(self.x) != n:
            return self
        if size is None and is_traced(self):
            raise TypeError("Under a JAX transformation `compact` needs a `size`.")
        used = jnp.any(columns(self._coef) != 0, 1)
        size = max(int(used.sum()), 1) if size is None else min(length(size, "size", 1), n)
        rows = jnp.sort(jnp.argsort(~used, stable=True)[:size])
        cause = first_failure(self._cause, (used.sum() <= size, Cause.SUPPORT))
        coef = jnp.where(cause == Cause.SUPPORT, jnp.nan, jnp.asarray(self._coef)[rows])
        solution = dataclasses.replace(jax.device_put(self.solution)._of_rows(rows), _cause=cause)
        return Model(self.kernel, jnp.asarray(self.x)[rows], solution, coef, self._layout)


@compiled
def predict(
    kernel: AnyKernel, new: Points, points: Points | None, coef: Array, intercept: Array, theta: Any
) -> Array:
    kernel, points, coef, intercept = cast((kernel, points, coef, intercept), float_dtype(coef))
    new, bad = without_nan_rows(new)
    return nan_rows(kernel._predict(new, points, coef, intercept, theta), bad)


@compiled
def _on_grid(
    kernel: AnyKernel, new: Points, points: Points | None, coef: Array, slopes: Array, theta: Any
) -> Array:
    """Each covariate's coefficients on the grid `theta`, as if they were a model's intercept."""
    point = jnp.zeros_like(new, shape=(1, *new.shape[1:]))
    return jax.vmap(lambda slope: predict(kernel, point, points, 0 * coef, slope, theta)[0])(slopes)


def call_many(models: Model, *arguments: Any, **keywords: Any) -> Array:
    """The predictions of a model whose solutions are stacked, with that axis in front."""

    def of_one(solution: Solution, coef: Array) -> Array:
        return dataclasses.replace(models, solution=solution, _coef=coef)(*arguments, **keywords)

    return jax.vmap(of_one)(models.solution, models._coef)
