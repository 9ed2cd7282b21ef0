"""The wait for a first answer, in new processes with no cache, beside the last release."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk
from benchmarks._common import CASP_LENGTHSCALE, casp, once, read, run, target, timed
from benchmarks._curves_data import DTI_KERNEL, interpolate
from benchmarks._release import both, fresh

L = jk.losses
JOBS = ("ridge", "Huber", "SVR", "curves, p = 2", "curves, p = 1.5", "gradient of Huber")


@jax.jit
def by_hand(x, y, new, lam):
    """Ridge with an intercept, as one would write it."""

    def kernel(a):
        return jnp.exp(-jnp.sum((a[:, None] - x) ** 2, -1) / (2 * CASP_LENGTHSCALE**2))

    factor = jax.scipy.linalg.cho_factor(kernel(x) + lam * len(x) * jnp.eye(len(x)))
    a, b = jax.scipy.linalg.cho_solve(factor, jnp.stack([y, jnp.ones_like(y)], 1)).T
    return kernel(new) @ (a - b * a.sum() / b.sum()) + a.sum() / b.sum()


def job(name, folder):
    x, y = casp(folder, 800)
    x, y, new = x[:600], y[:600], x[600:]

    def scalar(loss, lam=1e-3):
        return jk.fit(jk.kernels.Gaussian(CASP_LENGTHSCALE), x, y, loss, lam, intercept=True)(new)

    def curves(p):
        table = interpolate(read(folder, "dti.csv"))
        x, y, grid = table[:, :93], table[:70, 93:], np.linspace(0, 1, 55)

        def fit():
            kernel = jk.kernels.Separable(DTI_KERNEL, jk.kernels.Laplace(0.1), grid)
            return jk.fit(kernel, x[:70], y - y.mean(0), L.Huber(0.01, p), 1e-5)(x[70:])

        return fit

    return {
        "by hand": lambda: by_hand(x, y, new, 1e-3),
        "ridge": lambda: scalar(L.Square()),
        "Huber": lambda: scalar(L.Huber(0.5)),
        "squared epsilon": lambda: scalar(L.SquaredEpsilonInsensitive(0.1)),
        "SVR": lambda: scalar(L.EpsilonInsensitive(0.1)),
        "pinball": lambda: scalar(L.Pinball(0.3)),
        "curves, p = 2": curves(2),
        "curves, p = 1.5": curves(1.5),
        "gradient of Huber": lambda: jax.grad(lambda lam: scalar(L.Huber(0.5), lam).var())(1e-3),
    }[name]


def measure(folder, *names):
    """The first and best later times of the last job, which runs after the others."""
    jax.config.update("jax_enable_x64", False)
    jnp.zeros(()).block_until_ready()  # Starting the backend is no part of any job.
    return [timed(job(name, folder), 20)[:2] for name in names][-1]


def first(args):
    sooner, slower, seconds = [], [], {}
    for name in JOBS:
        ours, old = both(measure, args.data, name)
        print(
            f"{name:18} first {ours[0]:5.2f} s (release {old[0]:5.2f}), later {1e3 * ours[1]:6.1f} "
            f"ms (release {1e3 * old[1]:6.1f})",
            flush=True,
        )
        sooner.append(old[0] / ours[0])
        slower.append(ours[1] / old[1])
        seconds[name] = ours[0]
    target("Sooner than the release, worst case", min(sooner), at_least=1)
    target("Later calls over the release's, worst case", max(slower), at_most=1.2)
    hand = fresh(measure, args.data, "by hand")[0]
    target(f"Ridge over a Cholesky solve by hand, {hand:.2f} s", seconds["ridge"] / hand, at_most=3)


def second(args):
    for names in ("Huber", "squared epsilon"), ("SVR", "pinball"), ("Huber", "SVR"):
        alone, after = fresh(measure, args.data, names[1])[0], fresh(measure, args.data, *names)[0]
        print(f"{names[1]}: {alone:.2f} s alone, and {after:.2f} s after {names[0]}")


def measure_estimator():
    from sklearn.datasets import load_diabetes
    from sklearn.model_selection import cross_val_score

    data, estimator = load_diabetes(return_X_y=True), jk.sklearn.KernelRegressor()
    return once(lambda: cross_val_score(estimator, *data)).first


def estimator(args):
    ours, old = both(measure_estimator)
    target(f"Seconds of cross_val_score on diabetes (release {old:.1f})", ours, at_most=5)


if __name__ == "__main__":
    run(__doc__, [first, second, estimator])
