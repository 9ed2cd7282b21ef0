"""The main jobs, for `compile`, `device` and `sequential`. The manual lists them by name."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

import jaxkern as jk

L = jk.losses
FEATURES = 9
LENGTHSCALE = 2.1
KERNEL = jk.kernels.Gaussian(LENGTHSCALE)
KAPPA = 0.5
SVR = L.EpsilonInsensitive(0.1)
GRID = np.geomspace(1, 1000, 30)
TIMES = np.linspace(0, 1, 100)


class Job(NamedTuple):
    """`run(x, y, p, precision=)` gives an array, and whether all converged. `p` is often `lam`."""

    name: str
    rows: int
    p: float
    run: Callable
    plain: Callable | None = None  # The same array in plain JAX, which checks nothing.

    def with_gradient(self, run=None, **precision):
        """A function that gives the array, whether all converged, and a derivative in `p`."""

        def loss(p, x, y):
            values, converged = (run or self.run)(x, y, p, **precision)
            return jnp.mean(values**2), (values, jnp.all(converged))

        def fn(x, y, p):
            slope, found = jax.grad(loss, has_aux=True)(p, x, y)
            return *found, slope

        return fn


def synthetic(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, FEATURES))
    return x, np.sin(x[:, 0] + x[:, 1]) + x[:, 2] / 2 + 0.2 * rng.standard_t(3, rows)


def _fit(loss, **options):
    def run(x, y, lam, **precision):
        model = jk.fit(KERNEL, x, y, loss, lam, throw=False, **options, **precision)
        return model(x[:100] + 0.1), model.converged

    return run


def _by_reweighting(rounds):
    """One round is ridge regression, and more of them approach Huber's."""

    def gram(x, z):
        return jnp.exp(-jnp.sum((x[:, None] - z) ** 2, 2) / (2 * LENGTHSCALE**2))

    def run(x, y, lam, **precision):
        matrix = gram(x, x)

        def once(state, _):
            factor = jnp.linalg.cholesky(matrix + jnp.diag(len(y) * lam * state[1]))
            coef = cho_solve((factor, True), y)
            return (coef, jnp.maximum(jnp.abs(y - matrix @ coef) / KAPPA, 1)), None

        with jax.default_matmul_precision("highest"):
            coef = jax.lax.scan(jax.checkpoint(once), (0 * y, 0 * y + 1), None, rounds)[0][0]
            return gram(x[:100] + 0.1, x) @ coef, True

    return run


def _curves(x, y, lam, **precision):
    kernel = jk.kernels.Separable(KERNEL, jk.kernels.Laplace(0.3), TIMES.astype(y.dtype))
    curves = jnp.sin(y[:, None] + 6 * TIMES.astype(y.dtype))
    model = jk.fit(kernel, x, curves, L.Huber(0.1), lam, throw=False, **precision)
    return model(x[:100] + 0.1), model.converged


def _classes(x, y, lam, **precision):
    labels = jax.nn.one_hot(jnp.argmax(x[:, :5] + y[:, None] * x[:, 4:], 1), 5, dtype=y.dtype)
    return _fit(L.Softmax(), intercept=True)(x, labels, lam, **precision)


def _vmapped(x, y, lam, **precision):
    gram = KERNEL.make_gram(x, **precision)
    solve = jax.vmap(lambda lam: jk.solve(gram, y, L.Huber(KAPPA), lam, throw=False, **precision))
    solutions = solve(lam * GRID.astype(y.dtype))
    return solutions.fitted, solutions.converged


def _validated(loss):
    def run(x, y, lam, **precision):
        lams = lam * GRID.astype(y.dtype)
        found = jk.cross_validate(
            KERNEL.make_gram(x, **precision),
            y,
            loss,
            lams,
            folds=5,
            intercept=True,
            throw=False,
            **precision,
        )
        return found.scores, found.converged

    return run


def _searched(x, y, lam, **precision):
    kernel = jk.kernels.Gaussian(np.geomspace(1, 4, 5).astype(y.dtype))
    lams = lam * GRID[::3].astype(y.dtype)
    best = jk.search(kernel, x, y, L.Huber(KAPPA), lams, folds=5, throw=False, **precision)
    return best(x[:100] + 0.1), best.converged


def _left_out(x, y, lam, **precision):
    found = jk.leave_one_out(
        KERNEL.make_gram(x, **precision), y, L.Square(), lam, throw=False, **precision
    )
    return found.predictions, found.converged


def _flow(x, y, t, **precision):
    flow = jk.flows.gradient_flow(KERNEL.make_gram(x, **precision), y, t, throw=False, **precision)
    return flow.fitted, flow.converged


def _selected(rule):
    def run(x, y, step_size, **precision):
        lengthscales = np.geomspace(0.3, 10, 30)
        model = jk.flows.select(
            KERNEL,
            x,
            y,
            rule,
            lengthscales=lengthscales,
            step_size=step_size,
            throw=False,
            **precision,
        )
        return model(x + 0.1), model.converged

    return run


JOBS = [
    Job("Ridge", 4000, 1e-4, _fit(L.Square()), _by_reweighting(1)),
    Job("Huber", 4000, 1e-4, _fit(L.Huber(KAPPA)), _by_reweighting(12)),
    Job("SVR, C = 100", 4000, 1 / 400_000, _fit(SVR, intercept=True)),
    Job("SVR, C = 1", 16_000, 1 / 16_000, _fit(SVR, intercept=True)),
    Job("Huber on curves of 100 points", 600, 1e-3, _curves),
    Job("Softmax, 5 classes", 2000, 1e-3, _classes),
    Job("Huber, `vmap` over 30 `lam`", 16_000, 1e-4, _vmapped),
    Job("Ridge, 30 `lam` × 5 folds", 2000, 1e-4, _validated(L.Square())),
    Job("SVR, 30 `lam` × 5 folds", 2000, 1e-4, _validated(SVR)),
    Job("`search`, Huber, 5 kernels × 10 `lam` × 5 folds", 1000, 1e-4, _searched),
    Job("`leave_one_out`", 2000, 1e-3, _left_out),
    Job("`gradient_flow`", 2000, 1.0, _flow),
    Job("`flows.select`, sign, 30 kernels × 10 folds", 100, 0.01, _selected("sign")),
    Job("`flows.select`, coordinate, the same", 100, 0.01, _selected("coordinate")),
    Job("Ridge, matrix-free", 30_000, 1e-4, _fit(L.Square(), gram="matrix_free")),
    Job("Ridge, 1,000 centres", 1_000_000, 1e-4, _fit(L.Square(), gram="nystrom", centres=1000)),
]


def named(words):
    """The jobs whose names begin with any of the words, or all if there are none."""
    jobs = [job for job in JOBS if not words or job.name.startswith(tuple(words))]
    if not jobs:
        raise SystemExit("No such job. There are:\n" + "\n".join(job.name for job in JOBS))
    return jobs
