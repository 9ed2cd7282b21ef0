"""Effects against their closed forms in NumPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxkern as jk

K, L = jk.kernels, jk.losses
_rng = np.random.default_rng(0)
N = 60
X = pd.DataFrame(_rng.normal(size=(N, 2)), columns=["a", "b"]).assign(site=list("uvw") * 20)
Y = np.sin(2 * X.a) + 0.3 * X.b + (X.site == "v") + 0.2 * _rng.normal(size=N)
PARTS = [
    2 * K.OnColumns(K.Gaussian(0.7), "a"),
    K.OnColumns(K.Linear(), "b"),
    K.OnColumns(K.Categorical(), "site"),
]
KERNEL = sum(PARTS)
sweeps = pytest.mark.sweeps


def model(**options):
    return jk.fit(KERNEL, X, Y, L.Square(), 0.01, intercept=True, **options)


def by_hand(kernel, points, mix):
    """The value and the error of a sum of one term's values, by dense algebra."""
    points, x = (each.assign(site=each.site.map(ord)) for each in (points, X))
    gram, ones = np.asarray(KERNEL(X)), np.ones((N, 1))
    inverse = np.linalg.inv(np.block([[gram + 0.01 * N * np.eye(N), ones], [ones.T, 0]]))
    cross = mix @ kernel(points, x)
    total = mix.sum(1) * (kernel is KERNEL)
    smoother = np.c_[cross, total] @ inverse[:, :N]
    coef = inverse[:N, :N] @ Y.to_numpy()
    amplitude = coef @ gram @ coef / np.trace(gram @ inverse[:N, :N])
    miss = mix @ kernel(points) @ mix.T - 2 * smoother @ cross.T + smoother @ gram @ smoother.T
    held_out = coef / np.diag(inverse)[:N]
    variance = np.sum((smoother * held_out) ** 2, 1) + 2 * amplitude * np.diag(miss)
    return smoother @ Y, np.sqrt(variance), np.trace(kernel(x) @ inverse[:N, :N])


def test_terms_are_centred_and_add_up():
    found = jk.diagnose(fitted := model())
    terms, table = found.terms(X[:5]), found.summary()
    assert list(terms) == list(table.terms) == ["a", "b", "site"]
    total = sum(term.value for term in terms.values())
    assert_allclose(total, fitted(X[:5]) - fitted(X).mean())
    for (name, term), kernel in zip(terms.items(), PARTS, strict=True):
        value, std, degrees = by_hand(kernel, X, np.eye(N)[:5] - 1 / N)
        assert_allclose([term.value, term.std], [value, std], rtol=1e-6)
        assert table.terms[name] == pytest.approx(degrees)
    assert "site" in str(table) and table.coefficients is None


@sweeps
@pytest.mark.parametrize(
    "options",
    [{}, dict(gram="matrix_free"), dict(gram="nystrom", centres=X)],
    ids=lambda x: str(x)[:22],
)
def test_partial_dependence(options):
    found = jk.diagnose(model(**options)).partial_dependence("site")
    points = pd.concat([X.assign(site=level) for level in "uvw"])
    value, std, _ = by_hand(KERNEL, points, np.kron(np.eye(3), np.full(N, 1 / N)))
    assert list(found.at["site"]) == ["u", "v", "w"]
    assert_allclose(found.value, value, rtol=1e-4)
    assert_allclose(found.std, std, rtol=0.1 if options else 1e-6)  # Leverages may be random.


@sweeps
def test_slopes_and_importance():
    found = jk.diagnose(fitted := model())
    slopes, importance = found.slopes(), found.importance()
    expected = [np.mean(fitted(X.assign(**{c: X[c] + 1e-6})) - fitted(X)) / 1e-6 for c in "ab"]
    assert list(slopes.at["input"]) == ["a", "b"]
    assert_allclose(slopes.value, expected, atol=2e-3)
    sizes = [term.value.std() for term in found.terms(X).values()]  # The model is additive.
    assert np.all(np.abs(importance.value - sizes) < 2 * importance.std)
    assert np.all(importance.std < importance.value / 2)


def test_a_simultaneous_band_lies_between_its_extremes():
    def reach(covariance):
        effect = jk.Effect({}, np.zeros(10), np.ones(10), covariance[None], 1e6)
        return effect.band(0.95, simultaneous=True)[1][0]

    assert reach(np.ones((10, 10))) == pytest.approx(1.96, abs=0.05)
    assert reach(np.eye(10)) == pytest.approx(2.80, abs=0.05)  # Šidák's.


@sweeps
@pytest.mark.parametrize("inputs", [K.Linear(), K.Integral(K.Linear())], ids=repr)
def test_a_linear_kernel_on_curves_gives_the_coefficient_surface(inputs):
    rng = np.random.default_rng(1)
    x, surface = rng.normal(size=(80, 4)), rng.normal(size=(4, 3))
    y = x @ surface + 0.1 * rng.normal(size=(80, 3))
    kernel = K.Separable(inputs, K.Laplace(), [0, 1, 2])
    found = jk.diagnose(jk.fit(kernel, x, y, L.Square(), 1e-7, intercept=True), correction="HC0")
    (term,) = found.terms().values()
    design, factor = np.c_[np.ones(80), x], 4 if isinstance(inputs, K.Integral) else 1
    residual = y - design @ np.linalg.pinv(design) @ y
    errors = np.sqrt(np.linalg.pinv(design) ** 2 @ residual**2)
    assert_allclose(term.value, factor * (np.linalg.pinv(design) @ y)[1:], atol=1e-4)
    assert_allclose(term.std, factor * errors[1:], rtol=1e-3)
    assert found.importance().value.shape == (4, 3)


@sweeps
def test_a_confounded_treatment_is_freed_of_its_bias():
    rng = np.random.default_rng(2)
    x = rng.uniform(-2, 2, 300)
    z = np.sin(3 * x) + 0.4 * rng.normal(size=300)
    y = z + 2 * np.sin(3 * x) + 0.3 * rng.normal(size=300)
    fitted = jk.fit(K.Gaussian(0.5), x, y, L.Square(), 0.02, covariates=z, intercept=True)
    found = jk.diagnose(fitted).coefficients()
    lower, upper = found.band(0.99)
    assert fitted.solution.covariate_coef > 1.3 and lower < 1 < upper and found.std < 0.1


@sweeps
def test_a_useless_term_shrinks_away_and_is_drawn(float32):
    x = X.assign(b=np.random.default_rng(5).normal(size=N))
    y = np.where(np.arange(N) == 7, 30, Y - 0.3 * X.b)
    kernel = sum(1.0 * K.OnColumns(K.Gaussian(), name) for name in "ab") + 1.0 * PARTS[2]
    best = jk.learn(kernel, x, y, L.Huber())
    degrees = jk.diagnose(best).summary().terms
    assert degrees["b"] < 1 < 3 < degrees["a"]
    panels = jk.plot.effects(best, simultaneous=True)
    assert [ax.get_title() for ax in panels] == ["a", "b", "site"]
    assert np.isclose(panels[0].lines[-1].get_xdata(), X.a[7]).any()


@sweeps
@pytest.mark.parametrize("kernel", [None, "linear"])
def test_an_estimator_reports_by_name(kernel):
    x = X.assign(b=1000 * X.b + 5000, arm=pd.Categorical([3, 1] * 30, [3, 1, 2]))
    x, y = x if kernel is None else x.drop(columns="site"), Y + 2 * (x.arm == 1)
    estimator = jk.sklearn.KernelRegressor(kernel, covariate_columns="arm").fit(x, y)
    row = estimator.summary(correction="HC3").to_frame().loc["arm[1]"]
    assert row.lower < 2 < row.upper < row.lower + 1
    found = jk.diagnose(estimator, new=x[:3])
    assert_allclose(found.std, estimator.predict(x[:3], return_std=True)[1], rtol=1e-5)
    expected = estimator.predict(x.assign(b=5500)).mean()
    assert found.partial_dependence("b", [5500]).value == pytest.approx(expected, rel=1e-5)


@sweeps
def test_a_subjects_treatment_beside_its_random_effect():
    rng, ids = np.random.default_rng(4), np.arange(240) % 40
    x, z = np.c_[rng.uniform(size=240), ids], rng.integers(2, size=40)[ids]
    y = np.sin(3 * x[:, 0]) + z + rng.normal(size=40)[ids] + 0.3 * rng.normal(size=240)
    kernel = K.OnColumns(K.Gaussian(0.5), 0) + K.OnColumns(K.Categorical(0.1), 1)
    fitted = jk.fit(kernel, x, y, L.Square(), 0.09 / 240, covariates=z, intercept=True)
    found = jk.diagnose(fitted, clusters=ids)
    means = np.bincount(ids, y - np.sin(3 * x[:, 0])) / 6
    peer = sm.OLS(means, sm.add_constant(z[:40])).fit(cov_type="HC3")
    assert found.covariate_std[0] == pytest.approx(peer.bse[1], rel=0.1)
    effect = found.coefficients()
    assert abs(effect.value[0] - peer.params[1]) < peer.bse[1] / 4
    assert 0.9 < effect.std[0] / peer.bse[1] < 1.5
    assert len(jk.plot.effects(found)[1].containers) == 1  # Bars for the levels, and no ribbon.


@sweeps
def test_a_term_in_a_label_and_a_number_is_a_curve_for_each_level():
    (ax,) = jk.plot.effects(jk.fit(PARTS[0] * PARTS[2], X, Y, L.Square(), 0.01))
    assert ax.get_xlabel() == "a" and len(ax.get_legend().texts) == 3
