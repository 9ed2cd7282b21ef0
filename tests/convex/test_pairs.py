"""Infimal convolutions and sums of any two functions, beside closed forms and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxkern as jk
from tests import reference

C, L = jk.convex, jk.losses
X = np.array([-30.0, -2.1, -0.6, -0.1, 0.0, 0.2, 0.45, 1.3])
MEASURE = np.linspace(0.05, 0.2, len(X))
sweep = pytest.mark.sweeps


def mixed(points, curves):
    return C.InfConv(L.Huber(points, 1), C.Norm(2, curves))


@jax.jit
def everything(function, x, step):
    conjugate = function.conjugate()
    dual = conjugate.prox(x, step)
    return function(x), function.prox(x, step), dual, conjugate(dual)


def tubed_huber(x, kappa, epsilon):
    excess = jnp.maximum(jnp.abs(x) - epsilon, 0)
    return jnp.where(excess < kappa, excess**2 / 2, kappa * (excess - kappa / 2))


KNOWN = {
    "tube": (C.InfConv(C.Norm(1), C.Ball(np.inf, 0.3)), L.EpsilonInsensitive(0.3)),
    "Huber with a tube": (
        C.InfConv(L.Huber(0.5, 1), C.Ball(np.inf, 0.3)),
        C.FromFunction(tubed_huber, 0.5, 0.3),
    ),
    "two norms": (C.InfConv(C.Norm(2, 0.4), C.Norm(2, 0.9)), C.Norm(2, 0.4)),
    "two Hubers": (C.InfConv(L.Huber(0.3), L.Huber(2)), C.MoreauEnvelope(C.Norm(2, 0.3), 2)),
    "elastic net": (C.Norm(1) + C.SquaredNorm(), C.AddSquare(C.Norm(1))),
}


@pytest.mark.parametrize(("function", "closed"), KNOWN.values(), ids=KNOWN)
@given(scale=st.sampled_from([0.01, 1.0, 100.0]), step=st.sampled_from([0.01, 1.0, 30.0]))
@sweep
def test_known_answers(function, closed, scale, step):
    found, expected = (everything(f, scale * X, step) for f in (function, closed))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def norm(u, p):
    return reference._norm(u, p, MEASURE)


PAIRS = {
    "points and curves": (
        C.Norm(1, 0.5),
        C.Norm(2, 0.35),
        lambda a, b: (0.5 * norm(a, 1) + 0.35 * norm(b, 2), []),
    ),
    "points and a ball": (
        C.Norm(1, 0.5),
        C.Ball(2, 0.3),
        lambda a, b: (0.5 * norm(a, 1), [norm(b, 2) <= 0.3]),
    ),
    "two other norms": (
        C.Norm(1, 0.5),
        C.Norm(np.inf, 0.3),
        lambda a, b: (0.5 * norm(a, 1) + 0.3 * norm(b, np.inf), []),
    ),
}


@pytest.mark.parametrize(("f", "g", "parts"), PAIRS.values(), ids=PAIRS)
@pytest.mark.parametrize("square", [True, False], ids=["smooth", "kinked"])
@sweep
def test_values_and_proxes_on_curves(f, g, parts, square):
    function = C.InfConv(C.SquaredNorm(), C.InfConv(f, g)) if square else C.InfConv(f, g)
    value, prox, dual, conjugate = everything(function.under(MEASURE), X, 1.0)

    def least(mu):
        a, b = cp.Variable(len(X)), cp.Variable(len(X))
        total, constraints = parts(a, b)
        if mu:
            total += MEASURE @ cp.square(X - a - b) / (2 * mu)
        task = cp.Problem(cp.Minimize(total), constraints + [a + b == X] * (not mu))
        task.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return task.value, (X - a.value - b.value) / (mu or 1)

    assert value == pytest.approx(least(square)[0], rel=1e-8)
    envelope, slope = least(square + 1)
    assert_allclose([X - prox, dual], [slope, slope], atol=1e-5)
    assert MEASURE @ (dual * X - dual**2 / 2) - conjugate == pytest.approx(envelope, rel=1e-8)


def test_a_sum_of_norms_is_the_sparse_group_lasso():
    lasso, group = C.Norm(1, 0.3), C.Norm(2, 2.0)
    assert_allclose((lasso + group).prox(X), group.prox(lasso.prox(X)), atol=1e-12)
    assert (lasso + group)(X) == lasso(X) + group(X)


def test_a_square_keeps_the_closed_form():
    assert "while" not in str(jax.make_jaxpr(C.InfConv(C.Norm(1), C.SquaredNorm()).prox)(X))
    assert C.InfConv(C.SquaredNorm(), C.SquaredNorm())(X) == pytest.approx(X @ X / 4)


@sweep
def test_two_sets_add():
    both = C.InfConv(C.Box(-1, 0.5), C.Box(0, 0.5))
    assert both(np.array([-1, 0.2, 0.9])) == 0 and both(np.array([1.1])) == np.inf
    assert_allclose(both.prox(X), np.clip(X, -1, 1), atol=1e-12)


_, GRAM, CURVES = reference.problem(14, 4)
OUTPUTS = reference.gaussian(np.arange(4.0), np.arange(4.0))
LOSSES = {
    "tube": (
        lambda t: C.InfConv(C.Norm(1), C.Ball(np.inf, t)),
        lambda r, a, b: (cp.norm1(r - b) / 4, [cp.abs(b) <= 0.2]),
    ),
    "mixed": (
        lambda t: mixed(t, 0.17),
        lambda r, a, b: (
            cp.sum_squares(r - a - b) / 8 + 0.05 * cp.norm1(a) + 0.085 * cp.norm2(b),
            [],
        ),
    ),
    "ball": (
        lambda t: C.InfConv(L.Huber(t, 1), C.Ball(2, 0.1)),
        lambda r, a, b: (cp.sum_squares(r - a - b) / 8 + 0.05 * cp.norm1(a), [cp.norm2(b) <= 0.2]),
    ),
}


@pytest.mark.parametrize(("make", "of_row"), LOSSES.values(), ids=LOSSES)
@sweep
def test_as_a_loss_of_curves(make, of_row):
    @jax.jit
    def solve(t):
        return jk.solve(jk.grams.Separable(GRAM, OUTPUTS), CURVES, make(t), 0.01, intercept=True)

    w = cp.Variable(CURVES.shape)
    fitted = reference.root(GRAM) @ w @ reference.root(OUTPUTS).T + np.ones((14, 1)) @ cp.Variable(
        (1, 4)
    )
    rows = [of_row(CURVES[i] - fitted[i], cp.Variable(4), cp.Variable(4)) for i in range(14)]
    risk = sum(value for value, _ in rows) / 14
    task = cp.Problem(
        cp.Minimize(risk + 0.005 * cp.sum_squares(w)), [c for _, each in rows for c in each]
    )
    task.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert solve(0.2).objective == pytest.approx(task.value, abs=1e-8)
    expected = reference.central(lambda t: jnp.sum(solve(t).coef ** 2), 0.2)
    assert_allclose(jax.grad(lambda t: jnp.sum(solve(t).coef ** 2))(0.2), expected, rtol=1e-3)
    with jax.enable_x64(False):
        assert solve(0.2).objective == pytest.approx(task.value, rel=1e-4)
