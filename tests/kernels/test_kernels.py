import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import kernels as gp
from sklearn.gaussian_process.kernels import ExpSineSquared
from sklearn.metrics import pairwise

import jaxkern as jk
from tests.reference import central, gaussian

K = jk.kernels
RADIAL = [K.Gaussian, K.Laplace, K.Matern32, K.Matern52, K.Cauchy]


def points(d):
    x = np.random.default_rng(0).normal(size=(6, d))
    return np.vstack([x, x[:1]]), x[:4] + np.array([0, 0, 0.3, 1])[:, None]


@pytest.mark.parametrize("d", [3, 21])
def test_against_scikit_learn(d):
    (x, z), scales = points(d), np.linspace(1, 3, d)
    pairs = [
        (K.Gaussian(scales), gp.RBF(scales)),
        (K.Laplace(scales), gp.Matern(scales, nu=0.5)),
        (K.Matern32(2), gp.Matern(2, nu=1.5)),
        (K.Matern52(2), gp.Matern(2, nu=2.5)),
        (K.Cauchy(2), gp.RationalQuadratic(2**0.5, 1)),
        (
            np.float64(2) * K.Gaussian(2) + K.Linear() * K.Laplace(2),
            2 * gp.RBF(2) + gp.DotProduct(0) * gp.Matern(2, nu=0.5),
        ),
        (K.Polynomial(3, 1, 0.5), lambda x, z: pairwise.polynomial_kernel(x, z, 3, 0.5, 1)),
        (K.FromFunction(lambda a, b, s: jnp.exp(-s * jnp.sum((a - b) ** 2)), 0.125), gp.RBF(2)),
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours(x, z), theirs(x, z), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("kind", RADIAL)
def test_derivatives_at_coincident_points(kind):
    x, _ = points(3)
    fn = jax.jit(lambda s: jnp.sum(kind(s)(x * s**2, x * s**2) ** 2))
    slope = jax.jit(jax.grad(fn))
    assert slope(1.2) == pytest.approx(central(fn, 1.2), rel=1e-8)
    assert jax.jit(jax.grad(slope))(1.2) == pytest.approx(central(slope, 1.2), rel=1e-8)


@pytest.mark.parametrize(
    ("kind", "expected"), [(K.Gaussian, -1), (K.Matern32, -3), (K.Matern52, -5 / 3)]
)
def test_curvature_at_a_training_point(kind, expected):
    assert jax.grad(jax.grad(lambda t: kind(1.0).pair(t, 0.0)))(0.0) == pytest.approx(expected)


def test_integral_kernel():
    x = np.random.default_rng(0).normal(size=(5, 7, 3))
    expected = np.mean([gaussian(x[:, j], x[:2, j], 2) for j in range(7)], 0)
    np.testing.assert_allclose(K.Integral(K.Gaussian(2))(x, x[:2]), expected)


def test_small_integers_do_not_wrap():
    x = np.array([0, 200, 255], np.uint8)
    np.testing.assert_allclose(K.Gaussian(100)(x), gaussian(x * 1.0, x * 1.0, 100))


def test_tensor_kernel_and_refusals():
    x = points(3)[0][:3]
    expected = np.einsum("ad,bd,cd,ed->abce", x, x, x, x) ** 2
    np.testing.assert_allclose(K.PolynomialTensor(2)(x, x, x, x), expected)
    with pytest.raises(ValueError, match="even"):
        K.LinearTensor(3)
    with pytest.raises(ValueError, match="lengthscale"):
        K.Gaussian([1.0, 2.0])(x)
    with pytest.raises(ValueError, match="same shape"):
        K.Gaussian()(x, x[:, :2])


@pytest.mark.parametrize("far", [999_999, 1e30, np.inf, np.nan])
def test_one_far_row_changes_no_other_value(far, float32):
    x = np.random.default_rng(0).normal(size=(200, 17)).astype(np.float32)
    spoilt = np.r_[np.full((1, 17), far, np.float32), x]

    def with_slope(x):
        return jax.jvp(lambda scale: K.Gaussian(scale)(x), (4.0,), (1.0,))

    for ours, expected in zip(with_slope(spoilt), with_slope(x), strict=True):
        np.testing.assert_allclose(ours[1:, 1:], expected, atol=1e-5)


@pytest.mark.parametrize("kernel", [K.Matern32(), K.Matern52(), K.Cauchy()], ids=repr)
def test_a_distance_whose_square_overflows(kernel, float32):
    np.testing.assert_allclose(kernel([0.0, 1e20]), np.eye(2), rtol=0, atol=2e-40)  # Cauchy's.


def test_sums_constants_and_a_period():
    x = np.random.default_rng(0).normal(size=(6, 1))
    ours = 0.5 + sum([K.Periodic(0.7, 1.3), K.Linear()])
    np.testing.assert_allclose(ours(x), ExpSineSquared(1.3, 0.7)(x) + x @ x.T + 0.5)
    with pytest.raises(jk.SolveError, match="`kernel`"):
        jk.fit(K.Linear() + -1.0, x, x, jk.losses.Square(), 1)


def test_values_are_printed(float32):
    assert repr(K.Gaussian([0.1, 2.0])) == "Gaussian(lengthscale=[0.1, 2.0])"
    assert repr(jk.losses.Huber(0.3, 1)) == "Huber(kappa=0.3, p=1.0)"


@pytest.mark.parametrize("name", ["Gaussian", "Laplace", "Matern32", "Matern52", "Periodic"])
def test_a_tpu_is_asked_for_its_accurate_exponential(name, float32):
    kernel = getattr(jk.kernels, name)()
    traced = jax.jit(lambda x: kernel(x, precision="float32")).trace(np.ones((3, 2), np.float32))
    lines = traced.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    calls = [line for line in lines if "stablehlo.exponential" in line]
    assert "HIGHEST" in calls[-1]  # JAX emits a plain one before it, which nothing reads.
