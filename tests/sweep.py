"""Seeded random problems in each of the `MODES`, judged by `oracle` and by finite differences.

A case is one compiled program for each mode. Its problems differ only in their values.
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


def _power(y, prediction):
    return jnp.abs(y - prediction) ** 1.5 / 1.5


def _pinball(y, prediction, tau):
    return jnp.maximum(tau * (y - prediction), (tau - 1) * (y - prediction))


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
    "power formula": lambda p: L.FromFunction(_power),
    "pinball formula": lambda p: L.FromFunction(_pinball, p),
}
SERIES = {"polynomial tensor": (0, 0, 1), "series tensor": (1, 1, 0.5)}
CENTRES = 15
MODES = {  # How far a prediction, and a gradient, may be off: see `error_of` and `judge`.
    "default": (1e-4, 1e-2, 1e-4),  # float32 data, with JAX as it comes.
    "float32": (1e-2, 5e-2, 2e-3),  # The same with `precision="float32"`.
    "rounded Gram": (1e-2, 5e-2, 2e-3),  # `solve` on `kernel(x)`, which is float32.
}
KINKED = ("tube", "pinball", "hinge", "multiclass hinge", "pinball formula")
CLASSES = ("hinge", "logistic", "softmax", "multiclass hinge")


class Case(NamedTuple):
    loss: str
    gram: str  # "dense", "matrix_free", "features", "curves", "elastic net", "nystrom" or a tensor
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
    Case("square", "nystrom"),
    Case("Huber", "nystrom"),
    Case("square", "polynomial tensor"),
    Case("Huber", "series tensor", False),
    Case("power formula", "dense"),
    Case("pinball formula", "dense"),
    Case("square", "features"),
]


def draw(case, seed):
    """A problem in numbers that float32 holds exactly, and what kind it is."""
    rng = np.random.default_rng([CASES.index(case), seed])
    wide, ordinary = case.gram == "elastic net", seed % 4 != 3
    d = rng.choice([10, 100] if wide else [1, 2, 5])
    x = np.pad(rng.normal(size=(N + NEW, d)), ((0, 0), (0, (100 if wide else 5) - d)))
    signal = x[:, :5] @ rng.normal(size=(5, case.m)) / min(d, 5) ** 0.5
    y = (np.sin(2 * signal) if rng.random() < 0.5 else signal) + 0.3 * rng.normal(size=signal.shape)
    p = rng.uniform(0.1, 0.9) if "pinball" in case.loss else 10 ** rng.uniform(-1.5, 0)
    explicit = case.gram in ("features", "elastic net", *SERIES)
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
        y, p = y * unit, p * (1 if "pinball" in case.loss else unit)
    share = 10 ** rng.uniform(-10, 0)  # `lam` over the mean of the Gram's diagonal.
    lam = share * np.trace(oracle.kernel(mix, x[:N], x[:N])) / N
    numbers = dict(x=x, y=y, weights=weights, mix=mix, lam=lam, p=p, rho=10 ** rng.uniform(-1, 1))
    return {k: np.float32(v).astype(float) for k, v in numbers.items()}, ordinary, share


def _error(case, mode, logs, x, y, weights, mix, lam, p, rho, max_steps=None):
    """The test error, as a function of the logarithms of factors on `lam`, `x` and `p`."""
    lam, x, p = (v * jnp.exp(t) for v, t in zip((lam, x, p), logs, strict=True))
    kernel, options = mix[0] * K.Gaussian() + mix[1] * K.Polynomial(3) + mix[2] * K.Linear(), {}
    if case.gram == "curves":
        kernel = K.Separable(kernel, K.Laplace(), np.arange(case.m, dtype=np.float32))
    elif case.gram == "matrix_free":
        options = dict(gram=case.gram)
    elif case.gram == "nystrom":
        options = dict(gram=case.gram, centres=x[:CENTRES])
    elif case.gram == "polynomial tensor":
        kernel = K.PolynomialTensor(2)
    elif case.gram == "series tensor":
        kernel = K.PowerSeriesTensor(SERIES[case.gram])
    elif case.gram != "dense":
        kernel = K.Linear()
        options = (
            {} if case.gram == "features" else dict(regularizer=jk.regularizers.ElasticNet(rho))
        )
    options |= dict(weights=weights, intercept=case.intercept, max_steps=max_steps, throw=False)
    options |= dict(y=y[:N], loss=LOSSES[case.loss](p), lam=lam)
    if mode == "rounded Gram":
        s = jk.solve(kernel(x[:N]), **options)
        predicted = s.predict(kernel(x[N:], x[:N]))
    else:
        model = jk.fit(kernel, x[:N], **options, **{"precision": mode} if mode == "float32" else {})
        s, predicted = model.solution, model(x[N:])
    if case.m > 1 and case.loss in CLASSES:  # The score of a class with no row is not determined.
        seen = jnp.any(y[:N] > 0, 0)
        predicted = seen * (predicted - jnp.sum(seen * predicted, 1, keepdims=True) / seen.sum())
    fields = dict(coef=s.coef, dual=s.dual, intercept=s.intercept, gap=s.gap, status=s.status)
    fields |= dict(primal=s.primal, objective=s.objective)
    return jnp.mean((predicted - y[N:]) ** 2), fields | dict(
        predicted=predicted, steps=s.steps, estimate=getattr(s, "prediction_error", None)
    )


@functools.cache
def _program(case, mode, derivatives):
    error = functools.partial(_error, case, mode)
    return jax.jit(jax.value_and_grad(error, has_aux=True) if derivatives else error)


def solve(case, problem, mode, logs=(0, 0, 0), derivatives=True, **limit):
    """`mode` is one of `MODES`, or "float64" for float64 data with JAX set to it."""
    dtype = np.float64 if mode == "float64" else np.float32
    with jax.enable_x64(dtype == np.float64):
        arrays = {k: np.asarray(v, dtype) for k, v in problem.items()} | limit
        found = jax.device_get(_program(case, mode, derivatives)(np.asarray(logs, dtype), **arrays))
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
    elif case.gram in SERIES:
        gram, rho = oracle.monomials(SERIES[case.gram], x), "tensor"
    elif case.gram == "nystrom":
        features = oracle.whitened(gram[:, :CENTRES], gram[:CENTRES, :CENTRES])
        # They are so nearly dependent that no dual point serves two factors of the centres' Gram.
        kappa = problem["p"] if case.loss == "Huber" else np.inf
        least = oracle.least_objective(features, problem["y"][:N], mass, problem["lam"], kappa)
        return least, abs(found["objective"] - least)
    given = case.loss, problem["p"], problem["y"][:N], mass, problem["lam"], gram, outputs, rho
    linear = (x, found["primal"]) if case.gram == "features" else None
    primal, dual, outside = oracle.values(
        *given, *(found[k] for k in ("coef", "dual", "intercept")), linear
    )
    return primal, primal - dual if outside < 64 * np.finfo(found["gap"].dtype).eps else np.inf


def _differences(case, problem, h):
    def at(logs):
        return solve(case, problem, "float64", logs)["error"]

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
    bounds = {"Huber": [p, -p], "row Huber": [p], "squared tube": [0]}
    bounds |= dict.fromkeys(["pinball", "pinball formula"], [p, p - 1])
    smooth = case.loss in ("square", "logistic", "softmax", "power formula")
    levels = [] if smooth else bounds.get(case.loss, [0, 1, -1])
    flags = [np.isclose(a, level, rtol=1e-6, atol=0) for level in levels]
    if case.gram == "elastic net":
        flags.append(abs(problem["x"][:N].T @ found["coef"]) > problem["rho"])
    return np.concatenate([[], *map(np.ravel, flags)])


def error_of(case, problem, found, exact):
    """The largest error of the predictions, over the spread of `y` or of the exact ones."""
    spread = max(problem["y"].std(), exact["predicted"].std())
    return abs(found["predicted"] - exact["predicted"]).max() / spread


def _noise(case, problem, double):
    """How far the float64 answer itself moves when `x` moves by a few roundings."""
    moved = (solve(case, problem, "float64", (0, k * 1e-15, 0)) for k in (-1, 1, 2))
    return max(error_of(case, problem, each, double) for each in moved)


def judge(case, seed, modes=MODES):
    """What happened to one problem. The verdicts in `FAULTS` must never occur."""
    problem, ordinary, share = draw(case, seed)
    double = solve(case, problem, "float64")
    if double["status"]:
        # A stored tensor's rounding grows as 1 / lam³.
        is_easy = ordinary and (case.gram != "series tensor" or share > 1e-4)
        yield "float64: ordinary refused" if is_easy else "float64: hard refused"
        return
    yield "float64: converged"
    objective, gap = _certified(case, problem, double)
    if case.gram != "nystrom" and not gap <= double["gap"] + 1e-17 * problem["y"].var():
        yield "float64: gap too small"
    # The oracle reads `coef`, whose rounding moves the fit by eps over `lam`. On a kink the gap is
    # of the first order in that. A kink's slope has no unit, so the move counts beside the size of
    # `y`.
    unit = min(problem["y"].std(), 1) if case.loss in KINKED and case.loss not in CLASSES else 1
    slack = 1e-14 / (share * unit) if case.loss in KINKED else 0
    if not gap <= (2e-6 + slack) * objective + 1e-16 * problem["y"].var():
        yield "float64: wrong value"
    slopes = _slopes(case, problem, double)
    if slopes is not None:
        yield "float64: derivative checked"
        if not np.allclose(double["gradient"], slopes, rtol=1e-2, atol=1e-4 * double["error"]):
            yield "float64: wrong derivative"
    for mode in modes:
        if mode == "rounded Gram" and case.gram != "dense":
            continue
        found = solve(case, problem, mode)
        if found["status"]:
            offset = not case.intercept and problem["y"].mean() > 50  # The residuals are then huge.
            easy = mode == "default" or (
                ordinary and share > 1e-2 and not offset and case.gram != "nystrom"
            )
            yield f"{mode}: ordinary refused" if easy else f"{mode}: hard refused"
            continue
        yield f"{mode}: converged"
        value, rtol, atol = MODES[mode]
        error = error_of(case, problem, found, double)
        if not (error <= value or error <= min(3 * _noise(case, problem, double), 10 * value)):
            yield f"{mode}: wrong value"
        same = np.array_equal(*(_pieces(case, problem, each) for each in (found, double)))
        if slopes is not None and same:
            yield f"{mode}: derivative checked"
            if not np.allclose(found["gradient"], slopes, rtol=rtol, atol=atol * double["error"]):
                yield f"{mode}: wrong derivative"


FAULTS = ("ordinary refused", "gap too small", "wrong value", "wrong derivative")


def sweep(case, seeds, modes=MODES):
    """The seeds that got each verdict."""
    verdicts = collections.defaultdict(list)
    for seed in seeds:
        for verdict in judge(case, seed, modes):
            verdicts[verdict].append(seed)
    return dict(verdicts)
