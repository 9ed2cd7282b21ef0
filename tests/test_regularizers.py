"""Penalties that are no sums over the weights, and exponents above two, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkern as jk
from tests.reference import central

C, L, R, S = jk.convex, jk.losses, jk.regularizers, jk.solvers
sweeps = pytest.mark.sweeps
LOSSES = {
    "square": (L.Square(), lambda r: cp.sum_squares(r) / 2),
    "Huber": (L.Huber(0.5, 1), lambda r: cp.sum(cp.huber(r, 0.5)) / 2),
    "absolute": (L.Absolute(), lambda r: cp.sum(cp.abs(r))),
}


def data(n, d, m):
    rng = np.random.default_rng(n + d + m)
    x = rng.normal(size=(n, d))
    return x, 1 + x[:, :2] @ rng.normal(size=(2, m)) + 0.3 * rng.normal(size=(n, m))


def check(regularizer, penalty, name, shape, lam=0.05, **options):
    (x, y), (loss, risk) = data(*shape), LOSSES[name]
    w, b = cp.Variable(shape[1:]), cp.Variable((1, shape[2]))
    objective = risk(y - x @ w - np.ones((len(x), 1)) @ b) / len(x) + lam * penalty(w)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)

    def solved(lam):
        given = dict(regularizer=regularizer, intercept=True, **options)
        return jk.solve(jk.grams.Features(x), y, loss, lam, **given)

    def total(lam):
        return (solved(lam).primal ** 2).sum()

    found = solved(lam)
    assert found.objective == pytest.approx(least, rel=1e-6)
    assert_allclose(found.primal, w.value, atol=1e-3)
    if not options:
        assert jax.grad(total)(lam) == pytest.approx(float(central(total, lam)), rel=2e-3, abs=1e-5)
    return found


@pytest.mark.parametrize(
    ("name", "shape", "size", "solver"),
    [
        ("square", (30, 8, 3), 1, S.BlockCoordinate()),
        *(
            pytest.param(*case, marks=sweeps)
            for case in [
                ("square", (30, 8, 3), 1, None),
                ("Huber", (15, 40, 2), 2, None),
                ("absolute", (30, 8, 3), 1, None),
                ("square", (30, 8, 1), 2, None),
                ("absolute", (15, 40, 1), 4, None),
            ]
        ),
    ],
    ids=str,
)
def test_groups(name, shape, size, solver):
    def penalty(w):
        norms = (cp.norm(w[k : k + size], "fro") for k in range(0, shape[1], size))
        return cp.sum_squares(w) / 2 + 3 * sum(norms)

    groups = None if size == 1 else np.arange(shape[1]) // size
    options = {} if solver is None else {"solver": solver}
    found = check(R.GroupElasticNet(3, groups), penalty, name, shape, **options)
    is_zero = (np.asarray(found.primal) == 0).reshape(-1, size * shape[2])
    assert is_zero.any() and np.array_equal(is_zero.any(1), is_zero.all(1))


@sweeps
def test_any_strongly_convex_function():
    def penalty(w):
        return cp.sum_squares(w) / 2 + 4 * cp.max(cp.abs(w))

    check(C.SquaredNorm() + C.Norm(np.inf, 4), penalty, "square", (30, 5, 2))


@sweeps
@pytest.mark.parametrize("p", [3, 5])
@pytest.mark.parametrize(("name", "shape"), [("square", (30, 6, 1)), ("Huber", (12, 30, 1))])
def test_exponents_above_two(p, name, shape):
    check(R.Lp(p), lambda w: cp.sum(cp.abs(w) ** p) / p, name, shape, lam=0.5)


@sweeps
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("shape", [(50, 12, 1), (200, 20, 2)])
def test_high_exponents_at_any_lam(name, shape):
    (x, y), (loss, risk) = data(*shape), LOSSES[name]
    w, b = cp.Variable(shape[1:]), cp.Variable((1, shape[2]))
    fit = risk(y - x @ w - np.ones((len(x), 1)) @ b) / len(x)
    for p, lam in [(4, 1e-5), (8, 1e-2), (8, 1e-9), (16, 1e-4)]:
        given = dict(regularizer=R.Lp(p), intercept=True)
        found = jk.solve(jk.grams.Features(x), y, loss, lam, **given)
        objective = fit + lam * cp.sum(cp.abs(w) ** p) / p
        least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        w.value, b.value = np.array(found.primal), np.array(found.intercept)[None]
        assert objective.value == pytest.approx(least, rel=1e-6)


@sweeps
@pytest.mark.parametrize(("name", "p"), [("square", 6), ("square", 16), ("absolute", 4)])
def test_a_high_exponent_finds_the_least_weights_that_interpolate(name, p):
    """The whole objective is then about as small as the rounding of the risk."""
    x, y = data(25, 70, 1)
    w, b = cp.Variable(70), cp.Variable()
    cp.Problem(cp.Minimize(cp.pnorm(w, p)), [x @ w + b == y[:, 0]]).solve(cp.CLARABEL)
    given = dict(regularizer=R.Lp(p), intercept=True)
    found = jk.solve(jk.grams.Features(x), y[:, 0], LOSSES[name][0], 1e-9, **given)
    assert_allclose(found.primal, w.value, atol=1e-4)


@sweeps
def test_exponents_on_both_sides_of_two_under_vmap_with_second_derivatives():
    x, y = data(30, 5, 1)
    ps = np.array([1.5, 2.0, 3.0, 8.0])

    def total(p):
        model = jk.fit(jk.kernels.Linear(), x, y, L.Huber(0.5), 0.05, regularizer=R.Lp(p))
        return model(x[:3] + 1).sum()

    slope = jax.jit(jax.grad(total))
    assert_allclose(jax.vmap(total)(ps), [total(p) for p in ps], rtol=1e-6)
    for p in ps[[0, 2, 3]]:
        assert slope(p) == pytest.approx(float(central(total, p)), rel=1e-3)
        assert jax.grad(slope)(p) == pytest.approx(float(central(slope, p)), rel=1e-3)


@sweeps
@pytest.mark.parametrize("regularizer", [R.GroupElasticNet(300), R.Lp(1.2)], ids=repr)
def test_the_default_grid_holds_the_best_lam(regularizer):
    x, y = data(40, 30, 2)
    given = jk.kernels.Linear(), 10 * x, 1000 * y, L.Square()
    best = jk.search(*given, regularizer=regularizer)
    wide = jk.search(*given, best.lam[0] * np.geomspace(1e3, 1e-5, 25), regularizer=regularizer)
    assert best.validation.best_score < 1.1 * wide.validation.best_score


def test_misuse_is_named():
    x, y = data(10, 3, 2)
    given = jk.grams.Features(x), y, L.Square()
    with pytest.raises(ValueError, match="strongly convex"):
        jk.solve(*given, 0.1, regularizer=C.Norm(2))
    with pytest.raises(ValueError, match="the penalty couples"):
        jk.solve(*given, [0.1, 1], regularizer=R.GroupElasticNet(1))
    with pytest.raises(ValueError, match="label the 3 features"):
        jk.solve(*given, 0.1, regularizer=R.GroupElasticNet(1, [0, 1]))


@sweeps
def test_smoothing_by_any_strongly_convex_function():
    smooth = C.smooth(C.Norm(1), 0.5, C.AddSquare(C.Power(4.0)))
    x, u = np.array([0.2, -3.0, 0.7]), cp.Variable(3)
    objective = x @ u - 0.5 * (cp.sum(u**4) / 4 + cp.sum_squares(u) / 2)
    value = cp.Problem(cp.Maximize(objective), [cp.abs(u) <= 1]).solve(cp.CLARABEL)
    assert smooth(x) == pytest.approx(value, rel=1e-6) and smooth.smoothness == 2
    assert_allclose(smooth.gradient(x), u.value, atol=1e-4)


@sweeps
@pytest.mark.parametrize("name", ["square", "Huber"])
def test_the_papers_line_search(name):
    def penalty(w):
        return cp.sum(cp.abs(w) ** 1.25) / 1.25

    check(R.Lp(1.25), penalty, name, (15, 40, 1), solver=S.DualGradient(0.9, 20, 0.3))
