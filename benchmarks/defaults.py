"""The estimators with no arguments, beside a full search and scikit-learn's SVC and SVR."""

import time
import warnings

import numpy as np
import statsmodels.api as sm
from scipy.special import huber
from sklearn import datasets
from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

import jaxkern as jk
from benchmarks._common import read, run, target
from jaxkern.sklearn import KernelClassifier, KernelRegressor


def folds(kind, x):
    return kind(n_splits=5, n_repeats=3 if len(x) < 600 else 1, random_state=0)


def compare(name, x, y, ours, peer, cv, margin):
    def score(estimator):
        start = time.perf_counter()
        return cross_val_score(estimator, x, y, cv=cv).mean(), time.perf_counter() - start

    found = [score(each) for each in (ours, peer, make_pipeline(StandardScaler(), peer))]
    cells = ", ".join(f"{value:.3f} in {seconds:.1f} s" for value, seconds in found)
    lead = found[0][0] - max(found[1][0], found[2][0])
    target(f"{name}: ours, peer, scaled peer {cells}; lead", lead, at_least=-margin)


def regression_sets(folder):
    casp, tecator = read(folder, "casp.csv")[:4000], read(folder, "tecator.csv")
    exercise, body = datasets.load_linnerud(return_X_y=True)
    return {
        "diabetes": datasets.load_diabetes(return_X_y=True),
        "linnerud, weight": (exercise, body[:, 0]),
        "tecator, fat": (tecator[:, :100], tecator[:, 100]),
        "casp, 4,000 rows": (casp[:, 1:], casp[:, 0]),
    }


def classes(args):
    for name in "iris", "wine", "breast_cancer", "digits":
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        compare(name, x, y, KernelClassifier(), SVC(), folds(RepeatedStratifiedKFold, x), 0.005)


def regression(args):
    for name, (x, y) in regression_sets(args.data).items():
        compare(name, x, y, KernelRegressor(), SVR(), folds(RepeatedKFold, x), 0.01)


def outliers(args):
    """A twentieth of the training targets move up by 20 to 100 standard deviations."""
    for name, (x, y) in regression_sets(args.data).items():
        if len(y) < 100:  # Its clean R² is negative.
            continue
        rng = np.random.default_rng(0)
        train, test = np.split(rng.permutation(len(y)), [3 * len(y) // 4])
        dirty = y[train].copy()
        dirty[: len(train) // 20] += y.std() * rng.uniform(20, 100, len(train) // 20)
        for loss in jk.losses.Huber(0.2 * y.std()), jk.losses.Absolute():
            start = time.perf_counter()
            clean, spoilt = (
                KernelRegressor(loss=loss).fit(x[train], each).score(x[test], y[test])
                for each in (y[train], dirty)
            )
            seconds = time.perf_counter() - start
            label = f"{name}, {type(loss).__name__}: {spoilt:.3f} of {clean:.3f}, {seconds:.1f} s"
            target(label, spoilt / clean, at_least=0.9)


def unused_sets(folder):
    """None of these had a part in setting a constant of the estimators."""

    def table(name, target, without=()):
        data = getattr(sm.datasets, name).load_pandas().data.select_dtypes("number")
        return data.drop(columns=[target, *without]).to_numpy(), data[target].to_numpy()

    stations = read(folder, "uktemp.csv")
    return {
        "anes96": table("anes96", "PID", ["vote"]),
        "engel": table("engel", "foodexp"),
        "fair": table("fair", "rate_marriage"),
        "grunfeld": table("grunfeld", "invest"),
        "randhie": table("randhie", "mdvis"),
        "uktemp": (stations[:, :3], np.nanmean(stations[:, 3:], 1)),
    }


LOSSES = {
    "square": (jk.losses.Square(), lambda y, f: (y - f) ** 2 / 2),
    "Huber": (jk.losses.Huber(0.3), lambda y, f: huber(0.3, y - f)),
    "hinge": (jk.losses.Hinge(), lambda y, f: np.maximum(1 - y * f, 0)),
    "pinball": (jk.losses.Pinball(0.9), lambda y, f: np.maximum(0.9 * (y - f), 0.1 * (f - y))),
}


def held_out_losses(x, y, loss, value):
    """Of the estimator, and of a search over seven lengthscales on the standardised features."""
    is_margin = isinstance(loss, jk.losses.Hinge)
    y = np.where(y >= np.median(y), 1.0, -1.0) if is_margin else (y - y.mean()) / y.std()
    kernel = jk.kernels.Gaussian(x.shape[1] ** 0.5 * 2.0 ** np.arange(-3, 4)[:, None])
    found = []
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(len(y))
        train, test = np.split(order, [400 if len(y) > 800 else 120])
        model = (KernelClassifier if is_margin else KernelRegressor)(loss=loss)
        model.fit(x[train], y[train])
        ours = (model.decision_function if is_margin else model.predict)(x[test])
        z = StandardScaler().fit(x[train]).transform(x)
        with warnings.catch_warnings(action="ignore"):  # Of a lengthscale on the grid's edge.
            searched = jk.search(kernel, z[train], y[train], loss)(z[test])
        found.append([value(y[test], np.asarray(each)).mean() for each in (ours, searched)])
    return np.mean(found, 0)


def against_search(args):
    """Means over ten random splits. For the hinge, the classes are the targets' two halves."""
    for name, (x, y) in unused_sets(args.data).items():
        for label, each in LOSSES.items():
            ours, searched = held_out_losses(x, y, *each)
            target(
                f"{name}, {label}: {ours:.4f} over {searched:.4f}", ours / searched, at_most=1.03
            )


if __name__ == "__main__":
    run(__doc__, [against_search, classes, regression, outliers])
