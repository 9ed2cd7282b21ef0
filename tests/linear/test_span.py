"""Offsets and covariates, beside CVXPY on the primal, statsmodels and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxkern as jk
from tests import reference

G, K, L, S = jk.grams, jk.kernels, jk.losses, jk.solvers
N = 30
X, GRAM, Y = reference.problem(N)
CURVES = reference.problem(N, 3)[2]
OUTPUTS = reference.gaussian(np.arange(3.0), np.arange(3.0))
_rng = np.random.default_rng(5)
Z = _rng.normal(size=(N, 2)) @ [[1, 30], [0, 10]] + [0, 100]
OFFSET = 0.5 * _rng.normal(size=N)
sweep = pytest.mark.sweeps


def case(loss, y=Y, solver=None, kind="dense", marks=()):
    name = f"{type(loss).__name__}-{y.ndim}-{type(solver).__name__}-{kind}"
    return pytest.param(loss, y, solver, kind, id=name, marks=marks)


CASES = [
    case(L.Square()),
    case(L.Huber(0.3)),
    case(L.Pinball(0.3)),
    case(L.Huber(0.3), CURVES, kind="curves"),
    case(L.Square(), kind="features", marks=sweep),
    case(L.Square(), CURVES, marks=sweep),
    case(L.Logistic(), marks=sweep),
    case(L.Hinge(), kind="features", marks=sweep),
    case(L.Huber(0.3), solver=S.Newton(5), kind="free", marks=sweep),
    case(L.Huber(0.3), CURVES, S.Newton(5), "curves", marks=sweep),
    case(L.Huber(0.3, 1), CURVES, S.Newton(), "features", marks=sweep),
    case(L.EpsilonInsensitive(0.1), solver=S.APGD(), marks=sweep),
    case(L.EpsilonInsensitive(0.1), CURVES, kind="curves", marks=sweep),
    case(L.Huber(0.3), solver=S.DualGradient(), marks=sweep),
    case(L.Huber(0.3), kind="lasso", marks=sweep),
    case(L.Softmax(), CURVES, marks=sweep),
    case(L.MulticlassHinge(), CURVES, S.InteriorPoint(), marks=sweep),
]


def grams(kind):
    """The Gram, the keywords of `solve`, and the features and keywords of the reference."""
    if kind == "lasso":
        penalty = lambda w: reference.cp.sum_squares(w) / 2 + 0.5 * reference.cp.norm1(w)  # noqa: E731
        return (
            G.Features(X),
            dict(regularizer=jk.regularizers.ElasticNet(0.5)),
            X,
            dict(penalty=penalty),
        )
    if kind == "features":
        return G.Features(X + 3), {}, X + 3, {}
    if kind == "curves":
        return G.Separable(GRAM, OUTPUTS), {}, reference.root(GRAM), dict(outputs=OUTPUTS)
    gram = G.MatrixFree(K.Gaussian(), X) if kind == "free" else GRAM
    return gram, {}, reference.root(GRAM), {}


def arguments(loss, y):
    y = reference.labels(loss, y)
    return y, reference.extras(y, whole_rows=loss.has_classes)


@pytest.mark.parametrize(("loss", "y", "solver", "kind"), CASES)
def test_the_optimum(loss, y, solver, kind):
    gram, ours, phi, theirs = grams(kind)
    y, extras = arguments(loss, y)
    extras |= dict(offset=OFFSET, covariates=Z)
    found = jk.solve(gram, y, loss, 0.02, solver=solver, **ours, **extras)
    value, fitted = reference.primal(phi, y, loss, 0.02, **theirs, **extras)
    assert found.objective == pytest.approx(value, abs=1e-8)
    if not loss.has_classes:
        assert_allclose(found.fitted, fitted, atol=1e-4)
    cross = gram if kind in ("features", "lasso") else GRAM
    assert_allclose(found.predict(cross, offset=OFFSET, covariates=Z), found.fitted, atol=1e-8)


# One of each form and of each kind of curvature. They share the elimination of the covariates.
@pytest.mark.parametrize(
    ("loss", "y", "solver", "kind"), [CASES[k] for k in (1, 2, 3, 4, 7, 8, 14, 15, 16)]
)
@sweep
def test_derivatives(loss, y, solver, kind):
    gram, ours, *_ = grams(kind)
    y, extras = arguments(loss, y)

    @jax.jit
    def value(t):
        moved = dict(offset=OFFSET + t * X[:, 0] ** 2, covariates=Z + t * np.cos(X))
        found = jk.solve(gram, y, loss, 0.02 + t / 50, solver=solver, **moved, **ours, **extras)
        return (
            jnp.sum(jnp.sin(found.fitted))
            + jnp.sum(found.covariate_coef**2)
            + found.intercept.ravel()[0]
        )

    expected = float(reference.central(value, 0.0, h=1e-3))
    assert jax.grad(value)(0.0) == pytest.approx(expected, rel=2e-3, abs=2e-3)
    assert jax.jvp(value, (0.0,), (1.0,))[1] == pytest.approx(float(jax.grad(value)(0.0)), rel=1e-5)


@pytest.mark.parametrize(("loss", "y", "solver", "kind"), [*CASES[:3], CASES[4]])
@sweep
def test_float32(loss, y, solver, kind):
    y, extras = arguments(loss, y)

    def solve(**precision):
        gram = grams(kind)[0]
        return jk.solve(gram, y, loss, 0.02, solver=solver, covariates=Z, **extras, **precision)

    assert_allclose(solve(precision="float32").fitted, solve().fitted, atol=0.01)


def test_with_no_kernel_it_is_least_squares():
    found = jk.solve(0 * GRAM, Y, L.Square(), 1.0, covariates=Z, offset=OFFSET, intercept=True)
    expected = sm.OLS(Y - OFFSET, sm.add_constant(Z)).fit().params
    assert_allclose([found.intercept, *found.covariate_coef], expected, rtol=1e-10)


@given(st.integers(0, 100))
def test_any_basis_of_the_covariates_gives_the_same_fit(seed):
    rng = np.random.default_rng(seed)
    mixed = Z @ (rng.normal(size=(2, 2)) * 10.0 ** rng.integers(-8, 8, 2))
    first, second = (jk.solve(GRAM, Y, L.Square(), 0.02, covariates=z) for z in (Z, mixed))
    assert_allclose(first.fitted, second.fitted, atol=1e-9)
    assert first.intercept == 0


def test_a_column_of_ones_is_the_intercept():
    ones = jk.solve(GRAM, Y, L.Square(), 0.02, covariates=np.ones(N))
    plain = jk.solve(GRAM, Y, L.Square(), 0.02, intercept=True)
    assert ones.covariate_coef[0] == pytest.approx(float(plain.intercept), rel=1e-10)


@sweep
def test_a_far_group_is_fitted_and_a_far_outlier_ignored():
    group = np.arange(N) < 6
    solve = jax.jit(
        lambda y: jk.solve(GRAM, y, L.Huber(0.3), 0.02, covariates=group, intercept=True)
    )
    outlier = np.arange(N) == 10
    near, far = solve(Y + 100 * outlier), solve(Y + 1e6 * group + 1e12 * outlier)
    assert_allclose(far.fitted - 1e6 * group, near.fitted, atol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        (dict(covariates=Z * [1, 0] + 7), "dependent"),
        (dict(covariates=Z[:, :1] * [1, 0.1]), "dependent"),
        (dict(covariates=np.c_[Z[:, 0], np.arange(N) == 3]), "dependent"),
        (dict(covariates=np.where(Z[0] == Z, np.nan, Z)), "`covariates` has non-finite"),
        (dict(offset=np.where(OFFSET[0] == OFFSET, -np.inf, OFFSET)), "`offset` has non-finite"),
    ],
)
def test_bad_values_are_named(keywords, words):
    keywords = dict(offset=OFFSET, covariates=Z) | keywords | reference.extras(Y)
    keywords["mask"] = np.ones(N, bool)
    with pytest.raises(jk.SolveError, match=words):
        jk.solve(GRAM, Y, L.Square(), 0.02, **keywords)


def test_a_row_that_does_not_count_may_hold_anything():
    extras = reference.extras(Y)
    dropped = extras["weights"] == 0
    bad = dict(
        offset=np.where(dropped, -np.inf, OFFSET), covariates=np.where(dropped, np.nan, Z.T).T
    )
    found = jk.solve(GRAM, Y, L.Square(), 0.02, **extras, **bad)
    expected = jk.solve(GRAM, Y, L.Square(), 0.02, **extras, offset=OFFSET, covariates=Z)
    assert_allclose(found.coef, expected.coef, atol=1e-10)


def test_wrong_shapes_and_solvers_are_refused():
    with pytest.raises(ValueError, match="`offset` must be a number"):
        jk.solve(GRAM, Y, L.Square(), 0.02, offset=OFFSET[:-1])
    with pytest.raises(ValueError, match="`covariates` must have 30 rows"):
        jk.solve(GRAM, Y, L.Square(), 0.02, covariates=Z.T)
    with pytest.raises(ValueError, match="takes no `covariates`.*InteriorPoint"):
        jk.solve(GRAM, Y, L.Absolute(), 0.02, covariates=Z, solver=S.BlockCoordinate())


def test_a_model_takes_the_new_rows_terms(tmp_path):
    frame = pd.DataFrame(Z, columns=["a", "b"])
    model = jk.fit(K.Gaussian(), X, Y, L.Square(), 0.02, covariates=frame, offset=OFFSET)
    jk.save(tmp_path / "model.jk", model)
    model = jk.load(tmp_path / "model.jk")
    assert_allclose(model(X, covariates=frame[["b", "a"]], offset=OFFSET), model.solution.fitted)
    assert_allclose(model(X, covariates=Z), model.solution.fitted - OFFSET)
    with pytest.raises(ValueError, match="Pass those of the new rows"):
        model(X)


@sweep
def test_coefficients_of_curves_are_interpolated():
    kernel = K.Separable(K.Gaussian(), K.Laplace(), np.arange(3.0))
    model = jk.fit(kernel, X, CURVES, L.Square(), 0.02, covariates=Z)
    effect = model(X, [0.5], covariates=Z) - model(X, [0.5], covariates=0 * Z)
    assert_allclose(effect[:, 0], Z @ model.solution.covariate_coef[:, :2].mean(1))


def held_out(loss, folds, **terms):
    predicted = np.zeros(N)
    for fold in np.unique(folds):
        weights = 1.0 * (folds != fold)
        found = jk.solve(GRAM, Y, loss, 0.02, weights=weights, intercept=True, **terms)
        predicted[folds == fold] = found.fitted[folds == fold]
    return predicted


@pytest.mark.parametrize("terms", [dict(offset=OFFSET), dict(offset=OFFSET, covariates=Z)], ids=len)
@sweep
def test_selection(terms):
    folds, loss = np.arange(N) % 3, L.Square()
    expected = np.mean((held_out(loss, folds, **terms) - Y) ** 2)
    options = dict(intercept=True, **terms)
    found = jk.cross_validate(GRAM, Y, loss, [0.02, 1], folds=folds, **options)
    assert found.score[0] == pytest.approx(expected, rel=1e-9)
    best = jk.search(K.Gaussian(), X, Y, loss, 0.02, folds=folds, **options)
    assert best.validation.best_score == pytest.approx(expected, rel=1e-9)
    assert_allclose(best(X, **terms), jk.path(GRAM, Y, loss, [0.02], **options).fitted[0])
    tuned = jk.tune(lambda lam: (GRAM, loss, lam), 0.02, Y, folds=folds, steps=1, **options)
    assert tuned.score == pytest.approx(expected, rel=1e-9)
    single = jk.leave_one_out(GRAM, Y, loss, 0.02, **options)
    assert_allclose(single.predictions, held_out(loss, np.arange(N), **terms), atol=1e-9)


@sweep
def test_quantiles_and_long_tables():
    terms = dict(offset=OFFSET, covariates=Z)
    found = jk.fit_quantiles(K.Gaussian(), X, Y, [0.3], 0.02, **terms)
    expected = jk.solve(GRAM, Y, L.Pinball(0.3), 0.02, intercept=True, **terms)
    assert_allclose(found(X, **terms)[0], expected.fitted, atol=1e-5)
    kernel, ids = K.Longitudinal(K.Gaussian(), K.Gaussian()), np.arange(N) % 5
    model = jk.fit_curves(kernel, X[:5, 0], ids, X[:, 1], Y, L.Square(), 0.02, **terms)
    assert_allclose(model(np.c_[X[ids, 0], X[:, 1]], **terms), model.solution.fitted)


@sweep
def test_a_dependent_lane_spoils_no_other():
    def total(offset, z):
        found = jk.solve(GRAM, Y, L.Huber(0.3), 0.02, offset=offset, covariates=z, throw=False)
        return jnp.where(found.converged, jnp.sum(jnp.sin(jnp.nan_to_num(found.fitted))), 0)

    lanes = np.stack([Z, Z[:, [0, 0]]])
    both = jax.grad(lambda offset: jax.vmap(total, (None, 0))(offset, lanes).sum())(OFFSET)
    assert_allclose(both, jax.grad(total)(OFFSET, Z), atol=1e-7)


@sweep
def test_predictions_export_for_any_number_of_rows():
    model = jk.fit(K.Gaussian(), X, Y, L.Square(), 0.01, offset=OFFSET, covariates=Z)

    def predict(x, offset, covariates):
        return model(x, offset=offset, covariates=covariates)

    shapes = jax.export.symbolic_args_specs((X, OFFSET, Z), "rows, ...")
    exported = jax.export.export(jax.jit(predict))(*shapes)
    assert_allclose(exported.call(X[:3], OFFSET[:3], Z[:3]), model.solution.fitted[:3])
