import jax
import numpy as np

import jaxkern as jk
from tests.reference import problem

X, GRAM, Y = problem()
KERNEL, SQUARE = jk.kernels.Gaussian(1.0), jk.losses.Square()


def test_a_model_shows_its_certificate_and_no_arrays():
    model = jk.fit(KERNEL, X, Y, SQUARE, 0.01)
    objective = 0.01 * Y @ np.linalg.solve(GRAM + 0.14 * np.eye(14), Y) / 2
    start = f"Model(status=CONVERGED, kernel=Gaussian(lengthscale=1.0), objective={objective:.6g}"
    assert repr(model).startswith(start + ", gap=")
    assert repr(model).endswith("support=14 of 14 rows)")
    assert repr(model.solution).startswith("Solution(status=CONVERGED, objective=")


def test_a_failure_shows_its_reason():
    assert "`lam`" in repr(jk.fit(KERNEL, X, Y, SQUARE, -1.0, throw=False))


def test_batches_and_tracers_print_too():
    def of(lam):
        model = jk.fit(KERNEL, X, Y, SQUARE, lam, throw=False)
        assert repr(model).startswith("Model(")
        return model

    models = jax.vmap(of)(np.array([0.1, -1, 1]))
    assert repr(models) == "Model(a batch of shape (3,), of which 2 converged)"


def test_a_search_shows_its_best_values():
    best = jk.search(
        jk.kernels.Gaussian([[1e-3], [1.0]]), X, np.sin(X[:, 0]), SQUARE, 0.01, folds=2
    )
    assert "kernel=Gaussian(lengthscale=[1.0]), loss=Square(), lam=0.01, score=" in repr(best)
