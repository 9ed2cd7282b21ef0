"""The matrix-free and Nyström Grams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.svm import SVR

import jaxkern as jk
from jaxkern.grams._dense import Dense
from jaxkern.grams._pivoted import pivoted_cholesky
from tests.reference import gaussian, problem

K, L = jk.kernels, jk.losses


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [L.Huber(0.3, 1), L.Pinball(0.3)], ids=repr)
def test_matrix_free_is_exact(loss):
    x, gram, y = problem(1100)
    free = jk.fit(K.Gaussian(), x, y, loss, 1e-3, gram="matrix_free", intercept=True)
    a = np.asarray(free.solution.dual)
    h = gram @ a / 1.1
    np.testing.assert_allclose(free(x), h + free.solution.intercept, atol=1e-10)
    r = y - h - free.solution.intercept
    assert loss(r) + loss.conjugate()(a) - a @ r < 1e-8 and abs(a.sum()) < 1e-10


@pytest.mark.sweeps
def test_matrix_free_inputs_of_curves():
    x, gram, y = problem(m=4)
    outputs = gaussian(np.arange(4), np.arange(4))
    free = jk.solve(
        jk.grams.Separable(jk.grams.MatrixFree(K.Gaussian(), x), outputs), y, L.Huber(0.3), 0.01
    )
    dense = jk.solve(jk.grams.Separable(gram, outputs), y, L.Huber(0.3), 0.01)
    np.testing.assert_allclose(free.fitted, dense.fitted, atol=1e-6)


@pytest.mark.parametrize(
    "options", [dict(gram="matrix_free"), dict(gram="nystrom", centres=400)], ids=str
)
@pytest.mark.sweeps
def test_memory_of_a_gradient(options):
    n = 20_000 if options["gram"] == "matrix_free" else 1_000_000

    def error(lengthscale, x, y):
        model = jk.fit(K.Gaussian(lengthscale), x, y, L.Huber(0.3), 0.01, throw=False, **options)
        return jnp.sum(model.solution.fitted**2)

    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (n, 3), (n,))]
    used = jax.jit(jax.grad(error)).lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    assert used < 8 * n * options.get("centres", n) / 4


@pytest.mark.parametrize("cache", [0, 1e9])
def test_nystrom_against_scikit_learn(cache):
    x, _, y = problem(300, 2)
    peer = Nystroem(gamma=0.5, n_components=20, random_state=0).fit(x)
    expected = Ridge(alpha=0.3).fit(peer.transform(x), y).predict(peer.transform(x))
    gram = jk.grams.Nystrom(K.Gaussian(), x, peer.components_, cache)
    np.testing.assert_allclose(
        jk.solve(gram, y, L.Square(), 1e-3, intercept=True).fitted, expected, atol=1e-6
    )


def test_chosen_centres_in_float32(float32):
    x, gram, y = problem(1000)
    model = jk.fit(K.Gaussian(), x, y, L.Square(), 1e-3, gram="nystrom", centres=100)
    assert len(np.unique(model.x, axis=0)) == 100
    np.testing.assert_allclose(model(x), gram @ np.linalg.solve(gram + np.eye(1000), y), atol=0.02)


@pytest.mark.parametrize(("features", "lengthscale"), [(4, 2.0), (1, 0.3)])
def test_a_pivoted_factor_takes_no_more_than_the_gram_has(float32, features, lengthscale):
    x = np.random.default_rng(0).normal(size=(800, features))
    gram = K.Gaussian(lengthscale)(x)
    factor = np.asarray(jax.jit(pivoted_cholesky, static_argnums=1)(Dense(gram), 256)[0], float)
    assert np.linalg.eigvalsh(np.asarray(gram, float) - factor @ factor.T)[0] > -5e-5


@pytest.mark.sweeps
@pytest.mark.parametrize("lam", [1e-3, 1e-5])
def test_many_rows_on_kinks_in_float32(lam):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(1000, 4)))
    y = np.float32(np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2 + 0.3 * rng.normal(size=1000))
    loss, solver = L.EpsilonInsensitive(0.1), jk.solvers.InteriorPoint()
    model = jk.fit(K.Gaussian(2.0), x, y, loss, lam, intercept=True, solver=solver)
    peer = SVR(gamma=1 / 8, C=1e-3 / lam, epsilon=0.1, tol=1e-4).fit(x, y)
    assert abs(model(x + 0.1) - peer.predict(x + 0.1)).max() < 0.01 * y.std()


def test_dependent_centres_in_float32(float32):
    x, _, y = problem(2000, d=3)
    model = jk.fit(K.Gaussian(1.5), x, y, L.Square(), 1e-5, gram="nystrom", centres=x[:100])
    cross = gaussian(x, x[:100], 1.5)
    penalty = cross[:100] + 1e-13 * 120 * np.eye(100)
    expected = cross @ np.linalg.solve(cross.T @ cross + 2000 * 1e-5 * penalty, cross.T @ y)
    np.testing.assert_allclose(model(x), expected, atol=5e-3)


def test_centres_are_chosen_among_the_rows_that_count():
    x, _, y = problem(40)
    seen = np.arange(40) % 2 == 0
    x = x + 50 * ~seen[:, None]
    model = jk.fit(K.Gaussian(), x, y, L.Square(), 0.1, mask=seen, gram="nystrom", centres=10)
    assert len(np.unique(model.x, axis=0)) == 10 and model.x.max() < 10


@pytest.mark.sweeps
def test_centres_cover_the_few_rows_that_count_among_many():
    x = np.linspace(0, 100, 50_000)
    seen, options = x < 0.2, dict(gram="nystrom", centres=30)
    model = jk.fit(K.Gaussian(0.01), x, np.sin(100 * x), L.Square(), 1e-6, mask=seen, **options)
    centres = np.unique(model.x)
    assert len(centres) == 30 and centres.max() < 0.2
    assert np.diff(np.r_[0, centres, 0.2]).max() < 0.02  # Uniform draws leave larger holes.


@pytest.mark.sweeps
@pytest.mark.parametrize(("with_gradient", "vectors"), [(False, 30), (True, 60)])
def test_streamed_nystrom_holds_what_the_manual_says(float32, with_gradient, vectors):
    n, d, r = 20_000_003, 8, 1000

    def error(lengthscale, x, y):
        options = dict(gram="nystrom", centres=r, throw=False)
        return jk.fit(K.Gaussian(lengthscale), x, y, L.Huber(0.3), 1e-5, **options)(x[:9]).sum()

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((), (n, d), (n,))]
    program = jax.jit(jax.grad(error) if with_gradient else error).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * (n * (d + vectors) + 20 * r**2)


@pytest.mark.sweeps
@pytest.mark.parametrize("lam", [1e-3, 1e-6, 1e-9])
def test_streamed_ridge_on_dependent_centres(float32, lam):
    x, _, y = problem(5000, d=3)
    gram = jk.grams.Nystrom(K.Gaussian(1.5), x, x[:250], cache=0)
    solution = jk.solve(gram, y, L.Square(), lam, intercept=True)
    cross = gaussian(x, x[:250], 1.5)
    phi = np.linalg.solve(np.linalg.cholesky(cross[:250] + 1e-13 * 270 * np.eye(250)), cross.T).T
    expected = Ridge(5000 * lam).fit(phi, y).predict(phi)
    np.testing.assert_allclose(solution.fitted, expected, rtol=0, atol=1e-5)


def nystrom_ridge(x, y, new, centres, lengthscale, lam):
    r = len(centres)
    lower = np.linalg.cholesky(
        gaussian(centres, centres, lengthscale) + 1e-13 * (r + 20) * np.eye(r)
    )
    phi, at = (np.linalg.solve(lower, gaussian(centres, a, lengthscale)).T for a in (x, new))
    return Ridge(len(x) * lam).fit(phi, y).predict(at)


@pytest.mark.sweeps
@pytest.mark.parametrize(
    ("loss", "lam"),
    [(L.Square(), 1e-9), (L.Huber(100.0), 1e-8)],
    ids=str,
)
def test_many_rows_and_a_small_lam_in_float32(float32, loss, lam):
    """No residual reaches Huber's threshold, so it is ridge regression, but solved in the dual."""
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(20_000, 10)), rng.normal(size=(50, 10))
    y = np.sin(2 * x[:, 0]) + 0.3 * rng.normal(size=len(x))

    def exact(scale):
        return nystrom_ridge(x, y, new, x[:300], scale, lam)

    slopes = (exact(3.0001) - exact(2.9999)) / 2e-4

    def ours(scale):
        options = dict(gram="nystrom", centres=x[:300], intercept=True, throw=False)
        model = jk.fit(K.Gaussian(scale), x, y, loss, lam, **options)
        return model(new) @ slopes, model

    slope, model = jax.grad(ours, has_aux=True)(3.0)
    assert model.converged
    np.testing.assert_allclose(model(new), exact(3.0), atol=1e-4 * y.std())
    assert slope == pytest.approx(slopes @ slopes, rel=1e-3)


def test_a_loose_tol_takes_fewer_products():
    products = []

    class Counted(jk.grams.MatrixFree):
        def matmul(self, v):
            jax.debug.callback(lambda: products.append(1))
            return super().matmul(v)

    x, _, y = problem(300)
    counts = []
    for tol in 1e-2, 1e-8:
        products.clear()
        solver = jk.solvers.Newton(rank=16)
        found = jk.solve(Counted(K.Laplace(), x), y, L.Square(), 1e-4, tol=tol, solver=solver)
        jax.effects_barrier()
        counts.append(len(products))
        assert found.gap <= tol * found.objective and found.steps <= 2
    assert counts[0] < 0.7 * counts[1]
