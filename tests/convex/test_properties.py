"""What holds for every convex function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkern as jk

C, L = jk.convex, jk.losses
ONE_HOT = np.eye(4)[1]
MEASURE = np.array([0.1, 0.2, 0.3, 0.4])
MATRIX = np.eye(4) + 0.3 * np.random.default_rng(0).normal(size=(4, 4))

FUNCTIONS = {
    "square": C.SquaredNorm(),
    "power": C.Power(1.3),
    **{f"norm {p}": C.Norm(p, 0.7) for p in (1, 1.4, 2, 5, np.inf)},
    "ball": C.Ball(2, 1.5),
    "support": C.support(C.Box(-0.5, [1.0, 2, 3, 4])),
    "relu": C.Relu(),
    "piecewise": C.PiecewiseLinear([-1, -0.2, 0.5, 2], [-0.5, 0.1, 0.3]),
    "simplex": C.Simplex(),
    "max": C.Max(),
    "entropy": C.NegativeEntropy(),
    "simplex entropy": C.SimplexEntropy(),
    "log-sum-exp": C.LogSumExp(),
    "binary entropy": C.BinaryEntropy(),
    "softplus": C.Softplus(),
    "scale": C.Scale(C.Relu(), 2.0, -0.5),
    "translate": C.Translate(C.Norm(2), MEASURE, 0.3),
    "affine": C.AddAffine(C.Simplex(), MEASURE, 0.3),
    "compose": C.Compose(C.Norm(1), MATRIX),
    "separable": C.SeparableSum([C.Norm(2), C.Softplus()], [3, 1]),
    "envelope": C.MoreauEnvelope(C.Max(), 0.5),
    "add square": C.AddSquare(C.Relu(), 0.5),
    "infimal convolution": C.InfConv(C.Norm(1), C.Scale(C.SquaredNorm(), 2.0)),
    "Square": L.Square(),
    "Huber": L.Huber(0.5),
    "SquaredEpsilonInsensitive": L.SquaredEpsilonInsensitive(0.5, 1),
    "EpsilonInsensitive": L.EpsilonInsensitive(0.5),
    "Absolute": L.Absolute(),
    "Pinball": L.Pinball(0.2),
    "Hinge": L.Hinge(),
    "Logistic": L.Logistic(),
    "Perceptron": L.Perceptron().given(ONE_HOT),
    "MulticlassHinge": L.MulticlassHinge().given(ONE_HOT),
    "Softmax": L.Softmax().given(ONE_HOT),
    "Sparsemax": L.Sparsemax().given(ONE_HOT),
    "Lp": jk.regularizers.Lp(1.5),
    "ElasticNet": jk.regularizers.ElasticNet(0.4),
}
ON_CURVES = {
    "curve norm": C.Norm(np.inf, 0.3),
    "curve ball": C.Ball(3, 0.8),
    "curve Huber": L.Huber(0.5, 1),
    "curve max": C.Max(),
    "curve pinball": L.Pinball(0.3),
}

vectors = st.lists(st.floats(-5, 5, width=16), min_size=4, max_size=4).map(np.array)


@functools.cache
def facts(name):
    f = FUNCTIONS[name] if name in FUNCTIONS else ON_CURVES[name].under(jnp.asarray(MEASURE))

    @jax.jit
    def compute(x, step):
        u, v = f.prox(x, step), f.conjugate().prox(x / step, 1 / step)
        return u, v, f(u), f.conjugate()(v), f.conjugate().conjugate()(u)

    return f, lambda x, step: jax.device_get(compute(x, step))


@pytest.mark.parametrize("name", [*FUNCTIONS, *ON_CURVES])
@given(x=vectors, z=vectors, step=st.floats(0.05, 20))
def test_duality(name, x, z, step):
    f, compute = facts(name)
    measure = MEASURE if name in ON_CURVES else np.ones(4)
    (u, v, value, dual_value, biconjugate), (u2, v2, value2, *_) = (
        compute(x, step),
        compute(z, step),
    )
    np.testing.assert_allclose(u + step * v, x, atol=1e-10)  # Moreau's decomposition.
    np.testing.assert_allclose(value + dual_value, measure @ (u * v), atol=1e-9)
    assert value2 + dual_value >= measure @ (u2 * v) - 1e-9  # Fenchel-Young.
    np.testing.assert_allclose(biconjugate, value, atol=1e-9)
    distance, pairing = measure @ (u - u2) ** 2, measure @ ((u - u2) * (v - v2))
    assert distance <= measure @ ((u - u2) * (x - z)) + 1e-9  # Firm non-expansiveness.
    if f.strong_convexity is not None:
        assert pairing >= f.strong_convexity * distance - 1e-9
    if f.smoothness is not None:
        assert pairing <= f.smoothness * distance + 1e-9
