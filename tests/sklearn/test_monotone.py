import pickle

import numpy as np
import pandas as pd
import pytest

import jaxkern as jk

_rng = np.random.default_rng(0)
X = pd.DataFrame({"site": list("uv") * 30, "dose": _rng.uniform(size=60)})
Y = X.dose + 0.3 * np.sin(12 * X.dose) + (X.site == "v") + 0.05 * _rng.normal(size=60)


@pytest.mark.sweeps
@pytest.mark.parametrize("kind", ["KernelRegressor", "KernelClassifier"])
def test_predictions_rise_everywhere(kind, float32):
    y = Y if kind == "KernelRegressor" else X.dose + 0.3 * np.sin(12 * X.dose) > 0.5
    estimator = getattr(jk.sklearn, kind)(monotonic_cst={"dose": 1}).fit(X, y)
    estimator = pickle.loads(pickle.dumps(estimator))
    predict = getattr(estimator, "decision_function", estimator.predict)
    for site in "uv":
        values = predict(pd.DataFrame({"site": site, "dose": np.linspace(-1, 2, 600)}))
        assert np.max(np.maximum.accumulate(values) - values) < 1e-4 * np.ptp(values)
    assert estimator.score(X, y) > 0.75


@pytest.mark.parametrize("signs", [[1, 1], [0, 2], [1], {"other": 1}])
def test_misuse_is_named(signs):
    with pytest.raises(ValueError, match=r"monotonic_cst|no columns"):
        jk.sklearn.KernelRegressor(monotonic_cst=signs).fit(X, Y)
