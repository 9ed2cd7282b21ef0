"""A solve inside `jit(value_and_grad)`, beside the few lines that a researcher would write.

The hand-written versions have no checks and no gap. Each side's first call is timed in a process
of its own, and the later calls of the two take turns in one process.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

import jaxkern as jk
from benchmarks._common import parser, run, target
from benchmarks._release import fresh

KAPPA = 0.3


def gaussian(a, b, scale):
    a, b = a / scale, b / scale
    squared = jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * a @ b.T
    return jnp.exp(-jnp.maximum(squared, 0) / 2)


def solve_definite(matrix, right):
    """The derivative reuses the factor."""
    factor = cho_factor(jax.lax.stop_gradient(matrix), lower=True)
    return jax.lax.custom_linear_solve(
        lambda v: matrix @ v, right, lambda _, b: cho_solve(factor, b), symmetric=True
    )


def ridge_by_hand(x, y, new, scale, lam):
    coef = solve_definite(gaussian(x, x, scale) + len(x) * lam * jnp.eye(len(x)), y)
    return gaussian(new, x, scale) @ coef


def huber_by_hand(x, y, new, scale, lam):
    """Newton's method with the best of twelve step lengths, and one more solve to differentiate."""
    gram, ridge, identity = gaussian(x, x, scale), len(x) * lam, jnp.eye(len(x))

    def on_present_pieces(gram, y, ridge, coef):
        residual = jax.lax.stop_gradient(y - gram @ coef)
        inside = jnp.abs(residual) < KAPPA
        clipped = jnp.where(inside, 0, KAPPA * jnp.sign(residual) / ridge)
        matrix = jnp.where(inside[:, None] & inside, gram, 0) + ridge * identity
        return clipped + solve_definite(matrix, jnp.where(inside, y - gram @ clipped, 0))

    constants = k, target, r = jax.lax.stop_gradient((gram, y, ridge))

    def pieces(coef):
        residual = target - k @ coef
        return jnp.sign(residual) * (jnp.abs(residual) >= KAPPA)

    def step(state):
        count, coef, _ = state
        move = on_present_pieces(*constants, coef) - coef
        lengths = 0.5 ** jnp.arange(12.0)[:, None]
        fitted = k @ coef + lengths * (k @ move)
        size = jnp.abs(target - fitted)
        losses = jnp.where(size < KAPPA, size**2 / 2, KAPPA * (size - KAPPA / 2))
        best = jnp.argmin(jnp.sum(losses + r / 2 * (coef + lengths * move) * fitted, 1))
        return count + 1, coef + lengths[best] * move, jnp.any(pieces(coef + move) != pieces(coef))

    first = 0, solve_definite(k + r * identity, target), True
    coef = jax.lax.while_loop(lambda state: state[2] & (state[0] < 50), step, first)[1]
    return gaussian(new, x, scale) @ on_present_pieces(gram, y, ridge, coef)


class Job(NamedTuple):
    is_huber: bool
    tasks: tuple[int, ...]  # The axis of a `vmap`, if there is one.
    rows: int
    features: int
    outputs: int | None


JOBS = {
    "ridge, 100 rows, 10 outputs": Job(False, (), 100, 64, 10),
    "ridge, 256 tasks of 25 rows": Job(False, (256,), 25, 64, 5),
    "ridge, 1,000 rows": Job(False, (), 1000, 9, None),
    "Huber, 256 rows": Job(True, (), 256, 9, None),
    "Huber, 256 tasks of 25 rows": Job(True, (256,), 25, 9, None),
    "Huber, 2,000 rows": Job(True, (), 2000, 9, None),
}


def step_and_arguments(job, by_hand):
    """The test error, with its gradient in the inputs, the lengthscale and `lam`."""
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, *job.tasks, job.rows, job.features))
    y, truth = (np.sin(a[..., : job.outputs] if job.outputs else a[..., 0]) for a in (x, new))
    y = y + 0.2 * rng.standard_t(3, y.shape)

    def by_library(x, y, new, scale, lam):
        loss = jk.losses.Huber(KAPPA) if job.is_huber else jk.losses.Square()
        options = dict(throw=False, precision=x.dtype.name)
        return jk.fit(jk.kernels.Gaussian(scale), x, y, loss, lam, **options)(new)

    predict = (huber_by_hand if job.is_huber else ridge_by_hand) if by_hand else by_library
    predict = jax.vmap(predict, (0, 0, 0, None, None)) if job.tasks else predict

    def error(x, scale, lam, y, new, truth):
        return jnp.mean((predict(x, y, new, scale, lam) - truth) ** 2)

    arguments = [jnp.asarray(a, float) for a in (x, job.features**0.5, 1e-3, y, new, truth)]
    return jax.jit(jax.value_and_grad(error, (0, 1, 2))), arguments


def seconds_of(step, arguments):
    start = time.perf_counter()
    jax.block_until_ready(step(*arguments))
    return time.perf_counter() - start


def first_call(name, double, by_hand):
    jax.config.update("jax_enable_x64", double)
    jax.jit(lambda a: cho_factor(a)[0])(jnp.eye(2))  # Neither side pays for starting JAX.
    return seconds_of(*step_and_arguments(JOBS[name], by_hand))


def later_calls(name, double):
    """The best times of the library and of the hand-written version, which must agree."""
    jax.config.update("jax_enable_x64", double)
    sides = [step_and_arguments(JOBS[name], by_hand) for by_hand in (False, True)]
    ours, theirs = (jax.tree.leaves(step(*arguments)) for step, arguments in sides)
    for a, b in zip(ours, theirs, strict=True):
        assert np.linalg.norm(a - b) <= (1e-6 if double else 1e-2) * np.linalg.norm(b)
    rounds = 5 if JOBS[name].rows > 1000 else 40
    return np.min([[seconds_of(*side) for side in sides] for _ in range(rounds)], 0).tolist()


def compare(args, double):
    for name in JOBS:
        if args.only not in name:
            continue
        ours, theirs = (
            min(fresh(first_call, name, double, by_hand) for _ in range(args.repeats))
            for by_hand in (False, True)
        )
        target(f"{name}: first, {ours:.2f} / {theirs:.2f} s", ours / theirs, at_most=2.5)
        ours, theirs = 1e3 * np.array(fresh(later_calls, name, double))
        target(f"{name}: later, {ours:.2f} / {theirs:.2f} ms", ours / theirs, at_most=1.25)


def float32(args):
    compare(args, double=False)


def float64(args):
    compare(args, double=True)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--only", default="", help="the jobs whose names contain this")
    options.add_argument("--repeats", type=int, default=3, help="of each first call")
    run(__doc__, [float32, float64], options)
