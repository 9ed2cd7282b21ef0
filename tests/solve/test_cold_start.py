import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import labels, problem

L, sweeps = jk.losses, pytest.mark.sweeps
X, GRAM, Y = problem()
CLASSES = labels(L.MulticlassHinge(), problem(m=3)[2])


@pytest.mark.sweeps
@pytest.mark.parametrize(
    ("loss", "y"),
    [
        (L.Huber(0.2), Y),
        pytest.param(L.Square(), Y, marks=sweeps),
        pytest.param(L.Pinball(0.3), Y, marks=sweeps),
        pytest.param(L.Softmax(), CLASSES, marks=sweeps),
        pytest.param(L.MulticlassHinge(), CLASSES, marks=sweeps),
    ],
    ids=lambda x: "" if isinstance(x, np.ndarray) else type(x).__name__,
)
def test_a_model_is_the_carry_of_a_scan_and_a_blank_means_none(loss, y):
    def fit(init, scale):
        kernel = jk.kernels.Gaussian(scale)
        return jk.fit(kernel, X, y, loss, 0.01, intercept=True, init=init, throw=False)

    def step(last, scale):
        model = fit(last, scale)
        return model, model.solution

    scales = jnp.array([1.0, 1.001, 2.0])
    warm = jax.lax.scan(step, jk.cold_start(fit, None, scales[0]), scales)[1]
    cold = [fit(None, scale).solution for scale in scales]
    assert warm.converged.all() and warm.steps[0] == cold[0].steps
    assert warm.steps[1] <= cold[1].steps
    assert_allclose(warm.objective, [each.objective for each in cold], rtol=1e-9)


def test_a_training_step_over_tasks_compiles_once():
    def step(last, lams):
        def of_task(init, lam):
            return jk.solve(GRAM, Y, L.Square(), lam, init=init, throw=False)

        return jax.vmap(of_task)(last, lams)

    lams = np.array([0.1, 0.2])
    last = jk.cold_start(step, None, lams)
    assert np.all(last.status == jk.Status.STEP_LIMIT) and np.all(np.isinf(last.gap))
    compiled = jax.jit(chex.assert_max_traces(step, n=1))
    for scale in 1, 2:
        last = compiled(last, scale * lams)
    assert_allclose(last.coef[0], np.linalg.solve(GRAM + len(Y) * 0.2 * np.eye(len(Y)), Y))


def test_a_python_float_gives_the_structure_of_a_traced_one(float32):
    def fit(scale):
        return jk.fit(jk.kernels.Gaussian(scale), X, Y, L.Square(), 0.1, throw=False)

    assert jax.tree.structure(jk.cold_start(fit, 2.0)) == jax.tree.structure(
        jax.eval_shape(fit, 2.0)
    )
