"""The size of the programs behind a first call, in operations. Compiling takes about as long."""

import re

import chex
import jax
import numpy as np
import pytest

import jaxkern as jk

K, L = jk.kernels, jk.losses
X, CURVES = np.zeros((600, 9)), np.zeros((70, 55))


def scalar(loss, **options):
    def fit(lam):
        return jk.fit(K.Gaussian(), X, X[:, 0], loss, lam, intercept=True, throw=False, **options)(
            X
        )

    return fit


def curves(p):
    def fit(lam):
        kernel = K.Separable(K.Gaussian(), K.Laplace(), np.arange(55.0))
        options = dict(solver=jk.solvers.DouglasRachford(), throw=False)
        return jk.fit(kernel, CURVES, CURVES, L.Huber(0.1, p), lam, **options)(CURVES)

    return fit


# Outside `jit` a rescue is compiled only when it is needed, so these name the first solver.
PROGRAMS = {
    "ridge": (scalar(L.Square()), 700),
    "Huber": (scalar(L.Huber(0.5)), 1480),
    "SVR": (scalar(L.EpsilonInsensitive(0.1), solver=jk.solvers.WorkingSet()), 1190),
    "SVR with its rescue": (scalar(L.EpsilonInsensitive(0.1)), 2290),
    "curves, p = 2": (curves(2), 1060),
    "curves, p = 1.5": (curves(1.5), 2060),
    "gradient of Huber": (jax.grad(lambda lam: scalar(L.Huber(0.5))(lam).sum()), 1850),
}


@pytest.mark.parametrize(("program", "budget"), PROGRAMS.values(), ids=PROGRAMS)
def test_operations(program, budget, float32):
    text = jax.jit(program).lower(0.1).as_text()
    assert len(re.findall(r"= stablehlo\.(?!constant|broadcast|reshape|convert)", text)) <= budget


def test_a_new_value_or_a_related_loss_traces_no_solver():
    class Counted(jk.solvers.Newton):
        @chex.assert_max_traces(n=1)
        def step(self, *arguments):
            return super().step(*arguments)

    x = np.arange(5.0)
    losses = L.Huber(0.1), L.Huber(2), L.SquaredEpsilonInsensitive(0.1)
    for k, loss in enumerate(losses, 1):
        assert jk.fit(K.Gaussian(k), x, x, loss, 0.1 * k, solver=Counted()).converged
