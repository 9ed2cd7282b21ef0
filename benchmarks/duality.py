"""Linear classifiers, beside liblinear and SciPy's L-BFGS."""

import numpy as np
from scipy import optimize, special
from sklearn import svm
from sklearn.datasets import load_digits

import jaxkern as jk
from benchmarks._common import run, target, timed

L = jk.losses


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
    run(__doc__, [multiclass, logistic])
