import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxkern as jk

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 3))
Y = np.sin(2 * X[:, 0]) + 0.05 * RNG.normal(size=60)


def build(params):
    return params["kernel"](X), params["loss"], params["lam"]


@pytest.mark.sweeps
def test_learns_which_feature_matters_in_float32(float32):
    params = dict(kernel=jk.kernels.Gaussian(np.ones(3)), loss=jk.losses.Huber(0.5), lam=0.01)
    tuned = jk.tune(build, params, Y, folds=3, steps=30)
    scales = tuned.params["kernel"].lengthscale
    assert scales[1:].min() > 5 * scales[0] and tuned.score < tuned.history[0] / 5
    gram, loss, lam = build(tuned.params)
    assert jk.cross_validate(gram, Y, loss, lam, folds=3).score == pytest.approx(
        float(tuned.score), rel=1e-2
    )
    with pytest.raises(jk.SolveError, match="`params`"):
        jk.tune(build, params | {"lam": -1.0}, Y, folds=3, steps=30)


@pytest.mark.sweeps
def test_trains_a_network_on_a_validation_set(capsys):
    def deep(params):
        network, lam = params
        return jk.kernels.Gaussian()(jax.vmap(network)(X)), jk.losses.Square(), lam

    params = eqx.nn.MLP(3, 2, 8, 1, jax.nn.tanh, key=jax.random.key(0)), 0.01
    folds = np.where(np.arange(60) < 30, -1, 0)
    tuned = jk.tune(
        deep,
        params,
        Y,
        folds=folds,
        positive=(False, True),
        optimizer=optax.adam(0.05),
        steps=60,
        progress=True,
    )
    assert tuned.score < tuned.history[0] / 10 and "60/60" in capsys.readouterr().err


@pytest.mark.sweeps
def test_a_gradient_that_is_not_finite():
    def ridge(lam):
        return jk.kernels.Gaussian()(X), jk.losses.Square(), lam

    def root(y, prediction):  # It has no derivative at a perfect prediction.
        return jnp.abs(y - prediction) ** 0.5

    tuned = jk.tune(ridge, 0.1, Y, mask=np.arange(60) != 3, metric=root, steps=3)
    assert tuned.score < 0.99 * tuned.history[0]
    with pytest.raises(jk.SolveError, match="no finite gradient"):
        jk.tune(ridge, 0.1, Y, metric=lambda y, prediction: root(y, y + 0 * prediction), steps=3)


def test_a_failed_step_is_taken_back():
    def ridge(lam):  # The score falls with lam, but below 0.05 there is no fit.
        return jk.kernels.Gaussian()(X), jk.losses.Square(), jnp.where(lam > 0.05, lam, -1)

    tuned = jk.tune(ridge, 1.0, Y, optimizer=optax.adam(4.0), steps=3)
    assert not np.isfinite(tuned.history[1]) and tuned.params == pytest.approx(np.exp(-2), rel=1e-3)
