"""Figures 5 to 9 of Holland and Ikeda, "Robust regression using biased objectives", as tables."""

import functools
import math

import jax
import numpy as np
from scipy import optimize

from benchmarks import _common
from benchmarks import robust_baselines as baselines
from jaxkern import robust

PEERS = {name: getattr(baselines, name) for name in ("ols", "lad", "geomed", "hs", "bjl", "huber")}
METHODS = ("frlm", "frlm-median", *PEERS)
RHOS = {
    "al": robust.Algebraic(),
    "gud": robust.Gudermannian(),
    "hmd": robust.ModifiedHuber(),
    "hub": robust.Huber(),
    "lch": robust.LogCosh(),
}
CHIS = {
    "ga": robust.Geman(1),
    "gq": robust.Geman(2),
    "lq": robust.LogPsi(),
    "pq": robust.SquaredPsi(),
    "tuk": robust.Tukey(),
}
TEST_SIZE = 1000


def row(*cells):
    print("|", " | ".join(c if isinstance(c, str) else f"{c:.3g}" for c in cells), "|", flush=True)


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


@functools.partial(jax.jit, static_argnames="pivot")
def frlm(x, y, pivot):
    return jax.vmap(lambda x, y: robust.frlm(x, y, pivot=pivot).coef)(x, y)


def fit_all(x, y):
    """Coefficients shaped (methods, trials, d)."""
    peers = [[peer(*trial) for trial in zip(x, y, strict=True)] for peer in PEERS.values()]
    return np.array([frlm(x, y, "mean"), frlm(x, y, "median"), *peers])


def rmse(coef, x, y):
    return np.sqrt(np.mean((np.einsum("tnd,mtd->mtn", x, coef) - y) ** 2, axis=-1))


def excess_errors(seed, family, level, trials, n, d):
    """Test RMSE above that of the true coefficients, shaped (methods, trials)."""
    rng = np.random.default_rng([seed, baselines.FAMILIES.index(family), level, n, d])
    x, y, truth = baselines.draw(rng, family, level, trials, n + TEST_SIZE, d)
    coef = fit_all(x[:, :n], y[:, :n])
    return rmse(coef, x[:, n:], y[:, n:]) - rmse(truth[None], x[:, n:], y[:, n:])


def sweep(args, label, settings, trials):
    """A table for each family. `settings` maps a row's name to its level, n and d."""
    for family in baselines.FAMILIES:
        print(f"\n{family} noise: mean excess test RMSE over {trials} trials\n")
        header(label, *METHODS)
        for name, (level, n, d) in settings.items():
            row(str(name), *excess_errors(args.seed, family, level, trials, n, d).mean(1))


@functools.partial(jax.jit, static_argnames="method")
def iterates(function, method, samples, mask, steps):
    """Each sample's estimate after `steps` updates from the paper's starting point."""

    def one(values):
        mean, sd = values.mean(where=mask), values.std(where=mask, ddof=1)
        options = {"mask": mask, "method": method, "max_steps": steps, "throw": False}
        if isinstance(function, robust.Rho):
            return robust.location(values, sd, rho=function, init=mean, full_output=True, **options)
        return robust.scale(values, chi=function, init=sd, full_output=True, **options)

    return jax.vmap(one)(samples).value


@jax.jit
def equation(function, values, mask, root):
    if isinstance(function, robust.Rho):
        return function.psi((values - root) / values.std(where=mask, ddof=1)).mean(where=mask)
    return function((values - values.mean(where=mask)) / root).mean(where=mask)


def mean_steps(function, samples, mask):
    """Mean updates to come within 1e-4 of Brent's root: the paper's, and Newton's."""
    low = -1e9 if isinstance(function, robust.Rho) else 1e-9
    roots = [
        optimize.brentq(functools.partial(equation, function, values, mask), low, 1e9, maxiter=500)
        for values in samples
    ]
    for method in "fixed_point", "newton":
        far, total = np.ones(len(samples), bool), 0
        for steps in range(10_000):
            far &= np.abs(iterates(function, method, samples, mask, steps) - np.array(roots)) > 1e-4
            total += far.sum()
            if not far.any():
                break
        yield total / len(samples)


def figure5(args):
    trials, sizes = args.trials or 100, (10, 30, 100)
    normal = np.random.default_rng(args.seed).normal(0, 3, (trials, max(sizes)))
    print(f"Mean updates to an error of 1e-4, fixed point / Newton, over {trials} trials\n")
    header("sample", "n", *RHOS, *CHIS)
    for name, samples in ("normal", normal), ("log-normal", np.exp(normal)):
        for n in sizes:
            mask = np.arange(max(sizes)) < n
            counts = [mean_steps(f, samples, mask) for f in (RHOS | CHIS).values()]
            row(name, str(n), *("{:.1f} / {:.1f}".format(*pair) for pair in counts))


def figure6(args):
    """n = 15 and d = 5, over the noise levels."""
    sweep(args, "level", {level: (level, 15, 5) for level in range(1, 16)}, args.trials or 250)


def figure7(args):
    """d = 5 at level 8, over n."""
    sweep(args, "n", {n: (8, n, 5) for n in (12, 22, 32, 62, 92, 122)}, args.trials or 250)


def figure8(args):
    """n = 6d at level 8, over d."""
    trials = args.wide_trials or args.trials or 250
    sweep(args, "d", {d: (8, 6 * d, d) for d in (5, 20, 60, 140)}, trials)


def figure9(args):
    trials, rng = args.trials or 100, np.random.default_rng(args.seed)
    print(f"Mean test RMSE over {trials} splits; standardised inputs and a constant column\n")
    header("data", *METHODS)
    for name in "bpres", "psych", "rent", "oct":
        table = _common.read(args.data, f"{name}.csv")
        n = math.ceil(0.3 * len(table))
        shuffled = np.array([rng.permutation(table) for _ in range(trials)])
        x, y = shuffled[..., :-1], shuffled[..., -1]
        x = (x - x[:, :n].mean(1, keepdims=True)) / x[:, :n].std(1, keepdims=True)
        x = np.concatenate([x, np.ones_like(x[..., :1])], axis=-1)
        row(name, *rmse(fit_all(x[:, :n], y[:, :n]), x[:, n:], y[:, n:]).mean(1))


def headline(args):
    """n = 30 and d = 5 at level 8, against least squares."""
    trials, ratios = args.headline_trials, {}
    print(f"Mean excess test RMSE ± its standard error over {trials} trials\n")
    header("noise", *METHODS)
    for family in baselines.FAMILIES:
        errors = excess_errors(args.seed, family, 8, trials, 30, 5)
        row(family, *(f"{e.mean():.2f} ± {e.std() / math.sqrt(trials):.2f}" for e in errors))
        ratios[family] = errors[0].mean() / errors[METHODS.index("ols")].mean()
    for family, limit in ("normal", 1.2), ("log-normal", 0.5), ("Weibull", 0.5):
        _common.target(f"fRLM over least squares, {family} noise", ratios[family], at_most=limit)


if __name__ == "__main__":
    options = _common.parser(__doc__)
    options.add_argument("--trials", type=int, help="default: the paper's, 100 or 250")
    options.add_argument("--wide-trials", type=int, help="trials of figure8; default: --trials")
    options.add_argument("--headline-trials", type=int, default=500)
    options.add_argument("--seed", type=int, default=0)
    _common.run(__doc__, [headline, figure5, figure6, figure7, figure8, figure9], options)
