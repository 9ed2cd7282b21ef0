"""Seeded random problems in both dtypes, judged by `oracle` and by finite differences.

A case is one compiled program for each dtype. Its problems differ only in their values.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk
from tests import oracle

K, L = jk.kernels, jk.losses
N, NEW = 60, 40
LOSSES = {
    "square": lambda p: L.Square(),
    "Huber": lambda p: L.Huber(p, 1),
    "row Huber": L.Huber,
    "squared tube": L.SquaredEpsilonInsensitive,
    "tube": L.EpsilonInsensitive,
    "pinball": L.Pinball,
    "hinge": lambda p: L.Hinge(),
    "logistic": lambda p: L.Logistic(),
    "softmax": lambda p: L.Softmax(),
    "multiclass hinge": lambda p: L.MulticlassHinge(),
}
CLASSES = ("hinge", "logistic", "softmax", "multiclass hinge")


class Case(NamedTuple):
    loss: str
    gram: str  # "dense", "matrix_free", "features", "curves" or "elastic net"
    intercept: bool = True
    m: int = 1


CASES = [
    Case("square", "dense", False),
    Case("Huber", "dense"),
    Case("tube", "dense"),
    Case("square", "elastic net", False),
    Case("softmax", "dense", m=4),
    Case("pinball", "curves", m=5),
    Case("hinge", "dense"),
    Case("pinball", "dense", False),
    Case("logistic", "dense"),
    Case("squared tube", "matrix_free"),
    Case("Huber", "features", False),
    Case("hinge", "features"),
    Case("multiclass hinge", "dense", m=3),
    Case("row Huber", "curves", m=5),
    Case("square", "curves", m=5),
    Case("Huber", "elastic net"),
    Case("tube", "features"),
    Case("logistic", "features"),
    Case("softmax", "features", m=4),
    Case("multiclass hinge", "features", m=3),
    Case("Huber", "features", m=3),
    Case("softmax", "matrix_free", m=4),
    Case("softmax", "elastic net", m=3),
    Case("multiclass hinge", "dense", m=5),
]


def draw(case, seed):
    """A problem in numbers that float32 holds exactly, and what kind it is."""
    rng = np.random.default_rng([CASES.index(case), seed])
    wide, ordinary = case.gram == "elastic net", seed % 4 != 3
    d = rng.choice([10, 100] if wide else [1, 2, 5])
    x = np.pad(rng.normal(size=(N + NEW, d)), ((0, 0), (0, (100 if wide else 5) - d)))
    signal = x[:, :5] @ rng.normal(size=(5, case.m)) / min(d, 5) ** 0.5
    y = (np.sin(2 * signal) if rng.random() < 0.5 else signal) + 0.3 * rng.normal(size=signal.shape)
    p = rng.uniform(0.1, 0.9) if case.loss == "pinball" else 10 ** rng.uniform(-1.5, 0)
    explicit = case.gram in ("features", "elastic net")
    mix = np.eye(3)[2 if explicit else rng.choice(3, p=[0.6, 0.2, 0.2])]
    x = x / (10 ** rng.uniform(-0.5, 1) if mix[0] else d**0.5)
    weights = 10 ** rng.uniform(-3, 3, N) if rng.random() < 0.15 else np.ones(N)
    if case.loss in CLASSES and case.m == 1:
        y = np.where(y > np.median(y), 1.0, -1.0)
    elif case.loss in CLASSES:  # At times the last class has no row.
        y = np.eye(case.m)[y[:, : case.m - (rng.random() < 0.15)].argmax(1)]
    elif rng.random() < 0.15:
        y = y + 100
    if not ordinary:
        x = x if mix[0] else x * 10 ** rng.uniform(-2, 2, x.shape[1])
        unit = 1 if case.loss in CLASSES else 10 ** rng.uniform(-3, 3)
        y, p = y * unit, p * (1 if case.loss == "pinball" else unit)
    share = 10 ** rng.uniform(-7, 0)  # `lam` over the mean of the Gram's diagonal.
    lam = share * np.trace(oracle.kernel(mix, x[:N], x[:N])) / N
    numbers = dict(x=x, y=y, weights=weights, mix=mix, lam=lam, p=p, rho=10 ** rng.uniform(-1, 1))
    return {k: np.float32(v).astype(float) for k, v in numbers.items()}, ordinary, share


def _error(case, logs, x, y, weights, mix, lam, p, rho, max_steps=None):
    """The test error, as a function of the logarithms of factors on `lam`, `x` and `p`."""
    lam, x, p = (v * jnp.exp(t) for v, t in zip((lam, x, p), logs, strict=True))
    kernel, options = mix[0] * K.Gaussian() + mix[1] * K.Polynomial(3) + mix[2] * K.Linear(), {}
    if case.gram == "curves":
        kernel = K.Separable(kernel, K.Laplace(), np.arange(case.m, dtype=np.float32))
    elif case.gram == "matrix_free":
        options = dict(gram=case.gram)
    elif case.gram != "dense":
        kernel = K.Linear()
        options = (
            {} if case.gram == "features" else dict(regularizer=jk.regularizers.ElasticNet(rho))
        )
    options |= dict(weights=weights, intercept=case.intercept, max_steps=max_steps, throw=False)
    model = jk.fit(kernel, x[:N], y[:N], LOSSES[case.loss](p), lam, **options)
    predicted = model(x[N:])
    if case.m > 1 and case.loss in CLASSES:  # The score of a class with no row is not determined.
        seen = jnp.any(y[:N] > 0, 0)
        predicted = seen * (predicted - jnp.sum(seen * predicted, 1, keepdims=True) / seen.sum())
    s = model.solution
    fields = dict(coef=s.coef, dual=s.dual, intercept=s.intercept, gap=s.gap, status=s.status)
    return jnp.mean((predicted - y[N:]) ** 2), fields | dict(predicted=predicted, steps=s.steps)


@functools.cache
def _program(case, derivatives):
    error = functools.partial(_error, case)
    return jax.jit(jax.value_and_grad(error, has_aux=True) if derivatives else error)


def solve(case, problem, dtype, logs=(0, 0, 0), derivatives=True, **limit):
    with jax.enable_x64(dtype == np.float64):
        arrays = {k: np.asarray(v, dtype) for k, v in problem.items()} | limit
        found = jax.device_get(_program(case, derivatives)(np.asarray(logs, dtype), **arrays))
    (error, fields), gradient = found if derivatives else (found, None)
    return fields | dict(error=error, gradient=gradient)


def _certified(case, problem, found):
    """The oracle's objective and gap, or an infinite gap if the dual is infeasible."""
    x, weights, grid = problem["x"][:N], problem["weights"], np.arange(case.m)
    mass, outputs, rho = (weights / weights.sum())[:, None], np.eye(case.m), None
    gram = oracle.kernel(problem["mix"], x, x)
    if case.gram == "curves":
        mass, outputs = mass / case.m, np.exp(-oracle.LONG(abs(grid - grid[:, None])))
    elif case.gram == "elastic net":
        gram, rho = oracle.LONG(x), problem["rho"]
    given = case.loss, problem["p"], problem["y"][:N], mass, problem["lam"], gram, outputs, rho
    primal, dual, outside = oracle.values(
        *given, *(found[k] for k in ("coef", "dual", "intercept"))
    )
    return primal, primal - dual if outside < 64 * np.finfo(found["gap"].dtype).eps else np.inf


def _differences(case, problem, h):
    def at(logs):
        return solve(case, problem, np.float64, logs)["error"]

    return np.array([(at(h * e) - at(-h * e)) / (2 * h) for e in np.eye(3)])


def _slopes(case, problem, double):
    """Central differences, or None if they depend on the step: at a kink, or in noise."""
    fine = _differences(case, problem, 1e-4)

    def near(other):
        return np.allclose(other, fine, rtol=1e-3, atol=1e-6 * double["error"])

    return fine if near(double["gradient"]) or near(_differences(case, problem, 1e-3)) else None


def _pieces(case, problem, found):
    """Which duals are zero or on a bound. The derivative jumps where this changes."""
    a, p = found["dual"], problem["p"]
    if case.loss == "row Huber":
        a = np.sqrt((a**2).mean(1))
    bounds = {"Huber": [p, -p], "row Huber": [p], "pinball": [p, p - 1], "squared tube": [0]}
    smooth = case.loss in ("square", "logistic", "softmax")
    levels = [] if smooth else bounds.get(case.loss, [0, 1, -1])
    flags = [np.isclose(a, level, rtol=1e-6, atol=0) for level in levels]
    if case.gram == "elastic net":
        flags.append(abs(problem["x"][:N].T @ found["coef"]) > problem["rho"])
    return np.concatenate([[], *map(np.ravel, flags)])


def error_of(case, problem, found, exact):
    """The largest error of the predictions, over the spread of `y` or of the exact ones."""
    spread = max(problem["y"].std(), exact["predicted"].std())
    return abs(found["predicted"] - exact["predicted"]).max() / spread


def judge(case, seed):
    """What happened to one problem. The verdicts in `FAULTS` must never occur."""
    problem, ordinary, share = draw(case, seed)
    double, single = (solve(case, problem, dtype) for dtype in (np.float64, np.float32))
    if double["status"]:
        yield "float64: ordinary refused" if ordinary else "float64: badly scaled refused"
        return
    yield "float64: converged"
    objective, gap = _certified(case, problem, double)
    if not gap <= double["gap"] + 1e-17 * problem["y"].var():
        yield "float64: gap too small"
    if not gap <= 2e-6 * objective + 1e-16 * problem["y"].var():
        yield "float64: wrong value"
    slopes = _slopes(case, problem, double)
    if slopes is not None:
        yield "float64: derivative checked"
        if not np.allclose(double["gradient"], slopes, rtol=1e-2, atol=1e-4 * double["error"]):
            yield "float64: wrong derivative"
    if single["status"]:
        offset = not case.intercept and problem["y"].mean() > 50  # The residuals are then huge.
        easy = ordinary and share > 1e-4 and not offset
        yield "float32: ordinary refused" if easy else "float32: hard refused"
        return
    yield "float32: converged"
    if not _certified(case, problem, single)[1] <= single["gap"]:
        yield "float32: gap too small"
    if not error_of(case, problem, single, double) <= 0.01:
        yield "float32: wrong value"
    same = np.array_equal(*(_pieces(case, problem, found) for found in (single, double)))
    if slopes is not None and share >= 1e-5 and same:
        yield "float32: derivative checked"
        if not np.allclose(single["gradient"], slopes, rtol=0.05, atol=2e-3 * double["error"]):
            yield "float32: wrong derivative"


FAULTS = ("ordinary refused", "gap too small", "wrong value", "wrong derivative")


def sweep(case, seeds):
    """The seeds that got each verdict."""
    verdicts = collections.defaultdict(list)
    for seed in seeds:
        for verdict in judge(case, seed):
            verdicts[verdict].append(seed)
    return dict(verdicts)
