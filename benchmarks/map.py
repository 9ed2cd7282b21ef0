"""The map of speed: the default solver beside the plain dense method, on a given Gram.

Each cell is our time over theirs under `jit`, after compilation. The data are synthetic
under `--set tuning`, on which the chooser's constants were set, and real under `--set report`.
"""

import itertools
import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean
from sklearn.svm import SVR

import jaxkern as jk
from benchmarks import _plain as plain
from benchmarks._common import casp, parser, target

K, L = jk.kernels, jk.losses
ROWS = 300, 1000, 2000, 8000
LAMS = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10
# The kernel, and how many features it sees.
KERNELS = {
    "tuning": {
        "smooth, 3": (K.Gaussian(1.0), 3),
        "smooth, 10": (K.Gaussian(4.0), 10),
        "rough, 4": (K.Laplace(3.0), 4),
    },
    "report": {
        "smooth, 2": (K.Cauchy(2.0), 2),
        "smooth, 9": (K.Gaussian(2.1), 9),
        "rough, 9": (K.Matern32(3.0), 9),
    },
}
OUTPUTS = K.Matern32(0.3)
GRID = np.linspace(0, 1, 50)
DECADES = np.logspace(1, 0, 5)  # A grid ends on the cell's `lam`.


def table(name, folder, n, features):
    """Inputs, a target of unit variance with heavy tails, and three covariates."""
    rng = np.random.default_rng(0)
    if name == "report":
        x, y = casp(folder, n)
    else:
        x = rng.normal(size=(n, max(features, 3)))
        y = 1.4 * np.sin(2 * x[:, 0]) * x[:, 1] + 0.14 * rng.standard_t(3, n)
    return x[:, :features], y, rng.normal(size=(n, 3)) + x[:, :1]


class Job(NamedTuple):
    ours: Callable  # Of the Gram, y, lam and the keywords of `solve`.
    theirs: Callable  # Of the matrix, y, lam and the unpenalised columns.
    targets: Callable = lambda y: y
    most_rows: int = 8000
    covariates: bool = False
    intercept: bool = True


def fitted(loss):
    return lambda gram, y, lam, **options: jk.solve(gram, y, loss, lam, **options).fitted


def on_grid(loss):
    return lambda gram, y, lam, **options: jk.path(gram, y, loss, lam * DECADES, **options).fitted


def gradient(gram, y, lam, **options):
    def size(t):
        return jnp.sum(fitted(L.Square())(gram, y, lam * jnp.exp(t), **options) ** 2)

    return jax.grad(size)(0.0)


def libsvm_or_plain(matrix, y, lam, z):
    """libsvm is faster at a small C, and stops at a far larger gap."""
    if lam * len(y) < 0.1 or z.shape[1] > 1:
        return plain.svr(matrix, y, lam, z)
    return SVR(kernel="precomputed", C=1 / (lam * len(y)), tol=1e-6).fit(matrix, y).predict(matrix)


def of_curves(gram, y, lam, **options):
    return jk.solve(
        jk.grams.Separable(gram, OUTPUTS.make_gram(GRID)), y, L.Square(), lam, **options
    ).fitted


HUBER, TUBE = L.Huber(plain.KAPPA), L.EpsilonInsensitive(plain.EPSILON)
JOBS = {
    "ridge": Job(fitted(L.Square()), plain.ridge),
    "ridge, covariates": Job(fitted(L.Square()), plain.ridge, most_rows=2000, covariates=True),
    "ridge, gradient": Job(gradient, plain.ridge_gradient, most_rows=2000),
    "ridge, leave-one-out": Job(
        lambda gram, y, lam, **k: jk.leave_one_out(gram, y, L.Square(), lam, **k).predictions,
        plain.ridge_left_out,
        most_rows=2000,
    ),
    "ridge, grid": Job(
        on_grid(L.Square()),
        lambda k, y, lam, z: plain.ridge_grid(k, y, lam * DECADES, z),
        most_rows=2000,
    ),
    "Huber": Job(fitted(HUBER), lambda *given: plain.huber(*given)[0], most_rows=2000),
    "Huber, covariates": Job(
        fitted(HUBER), lambda *given: plain.huber(*given)[0], most_rows=1000, covariates=True
    ),
    "Huber, grid": Job(
        on_grid(HUBER),
        lambda k, y, lam, z: plain.huber_grid(k, y, lam * DECADES, z),
        most_rows=1000,
    ),
    "logistic": Job(
        fitted(L.Logistic()), plain.logistic, lambda y: np.where(y > 0, 1.0, -1.0), 2000
    ),
    "Poisson": Job(
        fitted(L.Poisson()),
        plain.poisson,
        lambda y: 1.0 * np.random.default_rng(1).poisson(np.exp(1 + np.tanh(y))),
        2000,
    ),
    "SVR": Job(fitted(TUBE), libsvm_or_plain, most_rows=2000),
    "SVR, covariates": Job(fitted(TUBE), plain.svr, most_rows=1000, covariates=True),
    "quantile": Job(fitted(L.Pinball(plain.TAU)), plain.quantile, most_rows=2000),
    "classes": Job(
        fitted(L.Softmax()),
        plain.classes,
        lambda y: np.eye(3)[np.digitize(y, [-0.4, 0.4])],
        1000,
        intercept=False,
    ),
    "curves": Job(
        of_curves,
        lambda k, y, lam, z: plain.curves(k, np.asarray(OUTPUTS.make_gram(GRID).matrix), y, lam),
        lambda y: np.sin(y[:, None] + 6 * GRID),
        2000,
        intercept=False,
    ),
}


def best_time(fn):
    """Short calls are repeated."""
    times = []
    while not times or (len(times) < 5 and sum(times) < 0.3):
        start = time.perf_counter()
        found = np.asarray(fn())
        times.append(time.perf_counter() - start)
    return found, min(times)


def jitted(job):
    """A failure gives NaN, or an answer that the comparison marks."""

    def solve(gram, y, lam, covariates):
        return job.ours(gram, y, lam, intercept=job.intercept, covariates=covariates, throw=False)

    return jax.jit(solve)


def cells(args):
    for name, n in itertools.product(args.jobs, args.rows):
        job = JOBS[name]
        if n > job.most_rows and not args.all:
            continue
        solve = None
        for label, (kernel, features) in KERNELS[args.set].items():
            x, y, z = table(args.set, args.data, n, features)
            gram, y = kernel.make_gram(x), job.targets(y)
            matrix = np.array(gram.matrix)
            covariates = z if job.covariates else None
            free = np.c_[np.ones((n, int(job.intercept))), z[:, : 3 * job.covariates]]
            solve = solve or jitted(job).lower(gram, y, 1.0, covariates).compile()
            row = []
            for lam in args.lams:
                ours, seconds = best_time(partial(solve, gram, y, lam, covariates))
                theirs, peer = best_time(partial(job.theirs, matrix, y, lam, free))
                time.sleep(0.1)  # BLAS's threads spin for a while.
                error = np.abs(ours - theirs).max() / max(np.abs(theirs).max(), 1)
                row.append(f"{seconds / peer:6.2f}{' ' if error < 1e-3 else '?'} {peer:6.3f}s")
                yield dict(
                    job=name,
                    rows=n,
                    kernel=label,
                    lam=lam,
                    ours=seconds,
                    peer=peer,
                    error=float(error),
                )
            print(f"{name:20} {n:5} {label:10}", *row, sep=" |", flush=True)
        jax.clear_caches()


def draw(found, path):
    """For each job and size, the worst of the kernels at each `lam`."""
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    sizes, names = (list(dict.fromkeys(cell[key] for cell in found)) for key in ("rows", "job"))
    worst = np.full((len(sizes), len(names), len(LAMS)), np.nan)
    differ = np.zeros(worst.shape, bool)
    for cell in found:
        at = sizes.index(cell["rows"]), names.index(cell["job"]), LAMS.index(cell["lam"])
        worst[at] = np.fmax(worst[at], cell["ours"] / cell["peer"])
        differ[at] |= not cell["error"] < 1e-3
    figure, axes = plt.subplots(
        1, len(sizes), sharey=True, figsize=(2 + 3 * len(sizes), 5), layout="constrained"
    )
    for ax, n, ratios, marks in zip(axes, sizes, worst, differ, strict=True):
        ax.imshow(ratios, cmap="PuOr_r", norm=LogNorm(1 / 30, 30), aspect="auto")
        for (i, j), ratio in np.ndenumerate(ratios):
            text = f"{ratio:.2g}{'?' * int(marks[i, j])}" if np.isfinite(ratio) else ""
            ax.text(j, i, text, ha="center", va="center", size=8, c="w" if ratio < 0.15 else "k")
        ax.set(title=f"{n:,} rows", xlabel="log₁₀ lam", yticks=range(len(names)), yticklabels=names)
        ax.set_xticks(range(len(LAMS)), [f"{np.log10(lam):.0f}" for lam in LAMS])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--set", choices=KERNELS, default="report")
    options.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    options.add_argument("--rows", nargs="+", type=int, default=ROWS)
    options.add_argument("--lams", nargs="+", type=float, default=LAMS)
    options.add_argument("--all", action="store_true", help="slow jobs at every size too")
    options.add_argument("--json", type=Path, help="a file for the cells")
    options.add_argument("--chart", type=Path, help="a file for the picture")
    args = options.parse_args()
    jax.config.update("jax_enable_x64", True)  # Or `jit` would round the arguments.
    print("A ? marks a cell whose two answers differ by more than 0.1%.")
    found = list(cells(args))
    ratios = [cell["ours"] / cell["peer"] for cell in found]
    print(f"Best {min(ratios):.2g}, geometric mean {gmean(ratios):.2g}, of {len(ratios)} cells")
    target("The worst cell", max(ratios), at_most=2)
    if args.json:
        args.json.write_text(json.dumps(found))
    if args.chart:
        draw(found, args.chart)
