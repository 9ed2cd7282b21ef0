"""Non-smooth and classification losses, beside libsvm, liblinear and SciPy's L-BFGS."""

import numpy as np
from scipy import optimize, special
from sklearn import svm
from sklearn.datasets import load_digits

import jaxkern as jk
from benchmarks._common import CASP_GAMMA, CASP_LENGTHSCALE, casp, once, run, target, timed

L = jk.losses
KERNEL = jk.kernels.Gaussian(CASP_LENGTHSCALE)


def beside_libsvm(x, y, loss, make):
    """Our tolerance is the relative gap of libsvm's answer at its default settings."""
    gram = np.asarray(KERNEL(x))
    for c, goal in ((1, 1), (10, 1), (100, 2), (1000, 10)):
        peer = once(lambda c=c: make(C=c, gamma=CASP_GAMMA).fit(x, y))
        coef = np.zeros(len(y))
        coef[peer.result.support_] = peer.result.dual_coef_[0]
        h = gram @ coef
        fitted = h + peer.result.intercept_
        if isinstance(loss, L.Hinge):
            risk, linear = np.maximum(1 - y * fitted, 0).sum(), coef @ y
        else:
            risk, linear = (
                np.maximum(abs(y - fitted) - 0.1, 0).sum(),
                coef @ y - 0.1 * abs(coef).sum(),
            )
        gap = 1 - (linear - coef @ h / 2) / (c * risk + coef @ h / 2)
        ours = timed(
            lambda c=c, gap=gap: jk.fit(
                KERNEL, x, y, loss, 1 / (c * len(y)), intercept=True, tol=gap
            ),
            2,
        )
        print(
            f"C = {c}: libsvm {peer.best:.2f} s at gap {gap:.0e}; jaxkern {ours.best:.2f} s in "
            f"{ours.result.solution.steps} steps (first {ours.first:.1f} s)"
        )
        target("  Faster than libsvm", peer.best / ours.best, at_least=goal)


def svr(args):
    beside_libsvm(*casp(args.data, 4000), L.EpsilonInsensitive(0.1), svm.SVR)


def svc(args):
    x, y = casp(args.data, 4000)
    beside_libsvm(x, np.where(y > np.median(y), 1.0, -1.0), L.Hinge(), svm.SVC)


def digits():
    x, labels = load_digits(return_X_y=True)
    return x / 16, np.eye(10)[labels]


def multiclass(args):
    """Our gap is at most liblinear's distance from the optimum, which is below its own gap."""
    x, y = digits()
    gram = jk.grams.Features(x)
    for c in (0.1, 1, 10):
        lam = 1 / (c * len(y))
        model = svm.LinearSVC(
            C=c, multi_class="crammer_singer", fit_intercept=False, random_state=0
        )
        peer = timed(lambda model=model: model.fit(x, y.argmax(1)), 3)
        scores = x @ model.coef_.T
        value = (
            np.mean((scores + 1 - y).max(1) - (scores * y).sum(1))
            + lam * np.sum(model.coef_**2) / 2
        )
        gap = 1 - float(jk.solve(gram, y, L.MulticlassHinge(), lam, tol=1e-8).objective) / value
        print(f"C = {c}: liblinear {1e3 * peer.best:.0f} ms, {gap:.0e} above the optimum")
        for name, solver in (("default", None), ("BlockCoordinate", jk.solvers.BlockCoordinate())):
            ours = timed(
                lambda lam=lam, gap=gap, s=solver: jk.solve(
                    gram, y, L.MulticlassHinge(), lam, tol=gap, solver=s
                ),
                3,
            )
            label = f"  {name}, {1e3 * ours.best:.0f} ms (first {ours.first:.1f} s), speed-up"
            target(label, peer.best / ours.best, at_least=1)


def beside_lbfgs(name, phi, y, loss, lam):
    """L-BFGS is stopped when it comes within 1e-8 of the optimum; we must also certify that."""
    gram = jk.grams.Features(phi)
    ours = timed(lambda: jk.solve(gram, y, loss, lam, tol=1e-8))
    goal = float(ours.result.objective - ours.result.gap) * (1 + 1e-8)

    def objective(flat):
        w = flat.reshape(phi.shape[1], *y.shape[1:])
        scores = phi @ w
        if y.ndim == 1:
            risk, slope = np.logaddexp(0, -y * scores).mean(), -y * special.expit(-y * scores)
        else:
            top = scores.max(1, keepdims=True)
            exps = np.exp(scores - top)
            totals = exps.sum(1, keepdims=True)
            risk, slope = (
                (np.sum(np.log(totals) + top) - np.vdot(scores, y)) / len(y),
                exps / totals - y,
            )
        return risk + lam * flat @ flat / 2, (phi.T @ slope / len(y) + lam * w).ravel()

    def stop(intermediate_result):
        if intermediate_result.fun <= goal:
            raise StopIteration

    start, options = np.zeros(phi.shape[1] * y[0].size), dict(ftol=0, gtol=0)
    peer = timed(
        lambda: (
            optimize.minimize(
                objective, start, jac=True, method="L-BFGS-B", callback=stop, options=options
            ).nit
        )
    )
    print(
        f"{name}, lam {lam:.0e}: L-BFGS {1e3 * peer.best:.1f} ms, jaxkern "
        f"{1e3 * ours.best:.1f} ms (first {ours.first:.1f} s)"
    )
    target("  Faster than L-BFGS", peer.best / ours.best, at_least=5)


def logistic(args):
    x, y = digits()
    for lam in (1 / len(y), 0.01 / len(y)):
        beside_lbfgs("Logistic, digits below 5", x, 2 * y[:, :5].sum(1) - 1, L.Logistic(), lam)
        beside_lbfgs("Softmax, digits", x, y, L.Softmax(), lam)


if __name__ == "__main__":
    run(__doc__, [svr, svc, multiclass, logistic])
