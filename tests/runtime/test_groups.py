import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._runtime.groups import map_in_groups
from jaxkern._runtime.platforms import traced_for

MATRIX = np.random.default_rng(0).normal(size=(40, 40))
SHIFTS = np.linspace(20, 30, 7)


def solved(shift):
    return jnp.linalg.solve(MATRIX + shift * np.eye(40), np.ones(40))


def temporaries(fn, *arguments):
    return jax.jit(fn).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize("matrices", [1, 70, 100, 10_000])
def test_groups_of_any_size_give_each_lanes_value_and_derivative(matrices):
    def total(shifts):
        return jnp.sum(jnp.sin(map_in_groups(solved, shifts)) * SHIFTS[:, None])

    with traced_for("gpu", matrices * MATRIX.nbytes):
        found, slopes = map_in_groups(solved, SHIFTS), jax.grad(total)(SHIFTS)
    assert_allclose(found, [solved(shift) for shift in SHIFTS], rtol=1e-12)
    expected = [s * jax.grad(lambda t: jnp.sum(jnp.sin(solved(t))))(s) for s in SHIFTS]
    assert_allclose(slopes, expected, rtol=1e-10)


def test_lanes_that_hold_only_vectors_go_together():
    with traced_for("gpu", 10 * MATRIX.nbytes):
        program = jax.make_jaxpr(lambda v: map_in_groups(lambda a: MATRIX @ a, v))(MATRIX[:7])
    assert "scan" not in str(program)


def grid(n, loss, **options):
    def objective(gram, y, lam):
        return jk.solve(gram, y, loss, lam, intercept=True, throw=False, **options).objective

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(n, n), (n,), (30,)])
    return jax.vmap(objective, (None, None, 0)), *shapes


@pytest.mark.backends
def test_lanes_share_one_gram_in_lockstep():
    loss, few_grams = jk.losses.Huber(0.5), 10 * 8 * 16_000**2
    with traced_for("gpu", 1e15):
        assert temporaries(*grid(16_000, loss, solver=jk.solvers.Newton(rank=1000))) < few_grams
    with traced_for("gpu", 80e9):
        assert temporaries(*grid(16_000, loss)) < few_grams


@pytest.mark.backends
def test_lanes_with_a_factor_each_go_in_groups_that_fit():
    memory = 60 * 8 * 600**2
    with traced_for("gpu", 1e15):
        assert temporaries(*grid(600, jk.losses.Huber(0.5))) > memory
    with traced_for("gpu", memory):
        assert temporaries(*grid(600, jk.losses.Huber(0.5))) < memory / 2
