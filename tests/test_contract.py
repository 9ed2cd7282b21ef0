"""The conventions that hold for every entry point. The cases share few compiled programs."""

import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxkern as jk
from jaxkern._runtime.platforms import traced_for
from tests.entry_points import ENTRIES, MASK, NEW, WEIGHTS, X, Y

LEVEL = 0.05
each_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)


def run(entry, x=X, y=Y, p=LEVEL, weights=WEIGHTS, **keywords):
    return entry(x, y, p, weights=weights, mask=MASK, intercept=True, **keywords)


def value(entry, x=X, *args, **keywords):
    return entry.value(run(entry, x, *args, **keywords), x)


def total(entry, x=X, y=Y):
    return lambda p: jnp.sum(jnp.sin(value(entry, x, y, p, throw=False)))


def test_every_function_that_can_fail_is_an_entry():
    functions = [f for m in (jk, jk.flows) for f in map(vars(m).get, m.__all__) if callable(f)]
    failing = {
        f for f in functions if inspect.isfunction(f) and "throw" in inspect.signature(f).parameters
    }
    failing.remove(jk.marginal_likelihood)  # It gives a number, which has no status.
    assert failing - {entry.function for entry in ENTRIES.values()} == set()


@each_entry
@pytest.mark.contract
def test_plain_calls(entry, tmp_path):
    result, expected = run(entry), value(entry)
    assert np.all(result.converged) and np.all(result.status == jk.Status.CONVERGED)
    assert result.message == "Converged." and expected.dtype == np.float64

    def check(wanted, **changes):
        assert_allclose(value(entry, **changes), wanted, rtol=1e-6, atol=1e-8, err_msg=str(changes))

    check(expected, x=pd.DataFrame(X), y=pd.Series(Y), weights=WEIGHTS.astype(np.uint8))
    check(expected, x=X.tolist(), y=Y.tolist(), weights=WEIGHTS.tolist())
    check(expected, y=np.where(MASK, Y, np.nan))
    if entry.fits:
        check(expected + 3 * entry.shifts, y=Y + 3)
    if entry.function is not jk.leave_one_out:  # It leaves out a row with all its weight.
        # `fit_curves` counts a curve's observations, so there each must keep some weight.
        moved = 0.5 if entry.function in (jk.fit_curves, jk.search_curves) else 1
        check(expected, weights=WEIGHTS + moved * (np.eye(12)[0] - np.eye(12)[4]))

    jk.save(tmp_path / "result.jk", result)
    chex.assert_trees_all_equal(jk.load(tmp_path / "result.jk"), result, strict=True)

    for change, words, status in [
        (dict(y=np.where(MASK, np.inf, Y)), "non-finite", jk.Status.NON_FINITE_INPUT),
        (dict(weights=WEIGHTS - 0.5), "`weights`", jk.Status.INVALID_PARAMETER),
        (dict(weights=0 * WEIGHTS), "`weights`", jk.Status.INVALID_PARAMETER),
        (dict(p=-1.0), "positive|negative|> 0", jk.Status.INVALID_PARAMETER),
    ]:
        if "weights" in change and not entry.fits:
            continue
        with pytest.raises(jk.SolveError, match=words):
            run(entry, **change)
        failed = run(entry, **change, throw=False)
        assert np.all(failed.status == status) and re.search(words, failed.message)
        assert not np.any(np.isfinite(entry.value(failed, X)))
    if entry.fits:
        with pytest.raises(ValueError, match="`weights` must have shape"):
            run(entry, weights=WEIGHTS[1:])
    with pytest.raises(TypeError, match=rf"^{entry.function.__name__}\(\) .* 'wieghts'"):
        run(entry, wieghts=WEIGHTS)

    if callable(result) and entry.function is not jk.conformal_quantiles:
        rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2"), NEW.dtype)
        assert_allclose(jax.export.export(jax.jit(result.__call__))(rows).call(NEW), expected)

    # One lane fails, and the program forbids implicit promotion.
    levels, plain = jnp.array([LEVEL, -1, 2 * LEVEL]), total(entry)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(plain)))(levels)
    assert np.isnan(values[1])
    for k in 0, 2:
        p, h = float(levels[k]), 1e-5
        assert values[k] == pytest.approx(float(plain(p)), rel=1e-6)
        if entry.function is not jk.tune:
            slope = (plain(p + h) - plain(p - h)) / (2 * h)
            assert slopes[k] == pytest.approx(float(slope), rel=1e-3, abs=1e-5)


@each_entry
@pytest.mark.sweeps
@pytest.mark.filterwarnings("error", "ignore:The best")
def test_with_jax_as_it_comes(entry):
    levels = np.array([LEVEL, 2 * LEVEL])
    expected = [float(total(entry)(p)) for p in levels]
    slopes = [float(total(entry)(p + 1e-5) - total(entry)(p - 1e-5)) / 2e-5 for p in levels]
    with jax.enable_x64(False):
        found = value(entry, pd.DataFrame(X), pd.Series(Y))
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total(entry, X.copy()))))(levels)
    assert found.dtype == values.dtype == gradients.dtype == np.float32
    assert_allclose([np.sin(found).sum(), *values], [expected[0], *expected], atol=2e-5)
    if entry.function is not jk.tune:
        assert_allclose(gradients, slopes, rtol=1e-3, atol=1e-4)


@pytest.mark.backends
@each_entry
def test_accelerators_in_float32(entry):
    """Float32 data stay so although JAX has float64."""
    x, y, levels = (np.asarray(a, np.float32) for a in (X, Y, [LEVEL, 2 * LEVEL]))
    both = jax.jit(jax.vmap(jax.value_and_grad(total(entry, x, y)))).trace(levels)
    for platform in ("cuda", "tpu"):
        text = both.lower(lowering_platforms=(platform,)).as_text()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert "callback" not in text and "lapack" not in text
        assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []

    def values():
        return jax.jit(jax.vmap(lambda p: value(entry, x, y, p, throw=False)))(levels)

    on_cpu = values()
    with traced_for("gpu"):
        together = values()
    assert on_cpu.dtype == np.float32 and np.all(np.isfinite(on_cpu))
    assert_allclose(together, on_cpu, atol=2e-3)


@pytest.mark.backends
@each_entry
def test_a_tpus_float64_has_the_range_of_float32(entry):
    with traced_for("tpu"):
        traced = jax.jit(jax.value_and_grad(total(entry))).trace(LEVEL)
        text = traced.lower(lowering_platforms=("tpu",)).as_text()
    sizes = np.abs(np.array(re.findall(r"dense<(\S+[eE][-+]\d+)> : tensor<\S*f64>", text), float))
    limits = np.finfo(np.float32)
    assert sizes.size and set(sizes[(sizes < limits.tiny) | (sizes > limits.max)]) <= {0}


@pytest.mark.backends
@each_entry
def test_meshes(entry):
    """These fail while tracing if at all. `sharded.py` runs some on several devices."""
    mesh, levels = jax.make_mesh((1,), ("a",)), jnp.array([LEVEL])
    grid = jax.vmap(jax.value_and_grad(total(entry)))
    with jax.set_mesh(mesh):
        x, y, levels = (jax.device_put(a, P("a")) for a in (X, Y, levels))
        jax.eval_shape(jax.shard_map(grid, in_specs=P("a"), out_specs=P("a")), levels)
        jax.eval_shape(lambda x, y: jax.grad(total(entry, x, y))(LEVEL), x, y)
        jax.eval_shape(jax.vmap(total(entry)), levels)


def test_debug_nans_passes_a_healthy_solve():
    with jax.debug_nans(True):
        solution = run(ENTRIES["fit"], history=30).solution
    assert solution.history[solution.steps] == solution.gap
