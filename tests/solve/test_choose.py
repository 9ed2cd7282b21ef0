"""The defaults in the manual's table of solvers, and the starts that each solver is given."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkern as jk
from jaxkern._solve.choose import _default, _rank, _rank_by_value, make_plan, prepare
from tests.reference import problem
from tests.solvers._problems import problem_of

L, S = jk.losses, jk.solvers
X, GRAM, Y = problem()


@pytest.mark.parametrize(
    "gram, loss, first, second",
    [
        (GRAM, L.Huber(0.1), S.Newton, type(None)),
        (GRAM, L.Absolute(), S.WorkingSet, S.InteriorPoint),
        (jk.grams.Features(X), L.Absolute(), S.InteriorPoint, type(None)),
    ],
)
@pytest.mark.usefixtures("cpu")
def test_default_plans(gram, loss, first, second):
    plan = make_plan(problem_of(gram, Y, loss), None)
    assert type(plan.solver) is first and type(plan.fallback and plan.fallback.solver) is second


@pytest.mark.parametrize(
    "points, loss, second",
    [(20, L.Huber(0.1), type(None)), (2000, L.Huber(0.1), S.Newton), (20, L.Absolute(), S.Solver)],
)
def test_only_smooth_losses_on_small_curves_go_without_a_fallback(points, loss, second):
    gram = jk.grams.Separable(GRAM, np.eye(points))
    plan = _default(problem_of(gram, np.ones((len(Y), points)), loss), 1)
    assert type(plan.solver) is S.DouglasRachford
    assert isinstance(plan.fallback and plan.fallback.solver, second)


@pytest.mark.parametrize("solver", [S.Newton(), S.WorkingSet()], ids=repr)
def test_a_warm_start_is_balanced_for_the_intercept(solver):
    loss = L.Absolute() if isinstance(solver, S.WorkingSet) else L.Huber(1.0)
    given = problem_of(GRAM, Y, loss, intercept=True)
    dual = jnp.linspace(-0.2, 0.9, len(Y))[:, None]
    state = solver.init(
        given, prepare(solver, given), S.Iterate(dual, given.coef(dual), jnp.zeros(1))
    )
    assert abs(np.sum(state.coef)) < 1e-14 < np.abs(state.coef).max()


def test_a_large_c_goes_straight_to_the_interior_point():
    assert jk.solve(GRAM, Y, L.Absolute(), 1e-7).method.startswith("InteriorPoint")


@pytest.mark.parametrize("n, seed", [(60, 0), (150, 1)])
def test_an_interpolating_huber_fit_takes_few_steps(n, seed):
    x, _, y = problem(n, seed=seed)
    found = jk.fit(jk.kernels.Laplace(), x, y, L.Huber(np.median(np.abs(y))), 1e-9).solution
    assert found.steps <= 3
    np.testing.assert_allclose(found.fitted, y, atol=1e-3)


@pytest.mark.sweeps
@pytest.mark.parametrize("loss", [jk.losses.Softmax(), jk.losses.Sparsemax()], ids=repr)
def test_classes_by_the_direct_form(loss):
    x, y = np.random.default_rng(0).normal(size=(20, 2)), np.eye(3)[np.arange(20) % 3]
    given, direct = (jk.kernels.Gaussian(), x, y, loss, 4e-4), jk.solvers.Newton(direct=True)
    found = jk.fit(*given, intercept=True, solver=direct).solution
    assert found.objective == pytest.approx(
        float(jk.fit(*given, intercept=True).solution.objective)
    )
    assert found.steps < 30


@pytest.mark.parametrize(
    ("kernel", "lam", "factor"),
    [(jk.kernels.Gaussian(2.1), 1e-8, 3), (jk.kernels.Laplace(3.0), 1e-5, 1)],
)
def test_a_larger_rank_is_for_a_smooth_kernel_at_a_tiny_lam(kernel, lam, factor):
    x = np.random.default_rng(0).normal(size=(8000, 9))
    given = problem_of(jk.grams.MatrixFree(kernel, x), x[:, 0], L.Square())
    given = dataclasses.replace(given, lam=jnp.array(lam))
    assert _rank_by_value(given) == factor * _rank(given)
