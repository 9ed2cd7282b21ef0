"""The primitive by itself, on a function that float32 gets entirely wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._runtime.float64 import in_float64, is_transformed

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]
MATRIX = np.array([[1, 1], [1, 1 + 1e-9]])
AT = np.float32(0.7)


def fitted(a):
    """Float64 coefficients near 1e9, whose product with the matrix is (sin a, a³)."""

    def solve():
        wide = jnp.asarray(a).astype(float)
        return np.linalg.inv(MATRIX) @ jnp.stack([jnp.sin(wide), wide**3])

    return in_float64(solve)


def predicted(coef):
    return in_float64(lambda: jnp.sum(MATRIX @ coef).astype(np.float32))


def f(a):
    return predicted(fitted(a))


def scanned(a):
    def step(last, _):
        return fitted(a), predicted(last)

    return jax.lax.scan(step, fitted(0 * a), None, 2)[1][1]


def exported(fn):
    return lambda a: jax.export.export(jax.jit(fn))(a).call(a)


def in_shards(fn):
    def spread(a):
        with jax.set_mesh(jax.make_mesh((1,), ("a",))):
            each = jax.shard_map(jax.vmap(fn), in_specs=P("a"), out_specs=P("a"))
            return np.asarray(jax.jit(each)(jax.device_put(np.array([a, a]), P("a"))))[0]

    return spread


def pair(a):
    return jnp.stack([a, 2 * a])


EXACT = np.sin(0.7) + 0.7**3, np.cos(0.7) + 3 * 0.7**2, 6 * 0.7 - np.sin(0.7)
MODES = {
    "plain": (0, f),
    "jit": (0, jax.jit(f)),
    "export": (0, exported(f)),
    "through jit": (0, lambda a: jax.jit(predicted)(jax.jit(fitted)(a))),
    "through vmap": (0, lambda a: jax.vmap(predicted)(jax.vmap(fitted)(pair(a)))[0]),
    "grad": (1, jax.grad(f)),
    "jit of grad": (1, jax.jit(jax.grad(f))),
    "grad of jit": (1, jax.grad(jax.jit(f))),
    "export of grad": (1, exported(jax.grad(f))),
    "jacfwd": (1, jax.jacfwd(f)),
    "vmap of grad": (1, lambda a: jax.vmap(jax.grad(f))(pair(a))[0]),
    "grad of vmap": (1, lambda a: jax.grad(lambda b: jax.vmap(f)(b).sum())(pair(a))[0]),
    "scan": (1, jax.grad(scanned)),
    "cond": (1, jax.grad(lambda a: predicted(jax.lax.cond(a > 0, fitted, fitted, a)))),
    "checkpoint": (1, jax.grad(jax.checkpoint(f))),
    "shard_map": (1, in_shards(jax.grad(f))),
    "hessian": (2, jax.hessian(f)),
    "reverse twice": (2, jax.jit(jax.grad(jax.grad(f)))),
    "reverse twice through a scan": (2, jax.grad(jax.grad(scanned))),
    "reverse over forward": (2, jax.grad(jax.jacfwd(f))),
}


@pytest.mark.parametrize(("order", "fn"), MODES.values(), ids=MODES)
def test_every_transformation_keeps_the_digits(order, fn):
    with jax.enable_checks(True), jax.numpy_dtype_promotion("strict"):
        found = fn(AT)
    assert found.dtype == np.float32 and not jax.enable_x64.value
    assert_allclose(found, EXACT[order], rtol=2e-6)


def both(a, b):
    return in_float64(lambda: (jnp.sin(a.astype(float)), jnp.tanh(b.astype(float)), b))


def test_unused_results_leave_nothing_in_the_program():
    def first(a):
        return both(a, 2 * a)[0].astype(np.float32)

    for fn in first, jax.vmap(jax.grad(first)):
        text = jax.jit(fn).lower(pair(AT)).as_text()
        assert "sine" in text and "tanh" not in text


def test_what_does_not_vary_is_neither_batched_nor_differentiated():
    shared = jax.vmap(both, (0, None), (0, None, None))(pair(AT), jnp.float32(1))[1]
    assert shared.shape == () and float(shared) == np.tanh(1.0)

    def later(a):  # A callback has no derivative, so a tangent of zeros would raise.
        constant = both(a, jnp.float32(1))[1].astype(np.float32)
        return a * jax.pure_callback(lambda x: x, constant, constant)

    assert_allclose(jax.grad(later)(AT), np.tanh(1), rtol=1e-6)


def test_a_scan_keeps_no_copies_of_a_constant_operand():
    def total(a, matrix):
        def step(v, _):
            return in_float64(lambda: jnp.sin(matrix @ v)), None

        return jax.lax.scan(step, a, None, 11)[0].sum()

    text = jax.jit(jax.grad(total)).lower(jnp.ones(7), jnp.eye(7)).as_text()
    assert "11x7xf32" in text and "11x7x7" not in text


@pytest.mark.usefixtures("cpu")
def test_symbolic_shapes_and_effects(capsys):
    def mean(x):
        def wide():
            jax.debug.print("seen")
            return jnp.mean(x.astype(float) + 1e10) - 1e10

        return in_float64(wide).astype(np.float32)

    jax.block_until_ready(jax.jit(lambda x: [mean(x), x][1])(jnp.ones(2)))
    jax.effects_barrier()
    assert capsys.readouterr().out == "seen\n"

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows,"), np.float32)
    for platforms in ["cpu"], ["cuda", "cpu"]:
        each = jax.jit(lambda a: jax.vmap(f)(jnp.abs(a)) + in_float64(lambda: 0 * jnp.abs(a)))
        call = jax.export.export(each, platforms=platforms)(rows).call
        assert_allclose(call(np.full(3, AT)), EXACT[0], rtol=2e-6)


def test_a_transformation_is_seen_without_a_traced_argument():
    seen = []
    for transform in lambda fn: fn, jax.jit, jax.grad:
        transform(lambda a: seen.append(is_transformed()) or a)(AT)
    assert seen == [False, True, True]


@pytest.mark.contract
def test_a_checkpoint_inside_a_call_is_compiled(float32):
    """Newer JAX treats that primitive apart. A matrix-free product of this size holds one."""
    x = np.linspace(0, 1, 800)

    def value(scale, gram):
        kernel = jk.kernels.Gaussian(scale)
        return jk.fit(kernel, x, x**2, jk.losses.Square(), 0.1, gram=gram)([0.5])[0]

    slope = jax.jit(jax.grad(value), static_argnums=1)
    np.testing.assert_allclose(slope(0.3, "matrix_free"), slope(0.3, "dense"), rtol=1e-4)
