"""Cross-validated selection (30 lengthscales x 10 folds) beside a plain NumPy loop."""

import jax
import numpy as np

from benchmarks._common import once, run, target, timed
from benchmarks.flows_tables import LENGTHSCALES, synthetic
from jaxkern import flows, kernels

TABLE = {"sign": 4, "coordinate": 3}


def numpy_descent(gram, y, rule, steps, cross=None, y_held=None):
    coef, best, best_steps = np.zeros(len(y)), np.inf if cross is None else np.mean(y_held**2), 0
    for step in range(1, steps + 1):
        residual = y - gram @ coef
        if rule == "sign":
            coef += 0.01 * np.sign(residual)
        else:
            row = np.argmax(np.abs(residual))
            coef[row] += 0.01 * np.sign(residual[row])
        if cross is not None:
            error = np.mean((y_held - cross @ coef) ** 2)
            if error < best:
                best, best_steps = error, step
            if step - best_steps >= 100:
                break
    return coef, best, best_steps


def numpy_select(x, y, rule, lengthscales):
    squared, scores, steps = (x - x.T) ** 2, [], []
    for lengthscale in lengthscales:
        gram, runs = np.exp(-squared / (2 * lengthscale**2)), []
        for fold in range(10):
            held = np.arange(len(y)) % 10 == fold
            train, cross = gram[np.ix_(~held, ~held)], gram[np.ix_(held, ~held)]
            runs.append(numpy_descent(train, y[~held], rule, 100_000, cross, y[held])[1:])
        scores.append(np.mean(runs, 0)[0])
        steps.append(int(np.mean(runs, 0)[1]))
    index = np.argmin(scores)
    gram = np.exp(-squared / (2 * lengthscales[index] ** 2))
    return np.array(scores), index, numpy_descent(gram, y, rule, steps[index])[0]


def compare(rule, n, repeats):
    x, y, *_ = synthetic(TABLE[rule], 0, n)
    grid = np.geomspace(*LENGTHSCALES[TABLE[rule]], 30)
    ours = timed(lambda: flows.select(kernels.Gaussian(), x, y, rule, lengthscales=grid), 20, 1.0)
    peers = [once(lambda: numpy_select(x, y, rule, grid)) for _ in range(repeats)]
    peer = min(peers, key=lambda timing: timing.best)
    scores, index, _ = peer.result
    difference = np.max(np.abs(ours.result.scores.mean(1) / scores - 1))
    print(
        f"{rule}, n = {n}: {ours.best:.3f} s (first call {ours.first:.1f} s), NumPy "
        f"{peer.best:.2f} s; choices {ours.result.index} and {index}, "
        f"scores within {difference:.0e}"
    )
    return peer.best / ours.best


def small(args):
    for rule in TABLE:
        target(f"{rule}, n = 100, NumPy over ours", compare(rule, 100, 3), at_least=20)


def large(args):
    for rule in TABLE:
        print(f"{rule}, n = 1,000, NumPy over ours: {compare(rule, 1000, 1):.3g}", flush=True)


def memory(args):
    x, y, *_ = synthetic(4, 0, 1000)
    gram = kernels.Gaussian()(x)

    def scratch(steps):
        fit = jax.jit(lambda k: flows.descend(k, y, "sign", max_steps=steps, throw=False).coef)
        return fit.lower(gram).compile().memory_analysis().temp_size_in_bytes

    target("memory for 1e6 steps over 1e3", scratch(10**6) / scratch(10**3), at_most=1.01)


if __name__ == "__main__":
    run(__doc__, [small, large, memory])
