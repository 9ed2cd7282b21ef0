import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from jaxkern import SolveError, Status, robust
from jaxkern._numerics.averages import median
from tests.robust import reference
from tests.robust.test_functions import PSIS, RISES

NORMAL, DIRECTION = np.random.default_rng(0).normal(0, 3, (2, 40))
SKEWED = np.exp(NORMAL)


@pytest.mark.parametrize("name", PSIS)
def test_location_matches_brent(name):
    make, psi = PSIS[name]
    for values in NORMAL, SKEWED:
        for s in values.std(), 0.3:
            expected = reference.location(values, s, lambda u: psi(np.clip(u, -700, 700)))
            tolerance = 1e-7 if name == "al" else 1e-12  # Its ψ is not flat at 700.
            assert_allclose(robust.location(values, s, rho=make()), expected, rtol=tolerance)


@pytest.mark.parametrize("name", RISES)
def test_scale_matches_brent(name):
    make, rise = RISES[name]
    beta = float(jax.jit(lambda chi: chi.beta)(make()))
    for values in NORMAL, SKEWED:
        d = values - values.mean()
        expected = optimize.brentq(lambda s, d=d: rise(d / s).mean() - beta, 1e-6, 1e6, xtol=1e-14)
        assert_allclose(robust.scale(values, chi=make()), expected, rtol=1e-11)


def test_fixed_point_updates_are_the_papers():
    options = {"method": "fixed_point", "throw": False, "full_output": True}
    theta, s, chi = 1.0, 2.0, robust.Geman(beta=0.3)
    for _ in range(3):
        theta += 2 * reference.gudermannian((SKEWED - theta) / 2).mean()
        u = (SKEWED - np.median(SKEWED)) / s
        s *= np.sqrt(1 + (u**2 / (1 + u**2) - 0.3).mean() / 0.3)

    def run(steps):
        return (
            robust.location(SKEWED, 2, init=1, max_steps=steps, **options),
            robust.scale(SKEWED, chi=chi, pivot="median", init=2, max_steps=steps, **options),
        )

    assert_allclose([result.value for result in run(3)], [theta, s], rtol=1e-13)
    assert all(result.status == Status.STEP_LIMIT for result in run(3))
    newton = (
        robust.location(SKEWED, 2, full_output=True),
        robust.scale(SKEWED, chi=chi, pivot=np.median(SKEWED), full_output=True),
    )
    for slow, fast in zip(run(1000), newton, strict=True):
        assert slow.converged and 3 * fast.steps < slow.steps
        assert_allclose(slow.value, fast.value, rtol=1e-11)


def test_step_limit_is_exact_and_far_starts_converge():
    full = robust.location(SKEWED, 0.5, init=1e12, max_steps=200, full_output=True)
    assert_allclose(full.value, reference.location(SKEWED, 0.5), rtol=1e-12)
    assert robust.location(SKEWED, 0.5, init=1e12, max_steps=full.steps) == full.value
    assert np.isnan(robust.location(SKEWED, 0.5, init=1e12, max_steps=full.steps - 1, throw=False))
    with pytest.raises(SolveError, match="step limit"):
        robust.location(SKEWED, 0.5, init=1e12, max_steps=full.steps - 1)
    for init in 1e-30, 1e30:
        far = robust.scale(SKEWED, chi=robust.Tukey(), init=init)
        assert_allclose(far, robust.scale(SKEWED, chi=robust.Tukey()), rtol=1e-11)


@pytest.mark.parametrize("n", [7, 200])
@given(seed=st.integers(0, 2**31), digits=st.sampled_from([0, 1, 12]), share=st.floats(0, 1))
def test_median_matches_numpy_with_ties_and_masks(n, seed, digits, share):
    rng = np.random.default_rng(seed)
    values, keep = rng.standard_cauchy(n).round(digits), rng.random(n) < share
    keep[1] = True
    ours = jax.jit(median)(np.where(keep, values, np.nan), 1.0 * keep)
    assert_allclose(ours, np.median(values[keep]), rtol=1e-14, atol=1e-15)


@given(seed=st.integers(0, 2**31), unit=st.sampled_from([1e-16, 1.0, 1e16]), shift=st.floats(-9, 9))
def test_objective_matches_reference_in_any_units(seed, unit, shift):
    losses = np.random.default_rng(seed).lognormal(0, 2, 40)
    for name, pivot in ("mean", np.mean), ("median", np.median):
        ours = robust.objective(unit * (losses + shift), pivot=name)
        assert_allclose(ours / unit - shift, reference.assess(losses, pivot)[0], rtol=1e-10)


@pytest.mark.parametrize(
    "fn",
    [
        lambda t: robust.objective(SKEWED + t * DIRECTION),
        lambda t: robust.location(NORMAL + t * DIRECTION, 1 + t, rho=robust.ModifiedHuber(1 + t)),
        lambda t: robust.scale(NORMAL + t * DIRECTION, chi=robust.Tukey(2 + t), pivot="median"),
    ],
    ids=["objective", "location", "scale"],
)
def test_two_derivatives_match_finite_differences(fn):
    orders = jax.jit(lambda t: jax.jvp(jax.value_and_grad(fn), (t,), (1.0,)))
    (_, reverse), (forward, second) = orders(0.0)
    expected = reference.slope(lambda t: orders(t)[0])
    assert_allclose([reverse, second], expected, rtol=1e-6, atol=1e-8)
    assert_allclose(forward, reverse, rtol=1e-12)


def test_degenerate_bad_and_masked_lanes_in_float32(float32):
    ties, gap = np.where(np.arange(40) < 30, 2.0, SKEWED), SKEWED.copy()
    gap[3] = np.nan
    rows = [SKEWED, 1e-30 * SKEWED, 1e30 * SKEWED, np.zeros(40), np.full(40, 0.1), ties, gap, gap]
    mask = np.ones((8, 40), bool)
    mask[6, 3] = False

    def fn(losses, mask):
        return robust.objective(losses, pivot="median", mask=mask, hold_scale=True, throw=False)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(fn)))(np.array(rows), mask)
    whole, part = (reference.assess(v, np.median)[0] for v in (SKEWED, np.delete(SKEWED, 3)))
    assert values.dtype == jnp.float32
    assert_allclose(values, [whole, 1e-30 * whole, 1e30 * whole, 0, 0.1, 2, part, np.nan], 1e-5)
    assert_allclose(gradients.sum(1), [1] * 7 + [0], atol=1e-5)
    assert_allclose(gradients[1:3], [gradients[0]] * 2, atol=1e-6)
    assert gradients.min() >= 0 and gradients[6, 3] == 0


def test_constant_values_have_no_scale():
    for values in np.zeros(40), np.full(40, 0.1):
        assert robust.scale(values) == robust.scale(values, chi=robust.Geman()) == 0
        assert robust.objective(values) == robust.location(values) == values[0]
    assert robust.location([3]) == 3


def test_host_inputs():
    counts = (np.arange(40) ** 2 % 251).astype(np.uint8)
    expected = np.median(np.abs(counts - counts.mean()))
    for values in counts, counts.tolist(), pd.Series(counts), counts[:, None]:
        assert_allclose(robust.scale(values), expected)


def test_errors_name_the_cause():
    for error, match, call in [
        (SolveError, "non-finite", lambda: robust.objective(np.append(SKEWED[1:], np.inf))),
        (SolveError, "`scale`", lambda: robust.location(SKEWED, 0)),
        (SolveError, "c > 0", lambda: robust.location(SKEWED, 1, rho=robust.Huber(-1))),
        (SolveError, "`beta`", lambda: robust.scale(SKEWED, chi=robust.Geman(beta=1), pivot=0)),
        (SolveError, "`mask`", lambda: robust.scale(SKEWED, mask=SKEWED < 0)),
        (ValueError, "vmap", lambda: robust.location(np.ones((3, 3)))),
        (ValueError, "at least one", lambda: robust.objective([])),
        (ValueError, "`pivot`", lambda: robust.scale(SKEWED, pivot="mode")),
        (ValueError, "`method`", lambda: robust.location(SKEWED, method="brent")),
        (ValueError, "continuous", lambda: robust.scale(SKEWED, method="fixed_point")),
        (TypeError, "`rho`", lambda: robust.objective(SKEWED, rho="gud")),
    ]:
        with pytest.raises(error, match=match):
            call()


def test_optax_training_ignores_errant_rows():
    x = np.linspace(-1, 1, 40)
    y = np.where(np.arange(40) >= 36, 50, 2 * x + NORMAL / 30)
    optimiser = optax.adam(0.05)

    def step(carry, _):
        w, state = carry
        gradient = jax.grad(lambda w: robust.objective((y - w * x) ** 2, pivot="median"))(w)
        update, state = optimiser.update(gradient, state)
        return (w + update, state), None

    (w, _), _ = jax.lax.scan(step, (jnp.zeros(()), optimiser.init(jnp.zeros(()))), length=300)
    assert abs(w - 2) < 0.2 < abs(x @ y / (x @ x) - 2)


def test_a_location_between_two_far_groups_is_the_median():
    values = np.array([0.0, 1, 2, 3, 10, 11, 12, 13])
    value, gradient = jax.value_and_grad(lambda v: robust.location(v, 0.01, init=4.0))(values)
    assert value == 6.5
    assert_allclose(gradient, [0, 0, 0, 0.5, 0.5, 0, 0, 0])


def test_only_a_flat_psi_gives_the_median(float32):
    values = np.array([0.0, 1, 2, 3, 10, 30, 50, 90])
    for scale in 0.1, 0.2, 0.5, 1.0, 2.0:
        assert robust.location(values, scale, rho=robust.Huber()) == 6.5
    psi = PSIS["al"][1]
    root = optimize.brentq(lambda theta: psi((values - theta) / 0.015).sum(), 3, 10)
    assert robust.location(values, 0.015, rho=robust.Algebraic()) == pytest.approx(root, rel=0.02)


def test_the_median_distance_has_no_use_for_a_search():
    with pytest.raises(ValueError, match="`tol` has no effect"):
        robust.scale(NORMAL, tol=0.1)


def test_the_extremes_give_the_mean_the_median_and_the_standard_deviation():
    values = np.array([1.0, 2, 4, 8, 100, 3])
    assert robust.location(values, rho=robust.Square()) == pytest.approx(values.mean())
    assert robust.location(values, rho=robust.Absolute()) == np.median(values)
    assert robust.scale(values, chi=robust.Quadratic()) == pytest.approx(values.std())
