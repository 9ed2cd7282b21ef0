"""The estimators with no arguments on real tables and curves, and the marginal likelihood."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import gmean
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.linear_model import RidgeCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxkern as jk
from benchmarks._common import casp, parser, run, target, timed
from jaxkern.sklearn import CurveRegressor, KernelClassifier, KernelRegressor

# The defaults were set on the first half alone.
TUNING = "airfoil", "ames", "bikeshare", "concrete", "credit_g", "dna", "spambase"
REPORTED = "abalone", "adult", "cells", "credit_data", "power_plant", "satimage", "wine_white"


def split(table, rows=2000):
    """Training and test rows, of which none repeats the inputs of another."""
    table = table.drop_duplicates(subset=table.columns[:-1]).sample(frac=1, random_state=0)
    n = min(rows, int(0.7 * len(table)))
    return [(part.iloc[:, :-1], part.iloc[:, -1]) for part in (table[:n], table[n : n + 3000])]


def scored(model, train, test):
    """The error, the log loss or NaN, and the seconds of the fit."""
    start = time.perf_counter()
    model.fit(*train)
    seconds = time.perf_counter() - start
    x, y = test
    if pd.api.types.is_numeric_dtype(y):
        return np.sqrt(np.mean((model.predict(x) - y) ** 2)), np.nan, seconds
    chances = model.predict_proba(x)
    wrong = np.mean(np.asarray(model.classes_)[chances.argmax(1)] != y)
    return wrong, log_loss(y, chances, labels=model.classes_), seconds


def by_catboost(train, test):
    import catboost

    text = list(train[0].select_dtypes(exclude="number"))
    train, test = ((x.fillna(dict.fromkeys(text, "?")), y) for x, y in (train, test))
    is_number = pd.api.types.is_numeric_dtype(train[1])
    kind = catboost.CatBoostRegressor if is_number else catboost.CatBoostClassifier
    return scored(kind(cat_features=text, verbose=0, allow_writing_files=False), train, test)


def tables(args):
    found = {}
    for name in args.only or TUNING + REPORTED:
        train, test = split(pd.read_csv(args.data / "tables" / f"{name}.csv"))
        is_number = pd.api.types.is_numeric_dtype(train[1])
        ours = scored(KernelRegressor() if is_number else KernelClassifier(), train, test)
        found[name] = np.array([ours, by_catboost(train, test)])
        print(f"{name:12}", *(f"{a:.4g} / {b:.4g};" for a, b in found[name].T), flush=True)
    for label, names in {"all": TUNING + REPORTED, "not tuned on": REPORTED}.items():
        if all(name in found for name in names):
            errors, logs, times = np.array([np.divide(*found[name]) for name in names]).T
            target(f"Error over CatBoost's, {label}", gmean(errors), at_most=0.97)
            target("The worst", errors.max(), at_most=1.1)
            target("Log loss over CatBoost's", gmean(logs[np.isfinite(logs)]), at_most=1)
            target("Time over CatBoost's", gmean(times), at_most=3)


CURVES = {  # The file, the inputs and the outputs.
    "DTI": ("dti", "^cca", "^rcst"),
    "gait": ("gait", "^hip", "^knee"),
    "weather": ("canadian_weather", "^temp_", "^precip_"),
    "uktemp": ("uktemp", "^[xyh]$", "^day"),
    "Adelaide": ("adelaide_monday", "^temp", "^demand"),
    "aemet": ("aemet", "^temp", "^logprec"),
}


def curve_set(folder, name):
    file, inputs, outputs = CURVES[name]
    table = pd.read_csv(folder / f"{file}.csv")
    x = table.filter(regex=inputs).interpolate(axis=1, limit_direction="both")
    return x.to_numpy(float), table.filter(regex=outputs).to_numpy(float)


def held_out_error(model, x, y, targets=lambda y, fold: y):
    folds = GroupKFold(4).split(x, groups=np.random.default_rng(0).permutation(len(x)))
    errors = np.empty_like(y)
    for fold, (train, test) in enumerate(folds):
        errors[test] = (
            clone(model).fit(x[train], targets(y[train], fold)).predict(x[test]) - y[test]
        )
    return np.nanmean(errors**2)


def without_gaps(y, fold):
    middle = np.nanmean(y, 0)
    return (
        middle
        + pd.DataFrame(y - middle).interpolate(axis=1, limit_direction="both").fillna(0).values
    )


def curves(args):
    for name in args.only or CURVES:
        x, y = curve_set(args.data, name)
        process = ConstantKernel() * Matern(np.sqrt(x.shape[1]), nu=1.5) + WhiteKernel()
        ridge = RidgeCV(np.logspace(-3, 5, 17))
        peers = {
            "PCA and ridge": make_pipeline(StandardScaler(), PCA(min(10, x.shape[1])), ridge),
            "forest": RandomForestRegressor(max_features=0.33, random_state=0, n_jobs=2),
            "kriging": make_pipeline(
                StandardScaler(), GaussianProcessRegressor(process, normalize_y=True)
            ),
        }
        errors = {label: held_out_error(peer, x, y, without_gaps) for label, peer in peers.items()}
        best = min(errors, key=errors.get)
        ours = held_out_error(CurveRegressor(), x, y)
        target(
            f"{name}: {ours:.4g} over {best}, {errors[best]:.4g}", ours / errors[best], at_most=1.02
        )


def spoilt(kind, y, fold):
    """A tenth of the curves are swapped and negated, or get a smooth error, or have spikes."""
    rng, y = np.random.default_rng(fold), y.copy()
    rows, size = (
        rng.choice(len(y), max(len(y) // 10, 2), replace=False),
        np.nanstd(y - np.nanmean(y, 0)),
    )
    if kind == "swapped":
        y[rows] = -y[np.roll(rows, 1)]
    elif kind == "smooth":
        phases = rng.uniform(0, 7, (len(rows), 1))
        y[rows] += 8 * size * np.sin(phases + np.linspace(0, 6, y.shape[1]))
    else:
        y[rows] += (
            rng.uniform(-20, 20, y[rows].shape) * size * (rng.uniform(size=y[rows].shape) < 0.1)
        )
    return y


def outliers(args):
    for name in args.only or CURVES:
        x, y = curve_set(args.data, name)
        model = CurveRegressor(loss=jk.losses.Huber())
        clean = held_out_error(model, x, y)
        for kind in "swapped", "smooth", "spikes":
            found = held_out_error(model, x, y, lambda y, fold, kind=kind: spoilt(kind, y, fold))
            target(f"{name}, {kind}: over the clean fit's {clean:.4g}", found / clean, at_most=1.1)


def likelihood(args):
    x, y = casp(args.data, 2000)
    x, scales = np.c_[x, np.random.default_rng(0).normal(size=2000)], np.linspace(1, 3, 10)
    process = GaussianProcessRegressor(RBF(scales) + WhiteKernel(0.3), alpha=0, optimizer=None)
    process.fit(x, y)

    @jax.jit
    @jax.value_and_grad
    def ours(logs):
        gram, noise = jk.kernels.Gaussian(jnp.exp(logs[:-1])).make_gram(x), jnp.exp(logs[-1])
        options = dict(noise=noise, throw=False)
        return jk.marginal_likelihood(gram, y, jk.losses.Square(), noise / len(y), **options)

    logs = process.kernel_.theta
    found, peer = (
        timed(lambda: ours(logs)),
        timed(lambda: process.log_marginal_likelihood(logs, True)),
    )
    difference = np.abs(np.hstack(found.result) / np.hstack(peer.result) - 1).max()
    target("The largest relative difference", difference, at_most=1e-8)
    target(f"Faster by, {peer.best:.2f} / {found.best:.2f} s", peer.best / found.best, at_least=3)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", help="some of the tables, or of the sets of curves")
    run(__doc__, [tables, curves, outliers, likelihood], options)
