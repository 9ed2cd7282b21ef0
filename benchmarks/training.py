"""Work inside a training loop that has no short hand-written rival, beside the last release."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import jaxkern as jk
from benchmarks._common import read, run, target, timed
from benchmarks._release import both, fresh

K, L = jk.kernels, jk.losses
TASKS, ROWS, CLASSES = 32, 25, 5
LABELS = np.eye(CLASSES)[np.arange(ROWS) % CLASSES]


def start(double):
    jax.config.update("jax_enable_x64", double)
    jnp.zeros(()).block_until_ready()  # Starting the backend is no part of any job.


def head_step(name):
    """The gradient of a linear embedding, through a classifier fitted on each of a few tasks."""
    rng = np.random.default_rng(0)
    centres = LABELS @ rng.normal(size=(TASKS, CLASSES, 64)) / 3
    x, new = (centres + rng.normal(size=(2, TASKS, ROWS, 64))) / 2

    def of_task(embedding, x, new):
        x, new = x @ embedding, new @ embedding
        solution = jk.solve(x @ x.T, LABELS, getattr(L, name)(), 0.01, throw=False)
        return -jnp.mean(LABELS * jax.nn.log_softmax(solution.predict(new @ x.T)))

    def error(embedding, x, new):
        return jnp.mean(jax.vmap(of_task, (None, 0, 0))(embedding, x, new))

    embedding = rng.normal(size=(64, 32)) / 8
    return jax.jit(jax.value_and_grad(error)), [jnp.asarray(a) for a in (embedding, x, new)]


def head_seconds(name, double):
    start(double)
    step, arguments = head_step(name)
    found = timed(lambda: step(*arguments), 20)
    return found.first, found.best, float(found.result[0])


def heads(args):
    later = {}
    for name in "Softmax", "MulticlassHinge":
        for double in False, True:
            new, old = both(head_seconds, name, double)
            assert np.isclose(new[2], old[2], rtol=1e-3)
            label = f"{name}, float{64 if double else 32}"
            target(f"{label}: first, {new[0]:.1f} / {old[0]:.1f} s", new[0] / old[0], at_most=0.5)
            times = f"{1e3 * new[1]:.1f} / {1e3 * old[1]:.1f} ms"
            target(f"{label}: later, {times}", new[1] / old[1], at_most=1)
            later[double] = new[1]
    target("MulticlassHinge, float32 over float64", later[False] / later[True], at_most=1)


def small_curves(folder, name):
    """Standardised inputs and centred curves, in units of their spread."""
    table = read(folder, name)
    table = table[:, 4:] if name == "canadian_weather.csv" else table
    x, y = np.split(table[:, table.shape[1] % 2 :], 2, 1)
    x, y = ((a - a.mean(0)) / (a - a.mean(0)).std() for a in (x, y))
    theta = np.linspace(0, 1, y.shape[1])
    return K.Separable(K.Gaussian(x.shape[1] ** 0.5), K.Laplace(0.1), theta), x, y


CURVE_LOSSES = {
    "Huber, p = 2": lambda kappa: L.Huber(kappa),
    "Huber, p = 1": lambda kappa: L.Huber(kappa, 1),
    "squared tube": lambda kappa: L.SquaredEpsilonInsensitive(kappa),
}


def curve_program(folder, name, loss, grid):
    kernel, x, y = small_curves(folder, name)

    def predict(kernel, x, y, lam, kappa):
        return jk.fit(kernel, x, y, CURVE_LOSSES[loss](kappa), lam, throw=False)(x)

    values = 1e-3, 0.3
    if grid:
        predict = jax.vmap(predict, (None, None, None, 0, 0))
        values = (a.ravel() for a in np.meshgrid(np.logspace(-4, -2, 4), [0.1, 0.2, 0.4, 0.8]))
    return jax.jit(predict), [kernel, *map(jnp.asarray, (x, y, *values))]


def curve_seconds(*job):
    start(double=False)
    program, arguments = curve_program(*job)
    return timed(lambda: program(*arguments), 20, 1.0)[:2]


def curves(args):
    for grid in False, True:
        ratios = []
        for name in "canadian_weather.csv", "gait.csv":
            for loss in CURVE_LOSSES:
                new, old = both(curve_seconds, args.data, name, loss, grid)
                print(
                    f"{name:21} {loss}: first {new[0]:.1f} / {old[0]:.1f} s, later "
                    f"{1e3 * new[1]:.2f} / {1e3 * old[1]:.2f} ms",
                    flush=True,
                )
                ratios.append(np.divide(old, new))
        label = "Over 16 values of lam and kappa" if grid else "Alone"
        for kind, ratio in zip(("first", "later"), gmean(ratios), strict=True):
            target(f"{label}: {kind} calls faster by, geometric mean", ratio, at_least=2)


def warm_jobs(folder):
    """For each job, a solve as a function of `init` and of one number that training moves."""
    table = read(folder, "casp.csv")[:2000]
    y, x = np.split((table - table.mean(0)) / table.std(0), [1], 1)
    y = y[:, 0]

    def regression(rows, loss, targets=y):
        def fit(init, scale):
            options = dict(intercept=True, init=init, throw=False)
            return jk.fit(K.Gaussian(2 * scale), x[:rows], targets[:rows], loss, 1e-3, **options)

        return fit

    def head(loss):
        embedding, x, _ = head_step(type(loss).__name__)[1]
        change = np.random.default_rng(1).normal(size=embedding.shape) / 8

        def of_task(init, x):
            return jk.solve(x @ x.T, LABELS, loss, 0.01, init=init, throw=False)

        return lambda init, t: jax.vmap(of_task)(init, x @ (embedding + (t - 1) * change))

    return {
        "Huber, 500 rows": regression(500, L.Huber(0.3)),
        "Huber, 2,000 rows": regression(2000, L.Huber(0.3)),
        "Logistic, 500 rows": regression(500, L.Logistic(), np.sign(y)),
        "Softmax head": head(L.Softmax()),
        "SVR, 500 rows": regression(500, L.EpsilonInsensitive(0.1)),
        "SVR, 2,000 rows": regression(2000, L.EpsilonInsensitive(0.1)),
        "Hinge, 500 rows": regression(500, L.Hinge(), np.sign(y)),
        "MulticlassHinge head": head(L.MulticlassHinge()),
    }


def warm_seconds(folder, double, change=1e-3, count=10):
    """A run of solves, each `change` from the last: all from None, then each from the last."""
    start(double)
    scales = 1 + change * jnp.arange(count + 1.0)
    found = {}
    for name, solve in warm_jobs(folder).items():

        def walk(last, scales, solve=solve):
            def step(last, scale):
                new = solve(last, scale)
                return None if last is None else new, new.converged

            return jax.lax.scan(step, last, scales)[1]

        first = jax.jit(solve)(None, scales[0])
        program = jax.jit(walk)
        runs = [timed(partial(program, last, scales[1:]), 5, 1.0) for last in (None, first)]
        assert all(np.all(each.result) for each in runs)
        found[name] = [each.best / count for each in runs]
    return found


def warm(args):
    for double in False, True:
        for name, (cold, hot) in fresh(warm_seconds, args.data, double).items():
            label = f"{name}, float{64 if double else 32}: {1e3 * hot:.1f} / {1e3 * cold:.1f} ms"
            target(label, hot / cold, at_most=1 / 3)


if __name__ == "__main__":
    run(__doc__, [heads, curves, warm])
