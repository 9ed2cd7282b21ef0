"""Intervals and bands by their coverage, and additive models beside R's mgcv with REML."""

import functools
import operator
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxkern as jk
from benchmarks._common import parser, run, target
from benchmarks.learned import split

K, L = jk.kernels, jk.losses


def one_input(rng, n):
    x = rng.uniform(-2, 2, (n, 1))
    z = np.sin(2 * x[:, 0]) + 0.5 * rng.normal(size=n)
    return x, z, 2 * np.sin(2 * x[:, 0]) + rng.normal(size=n)


def weak_in_y(rng, n):
    """The second input drives the treatment, which then explains most of its effect on y."""
    x = rng.normal(size=(n, 4))
    z = 2 * np.tanh(2 * x[:, 1]) + 0.5 * rng.normal(size=n)
    return x, z, np.sin(x[:, 0]) + np.tanh(2 * x[:, 1]) + rng.normal(size=n)


def binary(rng, n):
    x = rng.uniform(-1, 1, (n, 3))
    score = 3 * x[:, 0] * x[:, 1] + 2 * np.sin(3 * x[:, 2])
    z = 1.0 * (rng.uniform(size=n) < 1 / (1 + np.exp(-score)))
    return x, z, score + (0.5 + np.abs(x[:, 0])) * rng.normal(size=n)


def treatment(args):
    for design in one_input, weak_in_y, binary:
        rng, found = np.random.default_rng(0), []
        for _ in range(args.draws):
            x, z, rest = design(rng, 300)
            best = jk.learn(K.Matern52(np.ones(x.shape[1])), x, z + rest, covariates=z)
            diagnostics = jk.diagnose(best)
            effect = diagnostics.coefficients()
            plain = best.model.solution.covariate_coef[0], diagnostics.covariate_std[0]
            found.append([effect.value[0], *np.ravel(effect.band()), *plain])
        value, low, high, plain, std = np.transpose(found)
        own = np.mean(np.abs(plain - 1) < 1.96 * std)
        print(f"Mean {value.mean():.3f}. The model's own: {plain.mean():.3f}, covering {own:.3f}")
        target(design.__name__, np.mean((low < 1) & (high > 1)), at_least=0.91)
        target(design.__name__, np.mean((low < 1) & (high > 1)), at_most=0.98)


TERMS = (lambda x: np.sin(2 * np.pi * x)), (lambda x: np.exp(2 * x) / 2), (lambda x: 0 * x)


def bands(args):
    """300 rows. In 30 clusters, both the inputs and the noise have a part that is shared."""
    kernel = K.Additive(K.Matern52(np.ones(3)), np.ones(3))
    for name in "independent", "clustered", "Huber with outliers":
        rng, covered = np.random.default_rng(0), []
        for _ in range(args.draws):
            x, noise, ids = rng.uniform(size=(300, 3)), 0.5 * rng.normal(size=300), None
            if name == "clustered":
                ids = np.arange(300) % 30
                x, noise = (
                    (x + rng.uniform(size=(30, 3))[ids]) / 2,
                    noise + 0.4 * rng.normal(size=30)[ids],
                )
            if "Huber" in name:
                noise += 10 * rng.normal(size=300) * (rng.uniform(size=300) < 0.1)
            y = sum(f(column) for f, column in zip(TERMS, x.T, strict=True)) + noise
            best = jk.learn(kernel, x, y, L.Huber() if "Huber" in name else None)
            terms = jk.diagnose(best, clusters=ids).terms().values()
            for f, column, term in zip(TERMS, x.T, terms, strict=True):
                truth = f(*term.at.values()) - f(column).mean()
                low, high = term.band(simultaneous=True)
                covered.append(np.all((low <= truth) & (truth <= high)))
        shares = np.reshape(covered, (-1, 3)).mean(0)
        target(f"{name}: by term {shares}; the least", shares.min(), at_least=0.9)


def by_mgcv(formula, x, y, new):
    script = f"""
    library(mgcv)
    rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
    model <- bam({formula}, data = rows[!is.na(rows$y), ], method = "REML")
    write(predict(model, rows[is.na(rows$y), ]), "predicted.txt", 1)
    """
    with tempfile.TemporaryDirectory() as folder:
        pd.concat([x.assign(y=y), new]).to_csv(Path(folder, "rows.csv"), index=False)
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(Path(folder, "predicted.txt"))


def _tables(folder):
    for name in "concrete", "abalone", "power_plant":
        yield name, *split(pd.read_csv(folder / "tables" / f"{name}.csv"))
    table = pd.read_csv(folder / "content_growth.csv").dropna()
    x, is_held = table.drop(columns=["id", "zwei"]), table.id % 3 == 0
    yield "content_growth", (x[~is_held], table.zwei[~is_held]), (x[is_held], table.zwei[is_held])


def mgcv(args):
    """A smooth term for each number, and a factor for each category or flag."""
    for name, (x, y), (new, truth) in _tables(args.data):
        numbers = [c for c in x.select_dtypes("number") if x[c].nunique() >= 10]
        labels = [c for c in x if c not in numbers]
        formula = "y ~ " + " + ".join([f"s({c})" for c in numbers] + labels)
        ones = np.ones(len(numbers))
        terms = [K.OnColumns(K.Additive(K.Matern52(ones), ones), numbers)]
        terms += [1.0 * K.OnColumns(K.Categorical(), c) for c in labels]
        kernel, rng = functools.reduce(operator.add, terms), np.random.default_rng(0)
        spoilt = y + 10 * y.std() * rng.normal(size=len(y)) * (rng.uniform(size=len(y)) < 0.05)
        for label, targets, loss, goal in (
            ("clean", y, None, 1.02),
            ("outliers", spoilt, L.Huber(), 1),
        ):
            both = jk.learn(kernel, x, targets, loss)(new), by_mgcv(formula, x, targets, new)
            ours, theirs = (np.sqrt(np.mean((each - truth.to_numpy()) ** 2)) for each in both)
            target(
                f"{name}, {label}: RMSE {ours:.4g} over {theirs:.4g}", ours / theirs, at_most=goal
            )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=200)
    run(__doc__, [treatment, bands, mgcv], options)
