"""Tables 3 to 6 of Allerbo, "Solving Kernel Ridge Regression with Gradient-Based Optimization
Methods": median and quartiles of the test R², beside the paper's."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import Delaunay

from benchmarks._common import once, parser, read, run
from jaxkern import flows, kernels, losses, solve

KERNELS = [kernels.Laplace, kernels.Matern32, kernels.Matern52, kernels.Gaussian, kernels.Cauchy]
# (median, first quartile, third quartile) by table and kernel, for the table's descent, its
# penalised twin, gradient descent and ridge regression.
PAPER = {
    3: [
        [(0.89, 0.84, 0.91), (0.89, 0.85, 0.91), (0.84, 0.79, 0.88), (0.86, 0.82, 0.88)],
        [(0.91, 0.86, 0.94), (0.9, 0.87, 0.93), (0.83, 0.76, 0.88), (0.86, 0.83, 0.89)],
        [(0.92, 0.85, 0.95), (0.9, 0.87, 0.93), (0.83, 0.77, 0.88), (0.86, 0.82, 0.89)],
        [(0.93, 0.87, 0.96), (0.91, 0.88, 0.93), (0.8, 0.72, 0.86), (0.86, 0.81, 0.89)],
        [(0.9, 0.82, 0.92), (0.89, 0.85, 0.92), (0.82, 0.75, 0.86), (0.86, 0.82, 0.89)],
    ],
    4: [
        [(0.87, 0.84, 0.91), (0.89, 0.82, 0.93), (-0.06, -2.06, 0.65), (0.46, 0.11, 0.76)],
        [(0.95, 0.91, 0.97), (0.92, 0.86, 0.95), (-0.22, -2.62, 0.72), (0.49, -0.12, 0.8)],
        [(0.95, 0.91, 0.98), (0.93, 0.88, 0.95), (-0.24, -3.12, 0.73), (0.49, -0.16, 0.81)],
        [(0.96, 0.86, 0.98), (0.94, 0.87, 0.96), (-0.34, -3.99, 0.76), (0.52, -0.11, 0.84)],
        [(0.95, 0.91, 0.97), (0.92, 0.85, 0.94), (-0.29, -2.42, 0.72), (0.47, -0.14, 0.84)],
    ],
    5: [
        [(0.7, 0.46, 0.83), (0.45, 0.17, 0.67), (0.76, 0.51, 0.89), (0.75, 0.52, 0.88)],
        [(0.63, 0.39, 0.79), (0.47, 0.18, 0.69), (0.7, 0.44, 0.85), (0.71, 0.49, 0.85)],
        [(0.6, 0.37, 0.78), (0.47, 0.18, 0.69), (0.69, 0.4, 0.84), (0.69, 0.46, 0.84)],
        [(0.55, 0.32, 0.75), (0.48, 0.2, 0.69), (0.64, 0.36, 0.82), (0.67, 0.41, 0.82)],
        [(0.64, 0.4, 0.79), (0.46, 0.18, 0.69), (0.68, 0.42, 0.84), (0.7, 0.48, 0.85)],
    ],
    6: [
        [(0.58, 0.25, 0.76), (0.61, 0.35, 0.79), (0.48, -0.4, 0.78), (0.46, -0.01, 0.77)],
        [(0.6, 0.31, 0.8), (0.61, 0.31, 0.78), (0.38, -0.84, 0.74), (0.42, 0.02, 0.73)],
        [(0.57, 0.29, 0.78), (0.6, 0.28, 0.77), (0.34, -1.07, 0.72), (0.4, -0.02, 0.73)],
        [(0.56, 0.24, 0.77), (0.58, 0.28, 0.76), (0.24, -1.34, 0.7), (0.38, -0.02, 0.72)],
        [(0.59, 0.29, 0.8), (0.61, 0.31, 0.77), (0.33, -1.3, 0.72), (0.41, 0.0, 0.73)],
    ],
}
RULE = {3: "coordinate", 4: "sign", 5: "coordinate", 6: "sign"}
LENGTHSCALES = {3: (0.1, 1), 4: (0.1, 10), 5: (0.01, 10), 6: (0.01, 10)}
RIDGES = {3: (1e-5, 10), 4: (1e-5, 10), 5: (1e-3, 1), 6: (1e-3, 1)}


class Draw(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    mask: np.ndarray  # The training rows come first; the others pad to a common shape.
    x_test: np.ndarray
    y_test: np.ndarray


def synthetic(table, seed, n=100):
    rng = np.random.default_rng([table, seed])
    x, grid = rng.uniform(-10, 10, (n, 1)), np.linspace(-10, 10, 1000)[:, None]
    if table == 3:
        x[0] = 0
        clean, noise = lambda x: np.exp(-5 * x[:, 0] ** 2), 0.1 * rng.normal(size=n)
    else:
        clean, noise = lambda x: np.sin(np.pi / 2 * x[:, 0]), 0.1 * rng.standard_cauchy(n)
    return Draw(x, clean(x) + noise, np.ones(n, bool), grid, clean(grid))


def temperatures(table, stations, day):
    """One day, with a tenth of its stations held out, as in the paper."""
    rng = np.random.default_rng([table, day])
    rows = rng.permutation(np.flatnonzero(np.isfinite(stations[:, 3 + day])))
    x, y = stations[rows, :2], stations[rows, 3 + day]
    x, y = (x - x.mean(0)) / x.std(0), y - y.mean()
    if table == 6:
        y = y * (1 + 0.01 * np.abs(rng.standard_cauchy(len(y))))
    held = -(-len(y) // 10)
    inside = Delaunay(x[held:]).find_simplex(x[:held]) >= 0
    most = np.isfinite(stations[:, 3:]).sum(0).max()
    size, n = most - most // 10, len(y) - held
    padded = np.pad(x[held:], [(0, size - n), (0, 0)]), np.pad(y[held:], (0, size - n))
    return Draw(*padded, np.arange(size) < n, x[:held][inside], y[:held][inside])


def draws(table, count, folder):
    if table < 5:
        return [synthetic(table, seed) for seed in range(count)]
    stations = read(folder, "uktemp.csv")
    days = np.linspace(0, 366, min(count, 366), endpoint=False).astype(int)
    return [temperatures(table, stations, day) for day in days]


def r_squared(draw, kernel, coef):
    # A fixed number of test rows, so that each day compiles nothing.
    padded = np.resize(draw.x_test, (1000, draw.x.shape[1]))
    predicted = (np.asarray(kernel(padded, draw.x)) @ np.asarray(coef))[: len(draw.y_test)]
    return 1 - np.mean((draw.y_test - predicted) ** 2) / np.var(draw.y_test)


def descent(rule, table, kernel, draw, **options):
    grid = np.geomspace(*LENGTHSCALES[table], 30)
    model = flows.select(
        kernel(), draw.x, draw.y, rule, lengthscales=grid, mask=draw.mask, **options
    )
    return model.kernel, model.coef


def ridge(table, kernel, draw):
    """Ridge regression over 30 x 30 values, its folds' residuals taken from one inverse."""
    n, ridges, best = draw.mask.sum(), np.geomspace(*RIDGES[table], 30), (np.inf,)
    for lengthscale in np.geomspace(*LENGTHSCALES[table], 30):
        values, vectors = np.linalg.eigh(np.asarray(kernel(lengthscale)(draw.x))[:n, :n])
        scaled = vectors / (values + ridges[:, None, None])
        coefs, errors = scaled @ (draw.y[:n] @ vectors), 0
        for fold in range(10):
            block = scaled[:, fold::10] @ vectors[fold::10].T
            errors += np.mean(np.linalg.solve(block, coefs[:, fold::10, None]) ** 2, (1, 2))
        if errors.min() < best[0]:
            best = errors.min(), kernel(lengthscale), coefs[errors.argmin()]
    return best[1], np.pad(best[2], (0, len(draw.y) - n))


def report(name, method, sample, paper=None):
    fits = [method(draw) for draw in sample]
    scores = [r_squared(draw, *fit) for draw, fit in zip(sample, fits, strict=True)]
    used = [np.count_nonzero(c) / d.mask.sum() for d, (_, c) in zip(sample, fits, strict=True)]
    median, low, high = np.quantile(scores, [0.5, 0.25, 0.75])
    line = f"{name:22} {len(sample):3} draws  {median:5.2f} ({low:5.2f}, {high:5.2f})"
    line += f"  non-zero {np.median(used):.2f}"
    if paper:
        verdict = "inside" if paper[1] <= median <= paper[2] else "OUTSIDE"
        line += "  paper {:5.2f} ({:5.2f}, {:5.2f})  ".format(*paper) + verdict
    print(line, flush=True)


def tables(args):
    """The paper's protocol for the descents and ridge regression."""
    for table in args.tables:
        print(f"Table {table}")
        sample = draws(table, args.draws if table < 5 else args.days, args.data)
        few = draws(table, args.slow_draws if table < 5 else args.slow_days, args.data)
        for kernel, paper in zip(KERNELS, PAPER[table], strict=True):
            name = kernel.__name__
            for rule, rows, column in (RULE[table], sample, 0), ("gradient", few, 2):
                method = functools.partial(descent, rule, table, kernel)
                report(f"{name} {rule}", method, rows, paper[column])
            report(f"{name} ridge", functools.partial(ridge, table, kernel), few, paper[3])


def by_loss(loss):
    def fit(gram, y, mask, level):
        solution = solve(gram, y, loss, level / mask.sum(), mask=mask, tol=1e-4, throw=False)
        return solution.predict(jnp.eye(len(y)))

    return fit


def on_grid(fit, table, levels):
    """A method that picks among 8 lengthscales and `levels` by the error over 5 folds."""
    grid = [(s, v) for s in np.geomspace(*LENGTHSCALES[table], 8) for v in levels]
    fit = jax.jit(fit)

    def method(draw):
        errors, folds = [], np.arange(len(draw.y)) % 5 == np.arange(5)[:, None]
        for lengthscale, level in grid:
            gram = np.asarray(kernels.Gaussian(lengthscale)(draw.x))
            coefs = np.array([fit(gram, draw.y, draw.mask & ~held, level) for held in folds])
            errors.append(np.sum((coefs @ gram - draw.y)[folds & draw.mask] ** 2))
        lengthscale, level = grid[np.nanargmin(errors)]
        kernel = kernels.Gaussian(lengthscale)
        return kernel, np.asarray(fit(kernel(draw.x), draw.y, draw.mask, level)) * draw.mask

    return method


def alternatives(args):
    """Sign descent beside exact robust fits: the same draws, and the Gaussian kernel."""
    for table in (table for table in args.tables if RULE[table] == "sign"):
        print(f"Table {table}")
        sample = draws(table, args.slow_draws if table < 5 else args.slow_days, args.data)
        method = functools.partial(descent, "sign", table, kernels.Gaussian)
        report("sign", method, sample, PAPER[table][3][0])
        for name, loss in ("Huber(0.3)", losses.Huber(0.3)), ("Absolute", losses.Absolute()):
            report(name, on_grid(by_loss(loss), table, np.geomspace(1e-2, 10, 4)), sample)


# The paper's seconds for the Gaussian kernel: the table's descent, and its penalised twin.
SECONDS = {3: (4.06, 162.73), 4: (2.43, 750.24), 5: (25.72, 88.04), 6: (3.89, 824.79)}


def timed_report(name, method, sample, paper):
    """`report`, and the median seconds of a draw."""
    times = []

    def timed_method(draw):
        times.append(once(lambda: method(draw)))
        return times[-1].result

    report(name, timed_method, sample, paper)
    return np.median([each.first for each in times])


def penalized(args):
    """The penalised rows on the paper's grid, and their time beside the descent's."""
    for table in args.tables:
        print(f"Table {table}; the paper's seconds for the Gaussian kernel are {SECONDS[table]}")
        sample = draws(table, args.penalized_draws, args.data)
        lams = np.geomspace(*RIDGES[table], 30)
        for kernel, paper in zip(KERNELS, PAPER[table], strict=True):
            method, name = functools.partial(descent, RULE[table], table, kernel), kernel.__name__
            early = timed_report(f"{name} {RULE[table]}", method, sample, paper[0])
            method = functools.partial(method, penalized=lams)
            exact = timed_report(f"{name} penalized", method, sample, paper[1])
            print(f"Seconds: {early:.2f} and {exact:.1f}")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--tables", type=int, nargs="+", default=[3, 4, 5, 6], choices=PAPER)
    options.add_argument("--draws", type=int, default=101, help="for sign and coordinate descent")
    options.add_argument("--days", type=int, default=37, help="the same, of the 366 days")
    options.add_argument("--slow-draws", type=int, default=25, help="for the other methods")
    options.add_argument("--slow-days", type=int, default=11, help="the same, of the 366 days")
    options.add_argument("--penalized-draws", type=int, default=11, help="draws, or days")
    run(__doc__, [tables, alternatives, penalized], options)
