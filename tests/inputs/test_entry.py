"""Every entry point computes in float64 and answers in float32, with JAX as it comes."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import gaussian

K, L = jk.kernels, jk.losses
SECONDS = np.arange(0.0, 240, 6)
TIMES, Y = 1.7e9 + SECONDS, np.sin(SECONDS / 40) + 0.2 * np.cos(SECONDS**2)
KERNEL, LAM = K.Gaussian(30.0), 1e-9
pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]


def ridge(scale=30.0, lam=LAM):
    """The predictions a second after each time."""
    coef = np.linalg.solve(gaussian(SECONDS, SECONDS, scale) + 40 * lam * np.eye(40), Y)
    return gaussian(SECONDS + 1, SECONDS, scale) @ coef


def fit(scale=30.0, x=TIMES, **options):
    return jk.fit(K.Gaussian(scale), x, Y, L.Square(), LAM, **options)


FITS = {
    "fit": lambda x: fit(x=x),
    "centres": lambda x: fit(x=x, gram="nystrom", centres=x[::6]),
    "matrix-free": lambda x: fit(x=x, gram="matrix_free"),
    "search": lambda x: jk.search(KERNEL, x, Y, L.Square(), [LAM, 1.0]),
    "select": lambda x: jk.flows.select(KERNEL, x, Y, lengthscales=[30.0], max_steps=50),
    "quantiles": lambda x: jk.fit_quantiles(KERNEL, x, Y, [0.5], LAM),
    "robust": lambda x: jk.robust.fit(KERNEL, x, Y, LAM),
    "frlm": lambda x: jk.robust.frlm(x, Y, intercept=True),
    "diagnose": lambda x: jk.diagnose(KERNEL, x, Y, L.Square(), LAM).model,
}
SLOW = [pytest.param(name, marks=pytest.mark.sweeps) for name in list(FITS)[2:]]


@pytest.mark.parametrize("name", ["fit", "centres", *SLOW])
def test_unix_times_fit_as_seconds_do_in_float64(name):
    found = FITS[name](pd.Series(TIMES).values)(TIMES + 1)
    with jax.enable_x64(True):
        expected = np.asarray(FITS[name](SECONDS)(SECONDS + 1))
    assert found.dtype == np.float32
    assert_allclose(found, expected, atol=1e-4)


def test_what_a_result_shows_is_float32():
    leaves = jax.tree.leaves_with_path(fit())
    shown = {x.dtype.name for path, x in leaves if "._" not in jax.tree_util.keystr(path)}
    assert shown == {"float32", "int32"}


def test_a_model_keeps_its_digits_wherever_it_goes(tmp_path):
    model = fit()
    jk.save(tmp_path / "model.jk", model)
    stacked = jax.tree.map(lambda a: jnp.stack([a, a]), model)
    copies = (
        *(model, jk.load(tmp_path / "model.jk"), pickle.loads(pickle.dumps(model))),
        *(model.compact(), jax.jit(lambda m: m)(model), jax.tree.map(lambda a: a[1], stacked)),
    )
    for each in copies:
        assert_allclose(jax.jit(lambda m: m(TIMES + 1))(each), ridge(), atol=1e-5)


def test_a_model_that_jax_has_narrowed_does_not_predict_noise():
    def predicted(model):
        return jax.jit(lambda m: m(SECONDS + 1))(jax.device_get(model))

    assert np.isnan(predicted(fit(x=SECONDS))).all()
    assert_allclose(
        predicted(jk.fit(KERNEL, SECONDS, Y, L.Square(), 0.1)), ridge(lam=0.1), atol=1e-5
    )


def total(scale):
    return jnp.sum(fit(scale)(TIMES + 1) ** 2)


def through_a_gram(scale):
    gram = jax.jit(lambda scale: K.Gaussian(scale).make_gram(TIMES))(scale)
    return jnp.sum(jk.solve(gram, Y, L.Square(), LAM).fitted * np.sin(SECONDS**2))


def warm_started(scale):
    def step(last, _):
        return fit(scale, init=last), None

    blank, _ = jk.cold_start(step, None, None)
    return jnp.sum(jax.lax.scan(step, blank, None, 2)[0](TIMES + 1) ** 2)


def closed_over(scale):
    kernel = K.FromFunction(
        lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / (2 * scale.astype(float) ** 2))
    )
    return jnp.sum(jk.fit(kernel, TIMES, Y, L.Square(), LAM)(TIMES + 1) ** 2)


DERIVATIVES = {
    "grad": (1, jax.grad(total)),
    "jacfwd": (1, jax.jit(jax.jacfwd(total))),
    "grad of jit": (1, jax.grad(jax.jit(total))),
    "scan": (1, jax.jit(jax.grad(warm_started))),
    "closure": (1, jax.jit(jax.grad(closed_over))),
    "hessian": (2, jax.jit(jax.hessian(total))),
}


@pytest.mark.parametrize(
    "name", ["grad", *(pytest.param(n, marks=pytest.mark.sweeps) for n in list(DERIVATIVES)[1:])]
)
def test_derivatives(name):
    order, fn = DERIVATIVES[name]
    steps = np.linspace(-0.6, 0.6, 9)
    curve = np.polynomial.Polynomial.fit(steps, [np.sum(ridge(30 + h) ** 2) for h in steps], 5)
    expected = curve.deriv(order)(0)
    assert_allclose(fn(jnp.float32(30)), expected, rtol=1e-3)


@pytest.mark.sweeps
@pytest.mark.parametrize("features", [1, 2, 20])
@pytest.mark.parametrize("make", [K.Matern52, lambda scale: K.Periodic(10 * scale, 0.5)])
def test_a_gradient_on_unix_times_is_that_on_seconds(make, features):
    def slope(times):
        x = np.tile(times[:, None], features)
        return jax.grad(lambda s: jnp.sum(jk.fit(make(s), x, Y, L.Square(), LAM)(x + 1) ** 2))

    scales = jnp.full(features, 40.0 * features)
    assert_allclose(slope(TIMES)(scales), slope(SECONDS)(scales), rtol=1e-4)


def test_a_made_gram_is_as_exact_as_fit_and_answers_in_float32():
    def exact(scale):
        gram = gaussian(SECONDS, SECONDS, scale)
        return gram @ np.linalg.solve(gram + 40 * LAM * np.eye(40), Y) @ np.sin(SECONDS**2)

    value, slope = jax.value_and_grad(through_a_gram)(30.0)
    assert_allclose([value, slope], [exact(30), (exact(30.01) - exact(29.99)) / 0.02], rtol=1e-3)
    gram = pickle.loads(pickle.dumps(KERNEL.make_gram(TIMES)))
    assert jk.solve(gram, Y, L.Square(), LAM).converged
    for found in gram.dense(), gram.matmul(jnp.eye(40)), KERNEL(TIMES.astype(int)):
        assert found.dtype == np.float32
        assert_allclose(found, gaussian(SECONDS, SECONDS, 30), atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_where_jax_has_float64_the_data_choose_the_answers_dtype(dtype):
    x, y = SECONDS.astype(dtype), Y.astype(dtype)
    with jax.enable_x64(True):
        model = jk.fit(KERNEL, pd.DataFrame(x), y, L.Square(), LAM)
        solution = jk.solve(KERNEL.make_gram(x), y, L.Square(), LAM)
        assert model(x).dtype == solution.fitted.dtype == KERNEL(x).dtype == dtype
        assert model(SECONDS).dtype == np.float64
        assert_allclose(model(x + 1), ridge(), atol=1e-5)


def test_the_users_own_programs_and_ours_share_a_numpy_array():
    theirs, ours = TIMES.copy(), TIMES.copy()
    before = jax.make_jaxpr(lambda p: p * jnp.asarray(theirs))(1.0)
    programs = [jax.jit(lambda scale, x=x: fit(scale, x)(x + 1)) for x in (theirs, ours)]
    for program in programs:
        assert_allclose(program(30.0), ridge(), atol=1e-5)
    after = jax.make_jaxpr(lambda p: p * jnp.asarray(ours))(1.0)
    assert "f64" not in f"{before}{after}"


def test_a_failure_under_grad_raises_at_once():
    with pytest.raises(jk.SolveError, match="kernel"):
        jax.grad(total)(-1.0)


def test_the_times_of_a_long_table_and_of_a_grid():
    kernel, ids = K.Longitudinal(K.Gaussian(), KERNEL), np.arange(40) % 2
    found, expected = (
        jk.fit_curves(kernel, [0.0, 1.0], ids, t, Y, L.Square(), 1e-2)([0.5], t + 1)
        for t in (TIMES, SECONDS)
    )
    assert_allclose(found, expected, atol=1e-6)
    models = [
        jk.fit(K.Separable(KERNEL, KERNEL, t), [0.0], Y[None], L.Square(), 1e-2)
        for t in (TIMES, SECONDS)
    ]
    assert_allclose(models[0]([1.0], TIMES + 1), models[1]([1.0], SECONDS + 1), atol=1e-6)
    assert_allclose(models[0].kernel.theta, TIMES, rtol=1e-15)


def matching(a, b):
    assert a.dtype.kind == "i"
    return jnp.sum(a == b) / 2


@pytest.mark.parametrize("gram", ["dense", "matrix_free", "nystrom"])
def test_a_users_kernel_is_given_integers(gram):
    labels = 2**60 + np.c_[np.arange(40) % 4, np.arange(40) % 5]
    matrix = np.mean(labels[:, None] == labels, 2) + gaussian(0 * Y, 0 * Y, 1)
    options = dict(gram=gram, centres=labels[:20] if gram == "nystrom" else None)
    model = jk.fit(K.FromFunction(matching) + 1.0, labels, Y, L.Square(), 1e-3, **options)
    expected = matrix @ np.linalg.solve(matrix + 0.04 * np.eye(40), Y)
    assert_allclose(eqx.filter_jit(lambda m: m(labels))(model), expected, atol=1e-5)


def test_small_integers_do_not_wrap_around_in_a_users_kernel():
    kernel = K.FromFunction(lambda a, b: jnp.exp(-jnp.sum((a - b) ** 2) / 1800))
    assert_allclose(kernel(SECONDS.astype(np.uint8)), gaussian(SECONDS, SECONDS, 30), atol=1e-7)


@pytest.mark.parametrize("tau", [0.1, jnp.asarray(0.1, np.float32)], ids=["number", "float32"])
def test_a_quantile_between_two_rows_is_their_middle(tau):
    y = np.arange(20.0)
    found = jk.solve(np.zeros((20, 20)), y, L.Pinball(tau), 1.0, intercept=True)
    assert found.intercept == pytest.approx(1.5)


@pytest.mark.sweeps
def test_tune_builds_under_the_users_settings_and_solves_in_float64():
    def build(scale):
        assert scale.dtype == np.float32 and not jax.enable_x64.value
        return K.Gaussian(scale).make_gram(TIMES), L.Square(), LAM

    tuned = jk.tune(build, 30.0, Y, steps=2, folds="shuffled")
    first = jk.cross_validate(KERNEL.make_gram(TIMES), Y, L.Square(), LAM, folds="shuffled")
    assert tuned.params.dtype == np.float32 and tuned.history[0] == pytest.approx(
        float(first.score), 1e-4
    )
