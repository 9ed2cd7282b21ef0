"""The estimators with no arguments, beside scikit-learn's SVC and SVR, scaled and not."""

import time

import numpy as np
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


if __name__ == "__main__":
    run(__doc__, [classes, regression, outliers])
