"""The result of `diagnose`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkern._diagnostics.effect import Effect
from jaxkern._diagnostics.report import Report
from jaxkern._diagnostics.setting import read_setting
from jaxkern._diagnostics.summary import Summary
from jaxkern._inputs.calls import call_of
from jaxkern._inputs.entry import computed
from jaxkern._observations.model import ObservationModel
from jaxkern._results.printing import figure, summary
from jaxkern._results.status import Outcome, raise_if_failed
from jaxkern._runtime.compilation import numpy_rules
from jaxkern._runtime.trees import is_traced

T = TypeVar("T")


class Diagnostics(Outcome):
    """The result of `diagnose`. Only its `model` has derivatives; those of the rest are zero.

    Its standard errors are of the sandwich form, which holds under any noise. They leave out the
    bias of smoothing, the choice of `lam`, and the noise of a new observation. Those of its methods
    allow for that bias. The methods are not for `jit`, and are on the scale of the link, if any.

    For blocks, `leverage` and `loss_weights` have an entry for each: None for a constraint.

    Attributes:
        model: The fit.
        leverage: Shaped like `y`: how much of a small change of a target its own fit follows.
        degrees_of_freedom: The sum of the leverages.
        loss_weights: Shaped like `y`: the IRLS weight ψ(r) / r. It is 1 for `Square`, and
            min(1, kappa / |r|) for `Huber`.
        intercept_std: The standard error of the intercept.
        covariate_std: Those of `covariate_coef`, or None.
        std: Those of the predictions at `new`, or None without it.
        posterior_std: For `Square`, the standard deviation at `new` of the Gaussian process whose
            mean the fit is. Its covariance is `amplitude` times the kernel. Otherwise None.
        amplitude: The most likely one for this kernel and `lam`, or None.
        influence: If asked for, shaped (new, n, ...): the derivative of each prediction in the
            logarithm of each row's weight. Dropping the row moves it by about minus that.
    """

    model: Any
    leverage: Float[Array, "n ..."]
    degrees_of_freedom: Float[Array, ""]
    loss_weights: Float[Array, "n ..."]
    intercept_std: Float[Array, "..."]
    covariate_std: Float[Array, "covariates ..."] | None
    std: Float[Array, "new ..."] | None
    posterior_std: Float[Array, "new ..."] | None
    amplitude: Float[Array, "..."] | None
    influence: Float[Array, "new n ..."] | None

    def __repr__(self) -> str:
        return summary(
            self,
            lambda: {
                "degrees_of_freedom": figure(self.degrees_of_freedom),
                "largest leverage": figure(max(x.max() for x in jax.tree.leaves(self.leverage)), 2),
                "model": repr(self.model),
            },
        )

    def _reported(self, fn: Callable[[Report], T]) -> T:
        if isinstance(self.model, ObservationModel):
            raise TypeError(
                "A fit to blocks has no effects. Ask `diagnose` for any `operator` of it."
            )
        if is_traced(self):
            raise TypeError("Effects and summaries are made outside JAX's transformations.")
        call = call_of(raise_if_failed(self, True))

        @numpy_rules()
        def run() -> T:
            setting = read_setting(call, self.model)
            return fn(Report(setting, call, float(self.degrees_of_freedom)))

        return computed(run, "float64", np.dtype(float))

    def terms(self, x: Any = None) -> dict[str, Effect]:
        """Each term of a sum of kernels by the names of its inputs, centred on the training rows.

        It is given at the rows of `x`. By default a term in one or two inputs is on a grid, or at
        their levels; a linear one in more gives its coefficients, which for curves are a surface;
        and any other is at some of the training rows.
        """
        return self._reported(lambda report: report.terms(x))

    def _columns(self) -> dict[str, np.ndarray]:
        """Each input at the training rows, by its name."""
        return self._reported(Report.columns)

    def partial_dependence(self, input: str | int, at: Any = None, x: Any = None) -> Effect:
        """The mean prediction if every row had the values `at` in that input.

        The mean is over the rows of `x`, or up to 200 of the training rows. The covariates are at
        their means, and there is no offset.
        """
        return self._reported(lambda report: report.partial_dependence(input, at, x))

    def slopes(self, x: Any = None) -> Effect:
        """The mean slope in each input that is a number, over `x` or up to 1,000 training rows.

        It is taken across a tenth of the input's standard deviation, or between its two values.
        """
        return self._reported(lambda report: report.slopes(x))

    def importance(self, x: Any = None) -> Effect:
        """The standard deviation that each input gives a prediction while the others are held.

        The input is drawn anew from the rows, which are those of `slopes`. Each column of `y` has
        its own importance.
        """
        return self._reported(lambda report: report.importance(x))

    def coefficients(self) -> Effect:
        """Those of the covariates to report. The model's own are biased if these depend on `x`.

        Each covariate is fitted on `x` as by `learn`, and only what that leaves of it counts.
        """
        return self._reported(Report.coefficients)

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the `coefficients` with their intervals, and of the terms."""

        def of(report: Report) -> Summary:
            solved, sandwich = report.setting[:2]
            heading = f"{float(np.sum(sandwich.counts)):g} rows"
            if sandwich.clusters is not None:
                heading += f" in {float(sandwich.groups):g} clusters"
            heading += f", {float(self.degrees_of_freedom):.1f} degrees of freedom"
            found = None if solved.inputs.covariates is None else report.coefficients()
            return Summary(found, report.degrees_of_terms(), level, heading)

        return self._reported(of)
