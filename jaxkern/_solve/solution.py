"""The result of `solve`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkern._inputs.checks import as_cross
from jaxkern._inputs.entry import prediction
from jaxkern._inputs.linear_terms import plus_linear_terms
from jaxkern._numerics.arrays import columns
from jaxkern._numerics.products import mm
from jaxkern._numerics.rows import nan_rows, without_nan_rows
from jaxkern._results.method import method_in_words
from jaxkern._results.printing import figure, summary
from jaxkern._results.rounding import Rounding
from jaxkern._results.status import Outcome, require_single
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.precision import float_dtype
from jaxkern._runtime.trees import cast, is_traced
from jaxkern.grams._features import Features
from jaxkern.grams._tensor import TensorCross, tensor_predict
from jaxkern.solvers._base import Iterate


class Solution(Outcome):
    """A certified solution. All its floating arrays but its errors are differentiable.

    Attributes:
        dual: Shaped like `y`: a subgradient of the loss at the residual, and zero where masked.
        coef: The dual times the normalised weights and measure, over `lam`. With a plain Gram
            the predictions are `cross_gram @ coef + intercept`.
        fitted: The predictions on the training rows, with the intercept, offset and covariates.
        intercept: Shaped like a row of `y`; zero if none was asked for.
        covariate_coef: For each of the `covariates`, its coefficient in the shape of a row of `y`;
            None if there are none.
        primal: The weights of the features, if the Gram has explicit ones; else None.
        objective: The primal value.
        gap: The primal minus the dual value: a bound on how far `objective` is from optimal.
        prediction_error: An estimate of the largest error of a prediction, in its own units, from
            stopping early and from rounding. It is None in a file from before format version 5.
        steps: The number of steps of the solver whose point this is.
        history: The gap at the start and after each step, padded with NaN; None if not asked for.

    Examples:
        >>> x = jnp.linspace(0, 1, 20)
        >>> gram, y = jk.kernels.Gaussian(0.2)(x), jnp.sin(6 * x)
        >>> solution = jk.solve(gram, y, jk.losses.Square(), -1, throw=False)
        >>> print(solution.converged, solution.message)
        False `lam` must be positive and finite.
    """

    dual: Float[Array, "n ..."]
    coef: Float[Array, "n ..."]
    fitted: Float[Array, "n ..."]
    intercept: Float[Array, "..."]
    primal: Float[Array, "d ..."] | None
    objective: Float[Array, ""]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " length"] | None
    _readout: Float[Array, "n m"] | None = eqx.field(repr=False)  # coef times the output Gram.
    _resume: Iterate = eqx.field(repr=False)
    _ridge: bool = eqx.field(static=True, repr=False)
    covariate_coef: Float[Array, "covariates ..."] | None = None
    prediction_error: Float[Array, ""] | None = None
    _rounding: Rounding | None = eqx.field(repr=False, default=None)
    _exact: dict[str, Any] | None = eqx.field(repr=False, default=None)
    _method: Int[Array, ""] | None = eqx.field(repr=False, default=None)

    _predicts_from = "coef", "intercept", "primal", "covariate_coef"

    @property
    def _values_of_dtype(self) -> Any:
        return self.coef

    @property
    def method(self) -> str | None:
        """In words, which solver answered and how it solved its linear systems. Not for `jit`.

        A batch lists those of its solutions. It is None in a file from before format version 5.
        """
        if self._method is None:
            return None
        return "; ".join(method_in_words(int(number)) for number in np.unique(self._method))

    def _figures(self) -> dict[str, str]:
        rows = np.asarray(self.coef).reshape(len(self.coef), -1)
        return {
            "objective": figure(self.objective, 6),
            "gap": figure(self.gap, 2),
            **(
                {}
                if self.prediction_error is None
                else {"prediction_error": figure(self.prediction_error, 1)}
            ),
            "steps": figure(self.steps),
            **({} if self._method is None else {"method": repr(self.method)}),
            "support": f"{rows.any(1).sum()} of {len(rows)} rows",
        }

    def __repr__(self) -> str:
        return summary(self, self._figures)

    @prediction("cross_gram")
    def predict(
        self, cross_gram: Any, *, offset: Any = None, covariates: Any = None
    ) -> Float[Array, "new ..."]:
        """Predictions at new points, from their (n_new, n) Gram with the training points.

        After a solve on `Features`, `Features(phi_new)` serves too, and with a regularizer it is
        the only way. After a solve on a `Tensor`, pass `gram.cross(x_new)`.

        If a cross Gram is rounded so coarsely that it matters, that is an error, or under `jit`
        NaN.

        `offset` and `covariates` are those of the new points. No `offset` means zero.
        """
        require_single(self)
        values = self._from_cross_gram(cross_gram)
        return plus_linear_terms(values, self.covariate_coef, offset, covariates)

    def _from_cross_gram(self, cross_gram: Any) -> Float[Array, "new ..."]:
        if isinstance(cross_gram, TensorCross):
            return _from_tensor(*cast((cross_gram, self.coef, self.intercept), float_dtype()))
        if isinstance(cross_gram, Features) or not self._ridge:
            if self.primal is None:
                raise ValueError(
                    "This solution has no explicit weights. Pass the cross Gram, or for a tensor "
                    "kernel `gram.cross(x_new)`."
                )
            phi = cross_gram.phi if isinstance(cross_gram, Features) else cross_gram
            phi = as_cross(phi, len(self.primal), remedy="the features of the new points")
            return affine(phi, self.primal, self.intercept)
        readout = self.coef if self._readout is None else self._readout
        remedy = "`kernel(x_new, x)`" + ("" if self.primal is None else " or `Features(phi_new)`")
        matrix = as_cross(cross_gram, len(readout), remedy=remedy)
        values = affine(matrix, readout, self.intercept)
        if self.primal is None:
            return checked_cross(self._rounding, values, matrix)
        remedy = "Pass `jk.grams.Features(phi_new)`, which predicts from the weights."
        if (
            not is_traced((readout, self.coef))
            and np.isnan(readout).any() > np.isnan(self.coef).any()
        ):
            raise ValueError(f"On these features a cross Gram cannot predict. {remedy}")
        return (
            values
            if self._rounding is None
            else self._rounding.checked(values, matrix.dtype, remedy)
        )

    def _of_rows(self, rows: Any) -> "Solution":
        """With its arrays cut to those training rows. It must be `exact`."""
        names = ("dual", "coef", "fitted", "_readout")
        last = self._resume
        parts = jax.tree.map(lambda x: x[rows], {name: getattr(self, name) for name in names})
        resume = Iterate(last.dual[rows], last.coef[rows], last.intercept)
        return dataclasses.replace(self, _resume=resume, **parts)


def checked_cross(rounding: Rounding | None, values: Array, cross_gram: Array) -> Array:
    """The predictions `values`, unless `cross_gram` is rounded more than the fit allows."""
    if rounding is None or not rounding.is_untested(cross_gram.dtype):
        return values
    remedy = "Give the kernel to `fit` and call the model, or pass a float64 array."
    return rounding.checked(values, cross_gram.dtype, remedy)


def affine(matrix: Array, weights: Array, intercept: Array) -> Array:
    """Guarding the gradient against rows of NaN copies the matrix, so only a trace pays for it."""
    return _affine(matrix, weights, intercept, is_traced((weights, intercept)))


@compiled
def _affine(matrix: Array, weights: Array, intercept: Array, guarded: bool) -> Array:
    matrix, weights, intercept = cast((matrix, weights, intercept), float_dtype(matrix, weights))
    rows = matrix.reshape(-1, matrix.shape[-1])
    rows, bad = without_nan_rows(rows) if guarded else (rows, None)
    values = mm(rows, weights if weights.ndim == 1 else columns(weights))
    values = values if bad is None else nan_rows(values, bad)
    return values.reshape((*matrix.shape[:-1], *weights.shape[1:])) + intercept


@compiled
def _from_tensor(cross: TensorCross, coef: Array, intercept: Array) -> Array:
    new, bad = without_nan_rows(cross.new)
    values = nan_rows(tensor_predict(cross.kernel, cross.x, coef, new), bad)
    return values.reshape(cross.new.shape[0], *coef.shape[1:]) + intercept
