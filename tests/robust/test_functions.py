import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from jaxkern import robust

C = 1.2107
PSIS = {
    "al": (robust.Algebraic, lambda u: u / np.sqrt(1 + u**2 / 2)),
    "gud": (robust.Gudermannian, lambda u: np.arctan(np.sinh(u))),
    "hmd": (robust.ModifiedHuber, lambda u: C * np.sin(np.clip(u / C, -np.pi / 2, np.pi / 2))),
    "hub": (robust.Huber, lambda u: np.clip(u, -1.345, 1.345)),
    "lch": (robust.LogCosh, np.tanh),
}


def tukey(u, c=1.547):
    u = np.minimum(np.abs(u), c)
    return u**6 / (6 * c**4) - u**4 / (2 * c**2) + u**2 / 2


RISES = {
    "ga": (lambda: robust.Geman(1), lambda u: np.abs(u) / (1 + np.abs(u))),
    "gq": (robust.Geman, lambda u: u**2 / (1 + u**2)),
    "lq": (robust.LogPsi, lambda u: np.log1p(np.tanh(u) ** 2)),
    "pq": (robust.SquaredPsi, lambda u: np.tanh(u) ** 2),
    "proposal 2": (lambda: robust.SquaredPsi(robust.Huber()), lambda u: np.minimum(u**2, 1.345**2)),
    "tuk": (robust.Tukey, tukey),
}
POINTS = np.array([-30, -2.5, -1, -1e-9, 0, 1e-5, 1e-3, 0.3, 0.45, 0.9, 1.5, 1.99, 2.01, 7])


@jax.jit
def table(rho, u):
    slope = jax.vmap(jax.grad(rho))
    second = jax.vmap(jax.grad(jax.grad(rho)))
    weight_slope = jax.vmap(jax.grad(rho.weight))
    return rho(u), rho.psi(u), slope(u), rho.curvature(u), second(u), rho.weight(u), weight_slope(u)


@pytest.mark.parametrize("name", PSIS)
def test_rho_is_the_integral_of_the_papers_psi(name):
    make, psi = PSIS[name]
    value, ours, slope, curvature, second, weight, _ = table(make(), POINTS)
    corners = np.array([1.345, C * np.pi / 2])
    area = [integrate.quad(psi, 0, u, points=corners[corners < u])[0] for u in np.abs(POINTS)]
    assert_allclose(value, area, rtol=1e-11)
    assert_allclose(ours, psi(POINTS), rtol=1e-14)
    assert_allclose(slope, psi(POINTS), rtol=1e-13)
    assert_allclose(curvature, (psi(POINTS + 1e-6) - psi(POINTS - 1e-6)) / 2e-6, atol=1e-9)
    assert_allclose(second, curvature, atol=1e-13)
    away = np.where(POINTS == 0, 1e-100, POINTS)
    assert_allclose(weight, psi(away) / away, rtol=1e-14)
    knee = float(make().knee)
    assert psi(knee - 1e-3) - psi(knee - 2e-3) > 0.75e-3 > psi(knee + 2e-3) - psi(knee + 1e-3)


@pytest.mark.parametrize("name", PSIS)
def test_rho_is_stable_for_huge_arguments(name, float32):
    make, psi = PSIS[name]
    u = np.array([-1e38, -1e20, 1e10, 1e38], np.float32)
    columns = table(make(), u)
    assert all(c.dtype == jnp.float32 and np.isfinite(c).all() for c in columns)
    assert_allclose(columns[0], psi(500.0) * np.abs(u.astype(float)), rtol=1e-5)
    assert_allclose(columns[1], psi(500.0) * np.sign(u), rtol=1e-5)


@pytest.mark.parametrize("name", RISES)
def test_chi_has_mean_zero_under_a_normal(name):
    make, rise = RISES[name]
    beta = (
        2 * integrate.quad(lambda z: rise(z) * stats.norm.pdf(z), 0, 12, points=[1.345, 1.547])[0]
    )
    values = jax.jit(lambda chi, u: chi(u))(make(), np.append(POINTS, 1e300))
    assert_allclose(values, rise(np.append(POINTS, 1e20)) - beta, atol=1e-12)


def test_sign_and_a_given_beta():
    assert_allclose(robust.Sign()([-3, -1, 0, 0.5, 2]), [1, 0, -1, -1, 1])
    assert_allclose(robust.Geman(beta=0.25)(0), -0.25)
    with pytest.raises(ValueError, match="`p`"):
        robust.Geman(3)
