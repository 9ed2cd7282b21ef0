"""Real curves: a few points of each, and bands that hold the whole of each."""

import numpy as np

import jaxkern as jk
from benchmarks._common import read, run, target
from benchmarks._curves_data import dti

K, SQUARE = jk.kernels, jk.losses.Square()


def thinned(args):
    """Five random points of each training curve, over ten splits. `lam` is cross-validated."""
    gait = read(args.data, "gait.csv")
    for name, (x, y) in {"DTI": dti(args.data)[:2], "gait": (gait[:, :20], gait[:, 20:])}.items():
        theta, n, errors = np.linspace(0, 1, y.shape[1]), 7 * len(x) // 10, []
        inputs, outputs = K.Gaussian(jk.grids.median_distance(x)), K.Matern52(0.15)
        kernel, lams = K.Longitudinal(inputs, outputs), np.logspace(0, -5, 11)
        ids, grid = np.repeat(np.arange(n), 5), K.Separable(inputs, outputs, theta)
        for seed in range(10):
            rng = np.random.default_rng(seed)
            train, test = np.split(rng.permutation(len(x)), [n])
            points = np.concatenate(
                [rng.choice(np.flatnonzero(~np.isnan(c)), 5, False) for c in y[train]]
            )
            values, mask = y[train][ids, points], np.zeros((n, len(theta)), bool)
            mask[ids, points] = True
            rows = np.c_[x[train][ids], theta[points]]
            lam = jk.search(kernel, rows, values, SQUARE, lams, folds=ids % 5).validation.best_lam
            models = [jk.fit_curves(kernel, x[train], ids, theta[points], values, SQUARE, lam)]
            for seen in mask, ~np.isnan(y[train]):
                models.append(
                    jk.search(grid, x[train], y[train], SQUARE, lams, mask=seen, tol=1e-6)
                )
            errors.append([np.nanmean((m(x[test], theta) - y[test]) ** 2) for m in models])
        long, masked, whole = np.mean(errors, 0)
        label = f"{name}: long table {long:.4g}, masked grid {masked:.4g}, all points {whole:.4g}"
        target(f"{label}; masked over long", masked / long, at_least=1)


def bands(args):
    """DTI over 200 splits: 50 curves to fit, 29 to calibrate and 21 to test."""
    x, y, _ = dti(args.data)
    kernel = K.Separable(
        K.Gaussian(jk.grids.median_distance(x)), K.Laplace(0.1), np.linspace(0, 1, 55)
    )
    seen, covered = ~np.isnan(y), []
    for seed in range(200):
        fit, held, test = np.split(np.random.default_rng(seed).permutation(100), [50, 79])
        model = jk.fit(kernel, x[fit], y[fit], SQUARE, 1e-3, mask=seen[fit], intercept=True)
        scale = np.nanstd(y[fit] - model(x[fit]), 0)
        lower, upper = jk.conformal(y[held], model(x[held]), scale=scale, mask=seen[held])(
            model(x[test])
        )
        covered.append(np.mean(~np.any((y[test] < lower) | (y[test] > upper), 1)))
    print(f"90% bands hold {np.mean(covered):.3f} ± {np.std(covered) / 200**0.5:.3f} of the curves")


if __name__ == "__main__":
    run(__doc__, [thinned, bands])
