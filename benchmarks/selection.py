"""Cross-validation and tuning, beside scikit-learn, himalaya and TorchKM."""

import jax.numpy as jnp
import numpy as np
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR

import jaxkern as jk
from benchmarks._common import CASP_LENGTHSCALE, casp, once, run, target, timed
from benchmarks._curves_data import dti

L = jk.losses
TRAIN = 800
CS = np.logspace(-1, 3, 30)


def problem(args):
    x, y = casp(args.data, 1000)
    return x, np.asarray(jk.kernels.Gaussian(CASP_LENGTHSCALE)(x)), y


def search(estimator, grid, gram, y):
    found = GridSearchCV(estimator, grid, cv=5, scoring="neg_mean_squared_error", refit=False).fit(
        gram, y
    )
    return -found.cv_results_["mean_test_score"]


def report(name, ours, peer, goal):
    print(f"{name} {peer.best:.2f} s, jaxkern {ours.best:.2f} s (first {ours.first:.1f} s)")
    target(f"  Faster than {name}", peer.best / ours.best, at_least=goal)


def square(args):
    from himalaya.kernel_ridge import KernelRidgeCV

    _, gram, y = problem(args)
    alphas = np.logspace(-3, 1, 30)
    many = y[:, None] + np.random.default_rng(0).normal(size=(1000, 1000))
    for targets in (y[:, None], many):
        ours = timed(lambda t=targets: jk.cross_validate(gram, t, L.Square(), alphas / TRAIN), 3)
        if targets.shape[1] == 1:
            peer = once(
                lambda: search(KernelRidge(kernel="precomputed"), {"alpha": alphas}, gram, y)
            )
            np.testing.assert_allclose(ours.result.score, peer.result, rtol=1e-8)
            report("GridSearchCV(KernelRidge)", ours, peer, 20)
        model = KernelRidgeCV(alphas, kernel="precomputed", cv=KFold(5), warn=False)
        report(
            f"himalaya, {targets.shape[1]} targets",
            ours,
            timed(lambda m=model, t=targets: m.fit(gram, t), 1),
            1,
        )


def svr(args):
    """libsvm's default tolerance leaves relative gaps of about 1e-4 or more on these rows."""
    _, gram, y = problem(args)
    peer = once(lambda: search(SVR(kernel="precomputed"), {"C": CS}, gram, y))
    loss = L.EpsilonInsensitive(0.1)
    ours = timed(
        lambda: jk.cross_validate(gram, y, loss, 1 / (CS * TRAIN), intercept=True, tol=1e-4), 1
    )
    print(
        "Largest relative difference of the scores: "
        f"{np.abs(ours.result.score / peer.result - 1).max():.0e}"
    )
    report("GridSearchCV(SVR)", ours, peer, 4)


def pinball(args):
    try:
        from torchkm.estimators import TorchKMKQR
    except ImportError:
        print("Skipped: install torchkm to compare with it.")
        return
    _, gram, y = problem(args)
    peer = once(
        lambda: TorchKMKQR(kernel="precomputed", Cs=CS, nC=30, cv=5, tau=0.5, device="cpu").fit(
            gram, y
        )
    )
    ours = timed(
        lambda: jk.cross_validate(
            gram,
            y,
            L.Pinball(0.5),
            1 / (CS * TRAIN),
            intercept=True,
            tol=1e-4,
            metric=half_absolute,
        ),
        1,
    )
    report("TorchKMKQR", ours, peer, 5)


def half_absolute(y, prediction):
    return jnp.abs(y - prediction) / 2


def tune(args):
    x, y, outputs = dti(args.data)
    options = dict(mask=~np.isnan(y), intercept=True, tol=1e-8)
    lams, kappas, scales = np.logspace(-6, -1, 10), np.logspace(-3, 0, 10), np.logspace(-1, 1, 10)

    def build(params):
        lam, kappa, scale = params
        return jk.grams.Separable(jk.kernels.Gaussian(scale)(x), outputs), L.Huber(kappa), lam

    def best(scale):
        gram, loss, lam = build((lams, kappas, scale))
        return jk.cross_validate(gram, y, loss, lam, **options).best_score

    grid = once(lambda: min(map(best, scales)))
    centre = tuple(float(np.exp(np.log(axis).mean())) for axis in (lams, kappas, scales))
    tuned = once(lambda: jk.tune(build, centre, y, steps=100, **options))
    reached = np.flatnonzero(np.asarray(tuned.result.history) <= grid.result)
    print(
        f"Grid: {grid.result:.6f} in {grid.best:.0f} s. tune, from its centre: "
        f"{tuned.result.score:.6f} in {tuned.best:.0f} s"
    )
    target(
        "Solves to reach the grid's best, over the grid's",
        (reached[0] + 1) / 1000 if len(reached) else np.inf,
        at_most=0.1,
    )


if __name__ == "__main__":
    run(__doc__, [square, svr, pinball, tune])
