"""Losses, kernels and Grams of a user's own, written with the members that the manual names."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RationalQuadratic

import jaxkern as jk
from tests.reference import central, extras, gaussian, labels, primal, problem, root

C, K, L, S = jk.convex, jk.kernels, jk.losses, jk.solvers
X, GRAM, Y = problem()


def ridge(gram, y=Y, lam=0.1):
    return gram @ np.linalg.solve(gram + len(y) * lam * np.eye(len(y)), y)


class Graded(L.Loss):
    """Free just above the fit, cheap a little further, and dear beyond that."""

    price: jax.Array = eqx.field(converter=jnp.asarray)
    grid_parameters = ("price",)

    def term(self, y):
        return C.PiecewiseLinear(slopes=[-1, 0, self.price, 2], kinks=[-0.05, 0.1, 0.3])


def graded(r, price=0.5):
    return cp.sum(cp.maximum(-r - 0.05, 0, price * (r - 0.1), 2 * (r - 0.3) + 0.2 * price))


@pytest.mark.parametrize("solver", [S.WorkingSet(), S.InteriorPoint()], ids=repr)
@pytest.mark.parametrize("full", [False, True])
def test_a_piecewise_linear_loss(solver, full):
    options = extras(Y) if full else {}
    solution = jk.solve(GRAM, Y, Graded(0.5), 0.01, solver=solver, **options)
    assert solution.objective == pytest.approx(
        primal(root(GRAM), Y, graded, 0.01, **options)[0], rel=1e-7
    )
    assert np.isin(solution.dual, [-1, 0, 0.5, 2]).sum() > 2


@pytest.mark.sweeps
def test_a_piecewise_linear_loss_on_several_working_sets_and_its_derivative():
    _, gram, y = problem(400)

    def solve(price, solver=None):
        return jk.solve(gram, y, Graded(price), 0.01, intercept=True, solver=solver)

    expected = solve(0.5, S.InteriorPoint())
    assert_allclose(solve(0.5, S.WorkingSet()).fitted, expected.fitted, atol=1e-5)
    slope = jax.grad(lambda price: solve(price).objective)(0.5)
    assert slope == pytest.approx(np.mean(np.clip(y - expected.fitted - 0.1, 0, 0.2)), rel=1e-5)


@pytest.mark.sweeps
def test_its_parameter_forms_a_grid():
    prices, held = [0.2, 1.0], np.arange(len(Y)) < 7
    result = jk.cross_validate(GRAM, Y, Graded(prices), 0.01, folds=2)
    assert result.scores.shape == (2, 2) and result.best_loss.price == prices[result.best_index[0]]
    for price, score in zip(prices, result.scores[:, 0], strict=True):
        fitted = primal(root(GRAM), Y, lambda r, p=price: graded(r, p), 0.01, weights=1.0 * ~held)[
            1
        ]
        assert score == pytest.approx(np.mean((fitted - Y)[held] ** 2), rel=1e-3)
    with pytest.raises(ValueError, match="`price` must be a number"):
        jk.solve(GRAM, Y, Graded(prices), 0.01)


def test_slopes_out_of_order_are_refused():
    with pytest.raises(jk.SolveError, match="increasing order"):
        jk.solve(GRAM, Y, Graded(3.0), 0.01, solver=S.WorkingSet())


def test_a_flat_piecewise_linear_fit_gives_the_median():
    loss = C.PiecewiseLinear([-1, 1], [0.25])
    found = jk.solve(GRAM, Y, loss, 1e3, intercept=True, solver=S.WorkingSet())
    assert found.intercept == pytest.approx(np.median(Y - GRAM @ found.coef) - 0.25, abs=1e-12)


def test_a_loss_names_its_invalid_parameters_and_labels():
    class Picky(L.Huber):
        def has_valid_parameters(self):
            return self.kappa < 1

        def has_valid_labels(self, y):
            return jnp.all(y >= 0)

    for loss, y, words in (Picky(2.0), abs(Y), "parameter of `loss`"), (Picky(0.5), -Y, "not take"):
        with pytest.raises(jk.SolveError, match=words):
            jk.solve(GRAM, y, loss, 0.01)


def test_margins_between_classes():
    class Wide(L.MulticlassHinge):
        def term(self, y):
            return C.Scale(super().term(y), 2.0, 0.5)

        def class_margins(self, y):
            return 2 * (1 - y)

    y = labels(L.MulticlassHinge(), problem(m=3)[2])
    found = jk.solve(GRAM, y, Wide(), 0.02, solver=S.InteriorPoint())
    # Scores twice as large meet margins twice as wide, at four times the penalty.
    expected = 2 * primal(root(GRAM), y, L.MulticlassHinge(), 0.04)[0]
    assert found.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("parent", [L.Square, L.Absolute, L.Hinge])
def test_overriding_term_takes_effect(parent):
    class Doubled(parent):
        def term(self, y):
            return C.Scale(super().term(y), 2.0)

    y = labels(parent(), Y)
    expected = primal(root(GRAM), y, parent(), 0.05)[0]
    assert jk.solve(GRAM, y, Doubled(), 0.1).objective == pytest.approx(2 * expected, rel=1e-7)


def test_an_overridden_square_has_no_closed_form():
    class Doubled(L.Square):
        def term(self, y):
            return C.Scale(super().term(y), 2.0)

    found = jk.cross_validate(GRAM, Y, Doubled(), 0.2, folds=2).scores
    assert_allclose(found, jk.cross_validate(GRAM, Y, L.Square(), 0.1, folds=2).scores, rtol=1e-6)


class Rational(K.Radial):
    power: jax.Array = eqx.field(converter=jnp.asarray, default=1.0)
    grid_parameters = ("lengthscale", "power")

    def radial_profile(self, squared):
        return (1 + squared / (2 * self.power)) ** -self.power


def test_a_kernels_own_parameter_is_a_grid():
    powers, held = [0.1, 1.0, 10.0], np.arange(len(Y)) < 7
    best = jk.search(2 * Rational(0.7, powers), X, Y, L.Square(), 0.1, folds=2, intercept=False)
    for power, score in zip(powers, best.validation.scores[:, 0], strict=True):
        gram = 2 * RationalQuadratic(0.7, power)(X)
        coef = np.linalg.solve(gram[7:, 7:] + 0.7 * np.eye(7), Y[7:])
        assert score == pytest.approx(np.mean((gram[held, 7:] @ coef - Y[held]) ** 2))
    assert best.model.kernel.kernel.power == powers[best.validation.best_index[0]]


@pytest.mark.parametrize(
    ("parent", "matrix"), [(K.Gaussian, GRAM), (K.Linear, X @ X.T)], ids=["Gaussian", "Linear"]
)
@pytest.mark.parametrize("storage", ["dense", "matrix_free"])
def test_overriding_pair_takes_effect(parent, matrix, storage):
    class Squared(parent):
        def pair(self, x, z):
            return super().pair(x, z) ** 2

    assert_allclose((Squared() + 1.0)(X), matrix**2 + 1)
    assert_allclose(jk.fit(Squared(), X, Y, L.Square(), 0.1, gram=storage)(X), ridge(matrix**2))


def test_an_overridden_formula_is_tested_for_definiteness():
    class Negated(K.Gaussian):
        def pair(self, x, z):
            return -super().pair(x, z)

    class Box(K.Gaussian):
        def radial_profile(self, squared):
            return 1.0 * (squared < 1)

    assert K.Gaussian().known_definite and (K.Laplace() * K.Linear() + 1.0).known_definite
    for kernel in Negated(), Box():
        assert jk.fit(kernel, X, Y, L.Square(), 9, throw=False).status == jk.Status.INDEFINITE_GRAM


def test_overriding_the_block_changes_the_pairs_too():
    class Squared(K.Gaussian):
        def pair(self, x, z):
            return super().pair(x, z) ** 2

    class Shifted(Squared):
        def gram_block(self, x, z):
            return super().gram_block(x, z) + 1

    assert Shifted().pair(X[0], X[1]) == pytest.approx(GRAM[0, 1] ** 2 + 1)


def test_fields_may_have_plain_names():
    class Table(K.Kernel):
        gram: jax.Array
        matrix: jax.Array
        diagonal: jax.Array
        features: jax.Array

        def pair(self, x, z):
            return self.gram[x[0].astype(int), z[0].astype(int)]

    rows = np.arange(len(Y))
    assert_allclose(jk.fit(Table(*[GRAM] * 4), rows, Y, L.Square(), 0.1)(rows), ridge(GRAM))


def test_a_kernel_of_explicit_features():
    class Waves(K.Kernel):
        def explicit_features(self, x):
            return jnp.hstack([jnp.sin(x), jnp.cos(x)])

        def pair(self, x, z):
            return jnp.sum(jnp.cos(x - z))

    model = jk.fit(Waves(), X, Y, L.Square(), 0.1)
    assert model.x is None and model.solution.primal.shape == (4,)
    assert_allclose(model(X), ridge(np.cos(X[:, None] - X).sum(-1)))


def test_a_tensor_kernel():
    class Cosh(K.PolynomialTensor):
        def series(self, t):
            return jnp.cosh(t)

    found = jk.fit(Cosh(1, q=2), X / 2, Y, L.Square(), 0.1)(X / 2)
    assert_allclose(found, ridge(np.cosh(X @ X.T / 4)), rtol=1e-7)


def test_a_low_rank_gram_and_its_derivative():
    class Groups(jk.grams.LowRank):
        """`variance` between rows of one group, and zero between others."""

        group: jax.Array
        variance: jax.Array
        size, width = len(Y), 3

        def diagonal(self):
            return jnp.full(self.size, self.variance)

        def project(self, v):
            return jnp.sqrt(self.variance) * jax.ops.segment_sum(v, self.group, self.width)

        def expand(self, w):
            return jnp.sqrt(self.variance) * w[self.group]

    group = np.arange(len(Y)) % 3
    same = gaussian(group, group, 0.01)

    def fitted(variance):
        return jk.solve(Groups(jnp.asarray(group), variance), Y, L.Square(), 0.1).fitted

    value, slope = jax.jvp(fitted, (2.0,), (1.0,))
    assert_allclose(value, ridge(2 * same))
    assert_allclose(slope, central(lambda v: ridge(v * same), 2.0), rtol=1e-6)
