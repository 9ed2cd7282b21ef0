"""The matrix-free and Nyström Grams. Each memory figure comes from a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline

import jaxkern as jk
from benchmarks._common import (
    CASP_GAMMA,
    CASP_LENGTHSCALE,
    casp,
    once,
    peak_gigabytes,
    run,
    target,
    timed,
)

L = jk.losses
KERNEL = jk.kernels.Gaussian(CASP_LENGTHSCALE)
WIDE = jk.kernels.Gaussian(10**0.5)
PRODUCTS = []


class Counted(jk.grams.MatrixFree):
    def matmul(self, v):
        jax.debug.callback(lambda: PRODUCTS.append(1))
        return super().matmul(v)


def apart(fn, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *arguments).result()


def compiled(fn, *arguments):
    """The time of one run, with the compile time as `first`."""
    program = once(lambda: jax.jit(fn).lower(*arguments).compile())
    return once(lambda: program.result(*arguments))._replace(first=program.best)


def _exact(folder):
    found = compiled(
        lambda x, y: jk.solve(Counted(KERNEL, x), y, L.Huber(0.5), 1e-5, tol=1e-4), *casp(folder)
    )
    return found.first, found.best, int(found.result.steps), len(PRODUCTS), peak_gigabytes()


def exact(args):
    first, seconds, steps, products, peak = apart(_exact, args.data)
    print(f"Huber(0.5) on 45,730 rows: {seconds:.0f} s in {steps} steps (compile {first:.1f} s)")
    target("Gram products", products, at_most=60)
    target("Peak GB", peak, at_most=3)


def product(args):
    x, y = casp(args.data)
    ours = compiled(lambda x, v: jk.grams.MatrixFree(KERNEL, x).matmul(v), x, y[:, None])
    peer = once(
        lambda: np.concatenate(
            [rbf_kernel(block, x, CASP_GAMMA) @ y for block in np.array_split(x, 180)]
        )
    )
    np.testing.assert_allclose(ours.result[:, 0], peer.result, atol=1e-8)
    print(f"One product: jaxkern {ours.best:.1f} s, scikit-learn {peer.best:.1f} s")
    target("Faster than blocked rbf_kernel", peer.best / ours.best, at_least=2)


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 10))
    clean = np.sin(x[:, 0] + x[:, 1]) + x[:, 2] * x[:, 3] / 2
    return x, clean + 0.3 * rng.standard_t(4, n)


def timed_fit(n, loss, gram):
    options = dict(gram=gram, centres=1000 if gram == "nystrom" else None)
    return compiled(
        lambda x, y: jk.fit(WIDE, x, y, loss, 1e-5, intercept=True, tol=1e-4, **options), *sample(n)
    )


def nystrom(args):
    """In float32, the peer too."""
    n = 200_000
    x, y, new, truth = (a.astype(np.float32) for a in (*sample(n), *sample(20_000, 1)))
    pipeline = make_pipeline(
        Nystroem(gamma=0.05, n_components=1000, random_state=0), Ridge(1e-5 * n)
    )
    peer = timed(lambda: pipeline.fit(x, y).n_features_in_, 2, 20).best
    error = np.mean((pipeline.predict(new) - truth) ** 2)
    print(f"Nystroem and Ridge: {peer:.1f} s, test error {error:.4f}")
    options = dict(intercept=True, tol=1e-4, gram="nystrom", centres=1000)
    seconds = []
    for loss in L.Square(), L.Huber(0.5):
        fit = timed(lambda loss=loss: jk.fit(WIDE, x, y, loss, 1e-5, **options), 2, 20)
        error = np.mean((fit.result(new) - truth) ** 2)
        print(f"{loss}: {fit.best:.1f} s (first {fit.first:.1f} s), test error {error:.4f}")
        seconds.append(fit.best)

    def streamed():
        gram = jk.grams.Nystrom(WIDE, x, 1000, cache=0)
        return jk.solve(gram, y, L.Square(), 1e-5, intercept=True, tol=1e-4)

    target("Streamed, faster than scikit-learn", peer / timed(streamed, 2, 20).best, at_least=4)
    target("Faster than scikit-learn", peer / seconds[0], at_least=4)
    target("Huber over Square", seconds[1] / seconds[0], at_most=4)


def _cost(n, gram):
    return timed_fit(n, L.Square(), gram).best, peak_gigabytes()


def growth(args):
    """The square loss at n and 10n. Peak memory includes about 0.5 GB of runtime."""
    for gram, n in (("dense", 1000), ("matrix_free", 2000), ("nystrom", 100_000)):
        for size in (n, 10 * n):
            seconds, peak = apart(_cost, size, gram)
            print(f"{gram:12} n = {size:<9,} {seconds:7.2f} s {peak:5.2f} GB", flush=True)
    target("Peak GB of Nyström at n = 1e6", peak, at_most=4)


if __name__ == "__main__":
    run(__doc__, [exact, product, nystrom, growth])
