"""The one test of rounding: of a given Gram, of a cross Gram, and under `precision="float32"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses
X, _, Y = problem(60)
KERNEL, GRAM = K.Gaussian(2.0), gaussian(X, X, 2.0)
pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]


def ridge(lam, y=Y):
    return GRAM @ np.linalg.solve(GRAM + 60 * lam * np.eye(60), y)


@pytest.mark.parametrize(("dtype", "lam"), [("float32", 1e-3), ("bfloat16", 30), ("float16", 1)])
def test_a_rounded_gram_is_solved_as_given_or_refused_by_its_dtype(dtype, lam):
    gram = jnp.asarray(GRAM, dtype)
    given = np.asarray(gram, float)
    expected = given @ np.linalg.solve(given + 60 * lam * np.eye(60), Y)
    assert_allclose(jk.solve(gram, Y, L.Square(), lam).fitted, expected, atol=1e-6)
    with pytest.raises(jk.SolveError, match=f"is in {dtype}.*make_gram"):
        jk.solve(gram, Y, L.Square(), 1e-5 * lam)


METHODS = {
    "Huber": lambda gram, lam: jk.solve(gram, Y, L.Huber(0.3), lam),
    "a kink": lambda gram, lam: jk.solve(gram, Y, L.Absolute(), lam, intercept=True),
    "curves": lambda gram, lam: jk.solve(
        jk.grams.Separable(gram, np.eye(2)), np.c_[Y, -Y], L.Square(), lam
    ),
    "cross_validate": lambda gram, lam: jk.cross_validate(gram, Y, L.Square(), lam),
    "leave_one_out": lambda gram, lam: jk.leave_one_out(gram, Y, L.Square(), lam),
    "gradient_flow": lambda gram, lam: jk.flows.gradient_flow(gram, Y, 1 / (60 * lam)),
    "penalized": lambda gram, lam: jk.flows.penalized(gram, Y, np.inf, radius=1 / (60 * lam)),
}


@pytest.mark.sweeps
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_every_method_refuses_the_rounded_gram_and_takes_the_exact_one(method):
    assert np.all(method(KERNEL(X), 1e-2).converged)
    assert np.all(method(KERNEL.make_gram(X), 1e-8).converged)
    with pytest.raises(jk.SolveError, match="is in float32"):
        method(KERNEL(X), 1e-8)


def test_a_rounded_gram_that_magnifies_nothing_serves_any_lam():
    assert_allclose(jk.solve(jnp.eye(60), Y, L.Square(), 1e-12).fitted, Y, atol=1e-6)


def test_an_outlier_does_not_excuse_the_rounding_of_the_rest():
    y = np.where(np.arange(60) == 3, 1e6, Y)
    found = jk.solve(KERNEL(X), y, L.Huber(0.3), 1e-8, throw=False)
    assert found.status == jk.Status.STALLED and "float32" in found.message


def test_a_users_kernel_that_rounds_its_values_is_a_rounded_gram():
    kernel = K.FromFunction(lambda a, b: KERNEL.pair(a, b).astype(np.float32))
    with pytest.raises(jk.SolveError, match="kernel of your own"):
        jk.fit(2 * kernel + K.Linear(), X, Y, L.Square(), 1e-9)


def test_a_rounded_cross_gram():
    exact, loose = (jk.solve(GRAM, Y, L.Square(), lam) for lam in (1e-9, 1e-3))
    assert_allclose(exact.predict(GRAM), ridge(1e-9), atol=1e-5)
    assert_allclose(loose.predict(KERNEL(X)), ridge(1e-3), atol=1e-4)
    with pytest.raises(ValueError, match="rounding to float32"):
        exact.predict(KERNEL(X))
    assert np.isnan(jax.jit(lambda s: s.predict(KERNEL(X)))(exact)).all()


def lean(kernel=KERNEL, x=X, y=Y, lam=1e-2, **options):
    return jk.fit(kernel, x, y, L.Square(), lam, precision="float32", **options)


def test_float32_precision_holds_no_float64():
    def error(lam):
        return jnp.sum(lean(K.Gaussian(2.0), lam=lam, throw=False)(X))

    assert "f64" not in jax.jit(jax.grad(error)).lower(1e-2).as_text()
    assert_allclose(lean()(X), ridge(1e-2), atol=1e-4)
    with pytest.raises(ValueError, match="`precision` must be one of"):
        jk.fit(KERNEL, X, Y, L.Square(), 1e-2, precision="float16")


BEYOND_FLOAT32 = {
    "a small lam": dict(lam=1e-6),
    "smooth targets, whose derivatives suffer": dict(y=ridge(1e-2), lam=1e-8),
    "Unix times": dict(x=1.7e9 + 100 * X, kernel=K.Gaussian(200.0)),
    "Julian days": dict(x=np.float32(2460000 + np.arange(60)), kernel=K.Gaussian(3.0)),
    "a large offset": dict(y=Y + 1e6 * X[:, 0], offset=1e6 * X[:, 0]),
    "a year and its square": dict(
        covariates=np.c_[2000 + X[:, 0], (2000 + X[:, 0]) ** 2], y=X[:, 0] ** 2, intercept=True
    ),
    "dependent centres": dict(kernel=K.Gaussian(5.0), lam=1e-5, gram="nystrom", centres=X[:30]),
}


@pytest.mark.parametrize("change", BEYOND_FLOAT32.values(), ids=BEYOND_FLOAT32)
def test_float32_precision_refuses_what_it_cannot_resolve(change):
    with pytest.raises(jk.SolveError, match="[Ll]eave (it )?out"):
        lean(**change)


@pytest.mark.parametrize("loss", [L.Huber(0.3), L.Absolute()], ids=repr)
def test_the_estimated_error_tells_a_nearly_finished_fit_from_a_poor_one(loss):
    best = jk.solve(GRAM, Y, loss, 1e-3)
    assert best.prediction_error < 1e-5
    for steps in 3, 30, 300:
        cut = jk.solve(GRAM, Y, loss, 1e-3, solver=jk.solvers.APGD(), max_steps=steps, throw=False)
        error = np.abs(cut.fitted - best.fitted).max()
        assert error / 10 < cut.prediction_error < 100 * error + 1e-5
