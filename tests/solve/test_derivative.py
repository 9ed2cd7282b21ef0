"""Derivatives against finite differences, under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from jaxkern._linear.preconditioned import PreconditionedSystem
from tests.reference import central, extras, labels, problem

L, K = jk.losses, jk.kernels
THETA = np.linspace(0, 1, 4)


def scalar(loss, m=None, kernel=lambda p: K.Gaussian(p), duplicate=False, **options):
    """Every output of `fit`, as a function of a number in each of its inputs."""
    x, _, y = problem(m=m)
    y, rng = labels(loss, y), np.random.default_rng(2)
    if duplicate:
        x[1], y[1] = x[2], y[2]
    dx, dy = (
        x**2,
        np.cos(y) * (not hasattr(loss, "given") and not isinstance(loss, L.Hinge | L.Logistic)),
    )
    full, dw = extras(y, whole_rows=hasattr(loss, "given")), rng.uniform(size=len(y))

    def fn(p):
        penalty = {"regularizer": options["regularizer"](p[5])} if "regularizer" in options else {}
        model = jk.fit(
            kernel(p[0]),
            x + (p[1] - 1) * dx,
            y + (p[2] - 1) * dy,
            jax.tree.map(lambda a: a * p[3], loss),
            0.01 * p[4],
            **{**options, **full, "weights": full["weights"] + 0.1 * p[5] * dw, **penalty},
            throw=False,
        )
        s = model.solution
        outputs = [model(x + 0.1), s.fitted, s.objective, s.intercept] + [s.dual] * (not duplicate)
        return sum(jnp.sum(jnp.sin(a)) for a in outputs)

    return fn


def curves(p):
    return K.Separable(K.Gaussian(p), K.Laplace(p / 2), THETA, np.arange(1, 5.0) ** p, rank=3)


CASES = {
    "Huber": lambda: scalar(L.Huber(0.3)),
    "Huber on curves": lambda: scalar(L.Huber(0.3), 4, curves),
    "tube on curves": lambda: scalar(
        L.SquaredEpsilonInsensitive(0.2, np.inf),
        4,
        curves,
        solver=jk.solvers.APGD(),
        tol=1e-15,
        max_steps=3000,
    ),
    "SVR": lambda: scalar(L.EpsilonInsensitive(0.1)),
    "duplicate rows": lambda: scalar(L.Pinball(0.4), kernel=K.Laplace, duplicate=True),
    "multiclass hinge": lambda: scalar(L.MulticlassHinge(), 3),
    "softmax": lambda: scalar(L.Softmax(), 3),
    "Lp": lambda: scalar(
        L.Square(), kernel=lambda p: K.Linear(), regularizer=lambda p: jk.regularizers.Lp(1.4 * p)
    ),
    "tensor": lambda: scalar(
        L.Huber(0.3), kernel=lambda p: K.PowerSeriesTensor(jnp.array([1, p, 0.1]))
    ),
    "matrix-free": lambda: scalar(L.Huber(0.3), gram="matrix_free"),
    "Nyström": lambda: scalar(
        L.Huber(0.3), gram="nystrom", centres=np.random.default_rng(0).normal(size=(5, 2))
    ),
}


QUICK = "Huber", "Huber on curves", "SVR", "Lp", "matrix-free"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.sweeps) for n in CASES]
)
def test_gradient(name):
    both, p = jax.jit(jax.value_and_grad(CASES[name]())), np.ones(6)
    expected = [central(lambda p: both(p)[0], p, unit, 3e-4) for unit in np.eye(6)]
    np.testing.assert_allclose(both(p)[1], expected, rtol=1e-5, atol=1e-5 * np.abs(expected).max())


@pytest.mark.sweeps
@pytest.mark.parametrize("name", ["Huber on curves", "SVR"])
def test_second_order(name):
    fn, p = CASES[name](), np.ones(6)
    everything = jax.jit(lambda p: jax.jacfwd(lambda p: (jax.grad(fn)(p),) * 2, has_aux=True)(p))
    hessian = everything(p)[0]
    expected = [central(lambda p: everything(p)[1], p, unit, 3e-4) for unit in np.eye(6)]
    np.testing.assert_allclose(hessian, expected, atol=1e-5 * np.abs(hessian).max())


_, GRAM, Y = problem()
LAMS, KAPPAS = np.array([0.003, 0.03]), np.array([0.1, 0.3, 1.0])


def error(lam, kappa, gram=GRAM, y=Y):
    return jnp.sum(jk.solve(gram, y, L.Huber(kappa), lam).fitted ** 2)


@pytest.mark.sweeps
def test_transformations_agree():
    value = jax.jit(error)
    expected = np.array(
        [[central(lambda t, k=k: value(t, k), lam, h=1e-6) for k in KAPPAS] for lam in LAMS]
    )
    grid = jax.vmap(jax.vmap(jax.grad(error), (None, 0)), (0, None))
    np.testing.assert_allclose(jax.jit(grid)(LAMS, KAPPAS), expected, rtol=1e-5)
    total = jax.grad(lambda lams: jnp.sum(jax.vmap(error, (0, None))(lams, KAPPAS[1])))
    np.testing.assert_allclose(total(LAMS), expected[:, 1], rtol=1e-5)
    assert jax.jacfwd(error)(LAMS[0], KAPPAS[0]) == pytest.approx(expected[0, 0], rel=1e-5)
    second = jax.jit(jax.grad(jax.grad(error)))(LAMS[1], KAPPAS[1])
    assert second == pytest.approx(
        central(lambda t: jax.jit(grid)(t, KAPPAS), LAMS, h=1e-6)[1, 1], rel=1e-5
    )


@pytest.mark.sweeps
def test_a_bad_lane_spoils_no_other():
    def one(shared, lam, poison):
        gram, y = shared
        solution = jk.solve(gram + poison[0], y + poison[1], L.Huber(0.3), lam, throw=False)
        return jnp.sum(solution.fitted**2), solution.status

    def total(shared, lams, poison):
        values, status = jax.vmap(one, (None, 0, 0))(shared, lams, poison)
        return values[0], (values, status)

    run = jax.jit(jax.grad(total, has_aux=True))
    poison = np.array([[0, 0], [0, 0], [np.nan, 0], [0, np.inf]])
    gradient, (values, status) = run((GRAM, Y), np.array([0.01, -1, 0.01, 0.01]), poison)
    clean = run((GRAM, Y), np.full(4, 0.01), np.zeros((4, 2)))[0]
    assert [jk.Status(s).name for s in status.tolist()] == [
        "CONVERGED",
        "INVALID_PARAMETER",
        "NON_FINITE_INPUT",
        "NON_FINITE_INPUT",
    ]
    assert np.isnan(values[1:]).all()
    jax.tree.map(np.testing.assert_allclose, gradient, clean)


@pytest.mark.parametrize(
    "loss", [L.Huber(0.5), L.SquaredEpsilonInsensitive(0.5), L.EpsilonInsensitive(0.5)], ids=repr
)
@pytest.mark.sweeps
def test_a_residual_on_a_kink(loss):
    def fn(y):
        return jk.solve(np.eye(3), y, loss, 1 / 3, throw=False).fitted

    y = np.array([1.0, 0.5, 3.0])
    forward, backward = jax.jit(lambda y: (jax.jacfwd(fn)(y), jax.jacrev(fn)(y)))(y)
    assert np.isfinite(forward).all()
    np.testing.assert_allclose(forward, backward, atol=1e-9)


def test_degenerate_grams_in_float32(float32):
    x = np.linspace(0, 1, 30)
    low = np.random.default_rng(0).normal(size=(30, 3))
    rounded = np.asarray(K.Gaussian(1.0)(x))
    assert np.linalg.eigvalsh(rounded.astype(float))[0] < 0
    y = np.sin(5 * x)[:, None] + low[:, :2]

    @jax.jit
    @jax.value_and_grad
    def fn(gram):
        return jnp.sum(
            jk.solve(jk.grams.Separable(gram, np.eye(2)), y, L.Square(), 0.1).fitted ** 2
        )

    for gram in (rounded, low @ low.T, np.eye(30)):
        value, gradient = fn(gram.astype(np.float32))
        inverse = np.linalg.inv(gram + 6 * np.eye(30))
        fitted = gram @ inverse @ y
        expected = 12 * inverse @ fitted @ (inverse @ y).T
        assert value == pytest.approx(np.sum(fitted**2), rel=1e-3)
        np.testing.assert_allclose(gradient, expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.sweeps
@pytest.mark.parametrize(
    "inner",
    [
        # With tol=0, or the differences pick up the slope of the stopping error.
        lambda t, p: jnp.sum(
            jk.solve(GRAM, Y, L.Huber(0.3 * p), t * p, tol=0, throw=False).fitted ** 2
        ),
        lambda t, p: jnp.sum(jk.convex.Power(1.5).prox(p * Y, t) ** 3),
    ],
    ids=["solve", "root"],
)
def test_second_order_inside_a_scan(inner):
    slope = jax.grad(lambda p: jnp.sum(jax.lax.map(lambda t: inner(t, p), LAMS)))
    both = jax.jit(jax.value_and_grad(slope))
    assert both(1.0)[1] == pytest.approx(central(lambda p: both(p)[0], 1.0, h=2e-3), rel=1e-5)


@pytest.mark.parametrize("explicit", [False, True], ids=["dense", "features"])
@pytest.mark.parametrize("inner", [0, 1], ids=["y", "lam"])
def test_second_order_in_what_the_system_does_not_depend_on(inner, explicit):
    phi = GRAM[:, :3]

    def fitted(y, lam):
        gram = jk.grams.Features(phi) if explicit else phi @ phi.T
        return jk.solve(gram, y, L.Square(), lam).fitted[0]

    def exact(y, lam):
        return phi @ phi[0] @ jnp.linalg.solve(phi @ phi.T + len(y) * lam * np.eye(len(y)), y)

    found, expected = (jax.jit(jax.jacfwd(jax.grad(f, inner)))(Y, 0.1) for f in (fitted, exact))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_rows_on_a_kink_follow_their_targets_exactly():
    """The fit interpolates, on a Gram whose least eigenvalue is near the rule's own ridge."""
    gram = np.array([[1, 1 - 1e-7], [1 - 1e-7, 1]])

    def fitted(y):
        return jk.solve(gram, y, L.Absolute(), 1e-3).fitted

    direction = np.array([1.0, -1.0])
    np.testing.assert_allclose(
        jax.jvp(fitted, (np.ones(2),), (direction,))[1], direction, rtol=1e-6
    )


def test_a_linear_solve_that_fails_gives_nan(monkeypatch):
    def failing(*arguments):
        found = solve(*arguments)
        return found._replace(error=found.error + 1)

    solve = PreconditionedSystem.solve_any_size
    monkeypatch.setattr(PreconditionedSystem, "solve_any_size", failing)
    # No other test has this shape, so the rule is traced anew.
    given = np.eye(37), np.ones(37), L.Huber(9.0)
    solver = jk.solvers.Newton(rank=5)
    assert np.isnan(jax.grad(lambda lam: jk.solve(*given, lam, solver=solver).fitted[0])(0.1))
