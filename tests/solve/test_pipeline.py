"""The contract of `solve`: inputs, failures, warm starts and certificates."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkern as jk
from tests.reference import gaussian, labels, problem

L, S = jk.losses, jk.solvers
X, GRAM, Y = problem()
HUBER, TUBE = L.Huber(0.3), L.EpsilonInsensitive(0.1)
ONES = np.ones(len(Y))


def solve(gram=GRAM, y=Y, loss=HUBER, lam=0.01, weights=ONES, **options):
    """With the same arguments throughout, so that tests share their compiled programs."""
    return jk.solve(gram, y, loss, lam, weights=weights, intercept=True, **options)


@given(
    seed=st.integers(0, 999),
    lam=st.floats(1e-5, 10),
    kappa=st.floats(0.01, 3),
    steps=st.integers(0, 9),
)
def test_the_gap_is_primal_minus_dual(seed, lam, kappa, steps):
    _, gram, y = problem(seed=seed)
    solution = solve(gram, y, L.Huber(kappa), lam, max_steps=steps, throw=False)
    a, n = np.asarray(solution.dual), len(y)
    h = gram @ a / (lam * n)
    r = np.abs(y - h - solution.intercept)
    primal = np.mean(np.where(r < kappa, r**2 / 2, kappa * r - kappa**2 / 2)) + a @ h / (2 * n)
    dual = np.mean(a * y - a**2 / 2) - a @ h / (2 * n)
    assert np.abs(a).max() <= kappa and abs(a.sum()) < 1e-12
    assert solution.objective == pytest.approx(primal, rel=1e-9)
    assert solution.gap == pytest.approx(primal - dual, abs=1e-9 * primal)


@pytest.mark.parametrize("loss", [HUBER, TUBE], ids=repr)
def test_weights_repeat_and_drop_rows(loss):
    weights = ONES.copy()
    weights[[1, 2]] = 2, 0
    rows = [0, 1, 1, *range(3, len(Y))]
    copied = solve(GRAM[np.ix_(rows, rows)], Y[rows], loss)
    np.testing.assert_allclose(
        solve(loss=loss, weights=weights).fitted, copied.predict(GRAM[:, rows]), atol=1e-7
    )


@pytest.mark.parametrize("make", [L.Huber, L.SquaredEpsilonInsensitive, L.EpsilonInsensitive])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_units(make, unit, dtype):
    lam = 0.01 / unit if make is L.EpsilonInsensitive else 0.01
    scaled = solve(GRAM.astype(dtype), (unit * Y).astype(dtype), make(0.3 * unit), lam)
    assert scaled.fitted.dtype == dtype
    np.testing.assert_allclose(
        scaled.fitted / unit,
        solve(loss=make(0.3)).fitted,
        atol=1e-6 if dtype == np.float64 else 2e-3,
    )


@pytest.mark.parametrize("loss", [HUBER, TUBE], ids=repr)
def test_trivial_problems_converge_at_once(loss):
    for level in (0, 0.7):
        solution = solve(y=level * ONES, loss=loss)
        assert solution.steps == 0 and solution.gap < 1e-15
        np.testing.assert_array_equal(solution.fitted, level)
    assert jk.solve([[2]], [3], loss, 1, intercept=True).steps == 0


@pytest.mark.parametrize("loss", [HUBER, TUBE], ids=repr)
def test_enormous_outliers_in_float32(loss):
    mild, wild = Y.copy(), Y.copy()
    mild[:2], wild[:2] = (100, -100), (1e12, -1e9)
    given = GRAM.astype(np.float32), wild.astype(np.float32), loss
    np.testing.assert_allclose(solve(*given).fitted, solve(y=mild, loss=loss).fitted, atol=2e-3)
    # The gap's own rounding error grows as 1 / lam, and at 0.01 it is near this bound.
    assert solve(*given, 0.1).gap < 1e-4  # Although the objective is about 1e10.


def test_the_last_digits_do_not_fail_a_step_limit():
    full = solve(solver=S.APGD(), tol=1e-10, max_steps=10_000)
    cut = solve(solver=S.APGD(), max_steps=int(full.steps))
    assert cut.steps == full.steps and cut.gap < 1e-9 * cut.objective
    strict = solve(solver=S.APGD(), tol=1e-14, max_steps=int(full.steps), throw=False)
    assert strict.status == jk.Status.STEP_LIMIT


@pytest.mark.parametrize(
    ("level", "lam", "is_solved"), [(10, 1e-1, True), (1e3, 1e-4, False), (1e4, 1e-5, False)]
)
def test_targets_far_from_zero_on_a_float32_gram(level, lam, is_solved):
    """Without an intercept they are not centred, and their spread must not be overestimated."""
    x, _, y = problem(80)
    gram, y = gaussian(x, x, 2.0), np.float32(y + level)
    exact = gram @ np.linalg.solve(gram + 80 * lam * np.eye(80), y)
    np.testing.assert_allclose(jk.solve(gram, y, L.Square(), lam).fitted, exact, rtol=1e-9)
    found = jk.solve(np.float32(gram), y, L.Square(), lam, throw=False)
    assert found.converged == is_solved
    assert not is_solved or abs(found.fitted - exact).max() < 1e-3 * y.std()


@pytest.mark.sweeps
def test_one_row_and_a_zero_row():
    assert jk.solve([[2]], [3], L.Square(), 1).fitted == pytest.approx(2)
    x = X.copy()
    x[0] = 0
    for solver in (None, S.BlockCoordinate()):
        solution = jk.solve(jk.grams.Features(x), Y, HUBER, 0.1, solver=solver)
        assert solution.fitted[0] == 0 and solution.dual[0] == pytest.approx(0.3)
    np.testing.assert_allclose(solve(0 * GRAM).fitted, solve(lam=1e12).fitted, atol=1e-6)


def test_kinds_of_input():
    x, y = np.arange(len(Y), dtype=np.uint8) * 15, np.arange(len(Y)) % 3
    kernel = jk.kernels.Gaussian(30)
    expected = jk.fit(kernel, x[:, None] * 1.0, y * 1.0, HUBER, 1.0)(x * 1.0)
    for a, b in [(x, y), (list(x), y.tolist()), (pd.DataFrame({"x": x}), pd.Series(y))]:
        np.testing.assert_allclose(jk.fit(kernel, a, b, HUBER, 1)(a), expected)
    column = jk.fit(kernel, x, y[:, None], HUBER, 1)
    assert column.solution.dual.shape == (len(y), 1)
    np.testing.assert_allclose(column(x), expected[:, None])


@pytest.mark.parametrize(
    ("change", "words", "status"),
    [
        (dict(y=np.r_[np.nan, Y[1:]]), "`y`.*mask", "NON_FINITE_INPUT"),
        (dict(gram=np.where(GRAM < 0.01, np.inf, GRAM)), "`gram`", "NON_FINITE_INPUT"),
        (dict(lam=0), "`lam`", "INVALID_PARAMETER"),
        (dict(lam=np.nan), "`lam`", "INVALID_PARAMETER"),
        (dict(weights=np.r_[-1, ONES[1:]]), "`weights`", "INVALID_PARAMETER"),
        (dict(weights=0 * ONES), "`weights`", "INVALID_PARAMETER"),
        (dict(loss=L.Huber(-1)), "kappa", "INVALID_PARAMETER"),
        (dict(loss=L.Hinge(), y=np.median(Y) < Y), r"2 \* y - 1", "INVALID_PARAMETER"),
        (dict(loss=L.Softmax(), y=np.c_[Y, Y]), "one-hot", "INVALID_PARAMETER"),
        (dict(gram=GRAM - 0.1 * np.eye(len(Y))), "indefinite", "INDEFINITE_GRAM"),
        (dict(gram=np.triu(GRAM)), "symmetric", "INDEFINITE_GRAM"),
    ],
)
def test_bad_values(change, words, status):
    with pytest.raises(jk.SolveError, match=words):
        solve(**change)
    solution = solve(**change, throw=False)
    assert solution.status == jk.Status[status] and np.isnan(solution.fitted).all()


def test_bad_values_raise_under_jit():
    with pytest.raises(RuntimeError, match="`lam` must be positive"):
        jax.jit(lambda lam: solve(lam=lam).fitted)(-1.0).block_until_ready()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (dict(gram=X), "`gram` must be a square"),
        (dict(gram=jk.kernels.Gaussian()), "goes to `fit`"),
        (dict(y=Y[1:]), "`y`"),
        (dict(weights=ONES[1:]), "`weights`"),
        (dict(mask=ONES[1:]), "`mask`"),
        (dict(lam=[1, 2]), "`lam`.*vmap"),
        (dict(loss=L.Huber([1.0, 2])), "`kappa`"),
        (dict(loss="huber"), "`loss`"),
        (dict(solver="newton"), "`solver`"),
        (dict(init=Y), "`init`"),
    ],
)
def test_bad_shapes(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        solve(**change)


@pytest.mark.parametrize(
    ("loss", "solver"),
    [
        (HUBER, S.Newton()),
        (HUBER, S.APGD()),
        (TUBE, S.InteriorPoint()),
        (TUBE, S.WorkingSet()),
        (HUBER, S.DouglasRachford()),
        (HUBER, S.BlockCoordinate()),
        (HUBER, S.DualGradient()),
        (HUBER, S.ProximalNewton()),
    ],
    ids=repr,
)
@pytest.mark.sweeps
def test_step_limit_and_resuming_in_float32(loss, solver, float32):
    gram, penalty = jk.grams.Features(np.c_[X, X**2]), None
    if isinstance(solver, S.ProximalNewton):
        penalty = jk.regularizers.Lp(1.05)

    def run(steps, init=None):
        return solve(
            gram,
            loss=loss,
            solver=solver,
            regularizer=penalty,
            tol=1e-4,
            max_steps=steps,
            init=init,
            throw=False,
            precision="float32",
        )

    done = run(10_000)
    k = int(done.steps)
    assert done.converged and run(k).converged and k > 0
    assert run(k - 1).status == jk.Status.STEP_LIMIT
    partial = run(1)
    for _ in range(300):
        partial = run(2, partial)
        if partial.converged:
            break
    assert partial.converged and partial.objective == pytest.approx(float(done.objective), rel=1e-4)


@pytest.mark.sweeps
def test_a_tolerance_beyond_the_dtype_stalls(float32):
    with pytest.raises(jk.SolveError, match="`precision`, leave it out"):
        solve(loss=TUBE, tol=1e-12, precision="float32")


def test_warm_start_and_history():
    cold = solve(history=50)
    assert solve(init=cold).steps == 0
    assert solve(lam=0.011, init=cold).steps < solve(lam=0.011).steps
    gaps = np.asarray(cold.history)
    assert np.isnan(gaps[int(cold.steps) + 1 :]).all() and np.nanmin(gaps) == cold.gap


def test_a_new_value_compiles_nothing(caplog):
    def compilations(lam, kappa, lengthscale):
        kernel, loss = jk.kernels.Gaussian(lengthscale), L.Huber(kappa)
        tol = float(lam) * 1e-6
        caplog.clear()
        with jax.log_compiles():
            jk.fit(kernel, X[:11], Y[:11], loss, lam, tol=tol)
        return [record for record in caplog.records if "Compiling" in record.message]

    assert compilations(0.1, 0.2, 1.0)  # No other test has 11 rows, so the log must show some.
    assert not compilations(np.float64(0.2), 1, jnp.asarray(2.0))
    assert not compilations(1, 0.3, 3)


@pytest.mark.parametrize("solver", [None, S.APGD()], ids=repr)
def test_exact_zeros(solver):
    _, gram, y = problem(m=4)
    solution = jk.solve(gram, y, L.SquaredEpsilonInsensitive(0.4, np.inf), 0.01, solver=solver)
    inside = np.abs(y - solution.fitted) < 0.4
    assert inside.any()
    np.testing.assert_array_equal(solution.dual == 0, inside)


@pytest.mark.parametrize(
    "loss",
    [
        L.Huber(0.01, 1),
        L.Huber(0.01),
        L.SquaredEpsilonInsensitive(0.1, np.inf),
        L.SquaredEpsilonInsensitive(0.06),
    ],
    ids=repr,
)
@pytest.mark.sweeps
def test_dti_with_its_gaps_in_float32(loss, data, float32):
    table = pd.read_csv(data / "dti.csv")
    x, y = table.iloc[:, :93].interpolate(axis=1, limit_direction="both"), table.iloc[:, 93:]
    kernel = jk.kernels.Separable(
        jk.kernels.Gaussian(2.5**-0.5), jk.kernels.Laplace(0.1), np.linspace(0, 1, 55)
    )
    for lam in (1e-3, 1e-5):
        model = jk.fit(kernel, x, y, loss, lam, mask=y.notna(), intercept=True)
        assert model.solution.gap <= 1e-3 * model.solution.objective
        assert np.nanmean((model(x) - y.to_numpy()) ** 2) < np.nanmean((y - y.mean()) ** 2)


@pytest.mark.sweeps
@pytest.mark.parametrize(
    ("loss", "solver", "n"),
    [(L.Square(), S.Newton(200), 1300), (L.Hinge(), S.InteriorPoint(180), 800)],
)
def test_a_low_rank_preconditioner_on_a_stored_gram(loss, solver, n):
    x, _, y = problem(n)
    gram, y = gaussian(x, x, 0.3), labels(loss, y)
    solution = jk.solve(gram, y, loss, 1e-5, solver=solver)
    assert "preconditioned" in solution.method
    if isinstance(loss, L.Square):
        expected = gram @ np.linalg.solve(gram + 1e-5 * n * np.eye(n), y)
        np.testing.assert_allclose(solution.fitted, expected, atol=1e-6)
    else:
        margins = y * solution.fitted
        assert np.all(margins[solution.dual == 0] > 1 - 1e-7)
        assert np.all(margins[solution.dual != 0] < 1 + 1e-7)


def test_a_failure_raises_when_only_the_derivative_is_used():
    slope = jax.jit(jax.grad(lambda lam, steps: solve(lam=lam, max_steps=steps).fitted[0]))
    for arguments, words in [((1e-3, 1), "step limit"), ((-1.0, 99), "`lam`")]:
        with pytest.raises(Exception, match=words):
            jax.block_until_ready(slope(*arguments))


def test_float64_is_not_advised_to_those_who_have_it():
    failed = solve(X @ X.T, lam=1e-17, throw=False)
    assert failed.status == jk.Status.STALLED and "float64" not in failed.message


def test_a_step_limit_does_not_wrap_around():
    for limit in np.array(2**32), jnp.array(2**32), jnp.array(np.inf):
        assert solve(max_steps=limit).converged


def test_missing_values_however_marked():
    seen = np.arange(len(Y)) != 2
    expected = solve(mask=seen).fitted
    hidden = np.ma.masked_array(np.where(seen, Y, -999), ~seen)
    nullable = pd.Series(Y, dtype="Float64").where(seen)
    for y in hidden, nullable, nullable.array:
        np.testing.assert_array_equal(solve(y=y).fitted, expected)
        assert jk.robust.scale(y) == jk.robust.scale(Y, mask=seen)
        with pytest.raises(ValueError, match="`weights` has 1 missing"):
            solve(weights=y)
        with pytest.raises(ValueError, match="`x` has 1 missing"):
            jk.kernels.Gaussian()(y)
    with pytest.raises(ValueError, match="not indices"):
        solve(mask=np.arange(len(Y)))
