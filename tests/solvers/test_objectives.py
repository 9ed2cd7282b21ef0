"""Every loss, Gram and solver against CVXPY on the primal problem."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from tests.reference import extras, gaussian, labels, primal, problem, root

L, S = jk.losses, jk.solvers
THETA, MEASURE = np.array([0, 0.2, 0.5, 1]), np.array([0.1, 0.2, 0.3, 0.4])
OUTPUTS = gaussian(THETA, THETA, 0.4)
LAM = 0.01

PAPER = [
    L.Square(),
    L.Huber(0.3, 1),
    L.Huber(0.3),
    L.SquaredEpsilonInsensitive(0.2),
    L.SquaredEpsilonInsensitive(0.2, np.inf),
]
CASES = [
    # Loss, Gram, solver, and whether there are weights, a mask and an intercept.
    *[
        (loss, "curves", solver, full)
        for loss in PAPER
        for solver in (None, S.APGD() if loss is PAPER[1] else S.Newton())
        for full in (False, True)
    ],
    *[(loss, "rank", None, True) for loss in (L.Huber(0.3), L.SquaredEpsilonInsensitive(0.2))],
    (L.Huber(0.3), "rank", S.APGD(), False),
    (L.Huber(0.3, 1.5), "curves", None, True),
    (L.Huber(0.3, np.inf), "vector", None, False),
    (L.SquaredEpsilonInsensitive(0.2, 3), "vector", None, False),
    (L.SquaredEpsilonInsensitive(0.2, 1), "curves", S.APGD(backtracking=True), True),
    (L.Huber(0.3), "scalar", S.APGD(restart=False, ridge_start=False), False),
    (L.Huber(0.3), "vector", S.Newton(rank=6), True),
    *[
        (loss, "scalar", None, full)
        for loss in (L.Huber(0.3), L.EpsilonInsensitive(0.1), L.Hinge(), L.Logistic())
        for full in (False, True)
    ],
    (L.SquaredEpsilonInsensitive(0.2), "scalar", None, True),
    (L.Absolute(), "vector", None, True),
    (L.Pinball(0.8), "curves", None, True),
    (L.EpsilonInsensitive(0.1), "rank", None, False),
    (L.Pinball(0.3), "scalar", S.InteriorPoint(rank=5), True),
    (L.Absolute(), "scalar", S.APGD(), True),
    (L.Pinball(0.8), "curves", S.InteriorPoint(), True),
    (L.Pinball(0.8), "curves", S.DouglasRachford(), True),
    (L.Logistic(), "scalar", S.DouglasRachford(), True),
    (L.MulticlassHinge(), "vector", S.DouglasRachford(), True),
    (L.Pinball(0.3), "scalar", S.WorkingSet(), True),
    (L.Hinge(), "scalar", S.WorkingSet(), False),
    *[(loss, "vector", None, True) for loss in (L.MulticlassHinge(), L.Softmax(), L.Sparsemax())],
    (L.MulticlassHinge(), "features", None, False),
    (L.Softmax(), "features", None, False),
    (L.Hinge(), "scalar", S.BlockCoordinate("cyclic"), True),
    (L.MulticlassHinge(), "features", S.BlockCoordinate("random"), False),
    (L.Huber(0.3), "curves", S.BlockCoordinate(), True),
    (L.Sparsemax(), "vector", S.DualGradient(), True),
]


def name(value):
    return (
        type(value).__name__ + str(getattr(value, "p", "")) if hasattr(value, "__dict__") else None
    )


@pytest.mark.parametrize(("loss", "kind", "solver", "full"), CASES, ids=name)
def test_ridge_penalty(loss, kind, solver, full):
    x, gram, y = problem(m=None if kind == "scalar" else 4)
    y, phi, curves = labels(loss, y), root(gram), {}
    options = extras(y, whole_rows=hasattr(loss, "given")) if full else {}
    if kind == "features":
        gram, phi = jk.grams.Features(x), x
    elif kind == "curves":
        gram, curves = (
            jk.grams.Separable(gram, OUTPUTS, MEASURE),
            dict(outputs=OUTPUTS, measure=MEASURE),
        )
    elif kind == "rank":
        leading = root(OUTPUTS)[:, -2:]
        gram, curves = jk.grams.Separable(gram, OUTPUTS, rank=2), dict(outputs=leading @ leading.T)
    solution = jk.solve(
        gram, np.where(options.get("mask", True), y, np.nan), loss, LAM, solver=solver, **options
    )
    value, fitted = primal(phi, y, loss, LAM, **options, **curves)
    assert solution.objective == pytest.approx(value, rel=1e-7)
    assert solution.gap <= 1e-8 * value
    if not full:
        np.testing.assert_allclose(solution.fitted, fitted, atol=1e-4)
    else:
        np.testing.assert_allclose(solution.coef.sum(0), 0, atol=1e-10)
        assert not solution.dual[~options["mask"]].any()


def lp(p):
    return jk.regularizers.Lp(p), lambda w: cp.sum(cp.power(cp.abs(w), p)) / p


NET = jk.regularizers.ElasticNet(2.0), lambda w: cp.sum_squares(w) / 2 + 2 * cp.sum(cp.abs(w))


@pytest.mark.parametrize(
    ("loss", "penalty", "d", "m", "solver", "full"),
    [
        *[
            (loss, lp(4 / 3), 20, None, S.DualGradient(), False)
            for loss in (
                L.Square(),
                L.Huber(0.3),
                L.Logistic(),
                L.Hinge(),
                L.Absolute(),
                L.EpsilonInsensitive(0.1),
            )
        ],
        (L.Square(), lp(1.05), 20, None, None, False),
        (L.Huber(0.3), lp(1.5), 5, None, None, True),
        (L.Hinge(), lp(4 / 3), 20, None, None, True),
        (L.Square(), lp(1.25), 20, 3, None, False),
        (L.Softmax(), NET, 5, 3, None, False),
        (L.Absolute(), NET, 20, None, S.BlockCoordinate(), False),
    ],
    ids=name,
)
@pytest.mark.sweeps
def test_other_penalties(loss, penalty, d, m, solver, full):
    phi, _, y = problem(m=m, d=d)
    y, options = labels(loss, y), extras(y) if full else {}
    solution = jk.solve(
        jk.grams.Features(phi), y, loss, LAM, regularizer=penalty[0], solver=solver, **options
    )
    assert solution.objective == pytest.approx(
        primal(phi, y, loss, LAM, penalty=penalty[1], **options)[0], rel=1e-7
    )
    np.testing.assert_allclose(
        solution.predict(jk.grams.Features(phi)), solution.fitted, atol=1e-12
    )


class OneSided(jk.convex.ConvexFunction):
    """0.3 Σ max(x, 0), with only the value and the prox written."""

    def __call__(self, x):
        return 0.3 * jnp.sum(jnp.maximum(x, 0))

    def prox(self, x, step=1.0):
        return x - jnp.clip(x, 0, 0.3 * step)


def test_a_users_own_infimal_convolution():
    _, gram, y = problem(m=3)

    def definition(r):
        u = cp.Variable(3)
        return cp.sum_squares(r - u) / 2 + 0.3 * cp.sum(cp.pos(u))

    solution = jk.solve(
        gram, y, jk.convex.InfConv(jk.convex.SquaredNorm(), OneSided()), LAM, intercept=True
    )
    assert solution.objective == pytest.approx(
        primal(root(gram), y, definition, LAM, intercept=True)[0], rel=1e-7
    )


def test_a_loss_that_is_neither_smooth_nor_piecewise_linear():
    _, gram, y = problem(m=3)
    solution = jk.solve(gram, y, jk.convex.Norm(2), LAM)
    assert solution.objective == pytest.approx(primal(root(gram), y, cp.norm, LAM)[0], rel=1e-7)


def test_perceptron_fits_zero():
    _, gram, y = problem(m=3)
    solution = jk.solve(gram, labels(L.Perceptron(), y), L.Perceptron(), LAM)
    assert abs(solution.objective) < 1e-12 and np.abs(solution.fitted).max() < 1e-9


def test_rank_on_projected_curves_is_the_papers_eigenbasis_problem():
    _, gram, y = problem(m=4)
    values, vectors = np.linalg.eigh(OUTPUTS / 4)
    scores = y @ vectors[:, -2:] / 2
    a = cp.Variable(scores.shape)
    quadratic = cp.sum_squares(root(gram).T @ a @ np.diag(values[-2:] ** 0.5)) / (2 * LAM * len(y))
    dual = cp.Problem(
        cp.Minimize(cp.sum_squares(a) / 2 - cp.sum(cp.multiply(a, scores)) + quadratic),
        [cp.norm(a, 2, axis=1) <= 0.3],
    )
    projected = 2 * scores @ vectors[:, -2:].T
    solution = jk.solve(
        jk.grams.Separable(gram, OUTPUTS, rank=2), projected, L.Huber(0.3), LAM, solver=S.APGD()
    )
    assert solution.objective == pytest.approx(-dual.solve(solver=cp.CLARABEL) / len(y), rel=1e-7)
