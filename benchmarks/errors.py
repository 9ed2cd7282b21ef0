"""What one fit says about its error: standard errors, leave-one-out and bands, beside peers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import statsmodels.api as sm
from sklearn import datasets
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.preprocessing import scale

import jaxkern as jk
from benchmarks._common import CASP_LENGTHSCALE, casp, read, run, target, timed

K, L = jk.kernels, jk.losses


def peers(args):
    x, y = datasets.load_diabetes(return_X_y=True)
    x, y, new = scale(x)[:400], scale(y)[:400], scale(x)[400:]
    found = jk.diagnose(K.Linear(), x, y, L.Square(), 1e-10, new=new, intercept=True)
    peer = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC0")
    expected = peer.get_prediction(sm.add_constant(new)).se_mean
    target("Relative distance from HC0", abs(found.std / expected - 1).max(), at_most=1e-6)
    found = jk.diagnose(K.Gaussian(3.0), x, y, L.Square(), 1e-3, new=new)
    amplitude = float(found.amplitude)
    peer = GaussianProcessRegressor(amplitude * RBF(3.0), alpha=0.4 * amplitude, optimizer=None)
    distance = abs(found.posterior_std / peer.fit(x, y).predict(new, return_std=True)[1] - 1).max()
    target("Relative distance from the Gaussian process", distance, at_most=1e-6)


def intervals(args):
    """The noise is Student's t with 3 degrees of freedom, and its scale varies fivefold."""
    rng = np.random.default_rng(0)
    kernel, new = K.Gaussian(0.5), np.linspace(-0.8, 0.8, 9)
    knots, coef = np.linspace(-1, 1, 5), np.array([1, -1, 0.5, 1, -0.5])
    x = rng.uniform(-1, 1, (500, 400))
    y = np.stack([kernel(row, knots) @ coef for row in x])
    y += (0.1 + 0.2 * (x + 1)) * rng.standard_t(3, x.shape)
    for loss in L.Square(), L.Huber(0.3), L.Absolute():

        @jax.jit
        def covers(x, y, loss=loss):
            found = jk.diagnose(kernel, x, y, loss, 1e-5, new=new, intercept=True)
            return abs(found.model(new) - kernel(new, knots) @ coef) < 1.96 * found.std

        shares = np.mean([covers(*draw) for draw in zip(x, y, strict=True)], 0)
        name = f"{loss}: from {shares.min():.3f} to {shares.max():.3f} by point; mean coverage"
        target(name, shares.mean(), at_least=0.92)
        target(name, shares.mean(), at_most=0.97)


def _real_sets(folder):
    tecator, stations = read(folder, "tecator.csv"), read(folder, "uktemp.csv")
    schools = sm.datasets.star98.load()
    sets = {
        "diabetes": datasets.load_diabetes(return_X_y=True),
        "casp": casp(folder, 500),
        "tecator": (np.diff(tecator[:, :100]), tecator[:, 100]),
        "uktemp": (stations[:, :3], np.nanmean(stations[:, 3:], 1)),
        "star98": (schools.exog, schools.endog.iloc[:, 0] / schools.endog.sum(axis=1)),
    }
    return {name: (scale(x), scale(y)) for name, (x, y) in sets.items()}


def _kinked_grids(folder):
    """The classes are the targets' two halves."""
    for name, (x, y) in _real_sets(folder).items():
        gram = K.Gaussian(x.shape[1] ** 0.5)(x)
        for loss in L.EpsilonInsensitive(0.1), L.Hinge(), L.Pinball(0.8):
            labels = np.where(y > np.median(y), 1.0, -1.0) if isinstance(loss, L.Hinge) else y
            yield f"{name}, {loss}", (gram, labels, loss, np.logspace(-1, -4.5, 8))


BY_THE_LOSS = dict(metric="loss", intercept=True)


def leave_one_out_speed(args):
    for name, given in _kinked_grids(args.data):
        ours = timed(lambda g=given: jk.leave_one_out(*g, **BY_THE_LOSS))
        folds = timed(lambda g=given: jk.cross_validate(*g, **BY_THE_LOSS))
        times = f"{ours.best:.2f} s (first {ours.first:.0f}) against {folds.best:.2f}"
        target(f"{name}: {times} ({folds.first:.0f})", folds.best / ours.best, at_least=2)


def leave_one_out_choice(args):
    """By how much the exact held-out loss at the chosen `lam` exceeds its least."""
    for name, given in _kinked_grids(args.data):
        exact = jk.cross_validate(*given, folds=len(given[1]), **BY_THE_LOSS).score
        ours, folds = (
            exact[choose(*given, **BY_THE_LOSS).best_index[0]] / exact.min() - 1
            for choose in (jk.leave_one_out, jk.cross_validate)
        )
        target(f"{name}: five folds lose {folds:.3f}; ours", ours, at_most=0.02)


def cost(args):
    x, y = casp(args.data, 4100)
    kernel = K.Gaussian(CASP_LENGTHSCALE)
    for dtype in np.float64, np.float32:
        points, new, labels = (a.astype(dtype) for a in (x[:4000], x[4000:], y[:4000]))
        matrix = kernel(points) + jnp.eye(4000, dtype=dtype)
        unit = timed(lambda m=matrix: jnp.linalg.cholesky(m)).best
        lapack = timed(lambda m=np.asarray(matrix): scipy.linalg.cho_factor(m)[0]).best
        print(f"{dtype.__name__}: Cholesky takes {unit:.2f} s in JAX and {lapack:.2f} s in SciPy")
        for loss in L.Square(), L.Huber(0.5), L.EpsilonInsensitive(0.1):
            given = kernel, points, labels, loss, 1e-4
            fit = timed(lambda g=given: jk.fit(*g, intercept=True))
            both = timed(
                lambda g=given, at=new: jk.diagnose(*g, intercept=True, new=at, influence=True)
            )
            times = f"{both.best:.2f} s against the fit's {fit.best:.2f}, first {both.first:.0f}"
            target(f"{loss}: {times}; Choleskys more", (both.best - fit.best) / unit, at_most=3)


def _uneven(rng, n):
    x = rng.uniform(0, 5, (n, 1))
    return x, np.sin(2 * x[:, 0]) + (0.1 + 0.2 * x[:, 0]) * rng.normal(size=n)


def bands(args):
    """Means over ten draws of 1,000 rows to fit, 500 to calibrate and 10,000 to test."""
    from mapie.regression import ConformalizedQuantileRegressor

    def quantiles(train, held, new):
        kernels = K.Gaussian([[0.25], [0.5], [1], [2]])
        best = jk.search_quantiles(kernels, *train, [0.05, 0.95], folds="leave_one_out")
        return jk.conformal_quantiles(held[1], *best(held[0]))(*best(new))

    def scaled(train, held, new):
        mean = jk.sklearn.KernelRegressor().fit(*train)
        spread = jk.sklearn.KernelRegressor().fit(train[0], abs(train[1] - mean.predict(train[0])))
        found = jk.conformal(held[1], mean.predict(held[0]), scale=spread.predict(held[0]))
        return found(mean.predict(new), scale=spread.predict(new))

    def boosting(train, held, new):
        peer = ConformalizedQuantileRegressor(GradientBoostingRegressor(loss="quantile"), 0.9)
        return peer.fit(*train).conformalize(*held).predict_interval(new)[1][..., 0].T

    widths = {}
    for method in boosting, quantiles, scaled:
        found = []
        for seed in range(10):
            train, held, (x, y) = (
                _uneven(np.random.default_rng([seed, n]), n) for n in (1000, 500, 10_000)
            )
            with warnings.catch_warnings(action="ignore"):
                lower, upper = np.asarray(method(train, held, x))
            fifths = np.digitize(x[:, 0], [1, 2, 3, 4])
            covered = np.bincount(fifths, (lower <= y) & (y <= upper)) / np.bincount(fifths)
            found.append([*covered, np.mean(upper - lower)])
        *covered, widths[method] = np.mean(found, 0)
        print(f"{method.__name__}: width {widths[method]:.3f}, by fifth {np.round(covered, 3)}")
        if method is not boosting:
            target("Least coverage", min(covered), at_least=0.85)
            target("Most coverage", max(covered), at_most=0.95)
            target("Width over MAPIE's", widths[method] / widths[boosting], at_most=1)


if __name__ == "__main__":
    run(__doc__, [peers, intervals, leave_one_out_speed, leave_one_out_choice, cost, bands])
