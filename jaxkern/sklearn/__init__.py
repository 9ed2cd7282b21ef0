"""scikit-learn estimators, with the `sklearn` extra.

They compute in float64 and answer in the dtype of `X`, whatever JAX's default is. They keep the
fitted JAX model as `model_`. With no arguments each chooses its hyperparameters from the data and
fits an intercept.
"""

try:
    from jaxkern.sklearn._kernel import CurveRegressor, KernelClassifier, KernelRegressor
    from jaxkern.sklearn._methods import DescentRegressor, FRLMRegressor, LpRegressor
except ModuleNotFoundError as error:
    raise ImportError(
        "`jaxkern.sklearn` needs scikit-learn: install jaxkern's `sklearn` extra."
    ) from error

__all__ = [
    "CurveRegressor",
    "DescentRegressor",
    "FRLMRegressor",
    "KernelClassifier",
    "KernelRegressor",
    "LpRegressor",
]
