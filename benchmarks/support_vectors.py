"""SVR and SVC on CASP, Gram included, beside libsvm and scikit-learn-intelex.

Our tolerance is the relative gap of the peer's answer at its default settings.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import svm

import jaxkern as jk
from benchmarks._common import (
    CASP_GAMMA,
    CASP_LENGTHSCALE,
    casp,
    once,
    parser,
    peak_gigabytes,
    run,
    target,
    timed,
)
from benchmarks._release import fresh

L = jk.losses
CS = 1, 10, 100, 1000
KERNEL = jk.kernels.Gaussian(CASP_LENGTHSCALE)


def task(folder, name, rows):
    x, y = casp(folder, rows)
    if name == "SVR":
        return x, y, L.EpsilonInsensitive(0.1)
    return x, np.where(y > np.median(y), 1.0, -1.0), L.Hinge()


def peer(folder, name, rows, c, library=svm, dtype=float):
    """Its seconds, and the relative gap of its answer."""
    x, y, _ = task(folder, name, rows)
    data = x.astype(dtype), y.astype(dtype)
    model = getattr(library, name)(C=c, gamma=CASP_GAMMA, cache_size=1000)
    seconds = (timed if len(y) <= 4000 and c < 100 else once)(lambda: model.fit(*data)).best
    coef = np.zeros(len(y))
    coef[model.support_] = model.dual_coef_[0]
    h = np.asarray(
        jax.jit(jk.grams.MatrixFree.matmul)(jk.grams.MatrixFree(KERNEL, x), coef[:, None])
    )
    fitted, penalty = h[:, 0] + model.intercept_, coef @ h[:, 0] / 2
    risk = np.maximum(1 - y * fitted if name == "SVC" else abs(y - fitted) - 0.1, 0).sum()
    linear = coef @ y - (name == "SVR") * 0.1 * abs(coef).sum()
    return seconds, float(1 - (linear - penalty) / (c * risk + penalty))


def ours(folder, name, rows, c, tol, warm=True, gram="dense"):
    """The seconds of the first call and of the best, and the peak memory."""
    x, y, loss = task(folder, name, rows)
    found = (timed if warm else once)(
        lambda: jk.fit(KERNEL, x, y, loss, 1 / (c * len(y)), intercept=True, tol=tol, gram=gram)
    )
    return found.first, found.best, peak_gigabytes()


def draw(times, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2, sharey=True), times, strict=True):
        ax.loglog(CS, times[name], marker="o", label=["libsvm", "jaxkern, after compilation"])
        ax.set(title=f"{name} on 4,000 rows", xlabel="C")
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def medium(args):
    times = {"SVR": [], "SVC": []}
    for name in times:
        for c in CS:
            seconds, gap = peer(args.data, name, 4000, c)
            first, best, _ = ours(args.data, name, 4000, c, None)
            alike = ours(args.data, name, 4000, c, gap)[1]
            times[name].append([seconds, best])
            label = (
                f"{name}, C = {c}, {best:.2f} s (first {first:.1f} s, {alike:.2f} s to {gap:.0e})"
            )
            target(f"{label}, faster than libsvm's {seconds:.2f} s", seconds / best, at_least=2)
    if args.chart:
        draw(times, args.chart)


def intelex(folder, name, rows, c):
    import sklearnex.svm

    return peer(folder, name, rows, c, sklearnex.svm, np.float32)


def in_float32(folder, name, rows, c, tol, gram):
    jax.config.update("jax_enable_x64", False)
    return ours(folder, name, rows, c, tol, True, gram)


def large(args):
    """16,000 rows in float32, each in a new process."""
    for name in "SVR", "SVC":
        for c in 1, 10:
            seconds, gap = fresh(intelex, args.data, name, 16_000, c)
            print(f"{name}, C = {c}: intelex takes {seconds:.1f} s to a gap of {gap:.0e}")
            for gram in "dense", "matrix_free":
                first, best, _ = fresh(in_float32, args.data, name, 16_000, c, gap, gram)
                target(f"  {gram}: first {first:.1f} s, faster by", seconds / first, at_least=0.7)
                target(f"  {gram}: later {best:.1f} s, faster by", seconds / best, at_least=1)


def matrix_free(args):
    """All 45,730 rows, compilation included."""
    seconds, gap = peer(args.data, "SVR", None, 1)
    first, _, peak = fresh(ours, args.data, "SVR", None, 1, gap, False, "matrix_free")
    label = f"Gap {gap:.0e}: {first:.1f} s, faster than libsvm's {seconds:.1f} s"
    target(label, seconds / first, at_least=2)
    target("Peak GB", peak, at_most=2)


def gradient(args):
    x, y, loss = task(args.data, "SVR", 4000)

    def error(lam):
        model = jk.fit(KERNEL, x, y, loss, lam, intercept=True, tol=1e-5, throw=False)
        return jnp.mean((model.solution.fitted - y) ** 2)

    functions = jax.jit(error), jax.jit(jax.value_and_grad(error))
    for c in 1, 10, 100:
        alone, paired = (timed(lambda f=f, c=c: f(1 / (4000 * c)), 2).best for f in functions)
        target(
            f"C = {c}: value and gradient over the solve's {alone:.2f} s", paired / alone, at_most=2
        )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--chart", help="where `medium` saves its chart")
    run(__doc__, [medium, large, matrix_free, gradient], options)
