"""Fits that cannot be factorised, at a tiny `lam` beside a moderate one; and bands at many rows."""

import numpy as np

import jaxkern as jk
from benchmarks._common import CASP_LENGTHSCALE, casp, once, run, target, timed

KERNELS = {"smooth": jk.kernels.Gaussian(CASP_LENGTHSCALE), "rough": jk.kernels.Laplace(3.0)}
LOSSES = {"ridge": jk.losses.Square(), "Huber": jk.losses.Huber(0.5)}


def _compare(args, gram, losses):
    x, y = casp(args.data, 20_000)
    for label, kernel in KERNELS.items():
        for name in losses:

            def fit(lam, kernel=kernel, loss=LOSSES[name]):
                return jk.fit(kernel, x, y, loss, lam, intercept=True, gram=gram, throw=False)

            fit(1.0)
            easy, hard = once(lambda: fit(1e-4)), once(lambda: fit(1e-8))
            message = hard.result.solution.message
            print(f"{name}, {label}: {easy.best:.1f} s, and {hard.best:.1f} s. {message}")
            target("At 1e-8 over 1e-4", hard.best / easy.best, at_most=10)


def matrix_free(args):
    _compare(args, "matrix_free", ["ridge"])


def nystrom(args):
    _compare(args, "nystrom", LOSSES)


def bands(args):
    x, y = casp(args.data, 1000)
    new = np.random.default_rng(0).normal(size=(200_000, 9))
    given = KERNELS["smooth"], x, y, LOSSES["ridge"], 1e-4
    band, model = jk.cv_plus(*given), jk.fit(*given)
    seconds = timed(lambda: band(new)).best, timed(lambda: model(new)).best
    print("`cv_plus` at 200,000 rows: {:.1f} s. A prediction: {:.1f} s".format(*seconds))


if __name__ == "__main__":
    run(__doc__, [matrix_free, nystrom, bands])
