"""Losses from formulas, general convolutions and covariates, beside what they generalise."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import cholesky
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics.pairwise import rbf_kernel

import jaxkern as jk
from benchmarks._common import CASP_GAMMA, CASP_LENGTHSCALE, casp, run, target, timed
from benchmarks._curves_data import dti_training

C, L = jk.convex, jk.losses
KERNEL = jk.kernels.Gaussian(CASP_LENGTHSCALE)
LAM = 1e-3


def huber(y, prediction, kappa):
    size = jnp.abs(y - prediction)
    return jnp.where(size < kappa, size**2 / 2, kappa * (size - kappa / 2))


def logistic(y, prediction):
    return jax.nn.softplus(-y * prediction)


def pinball(y, prediction, tau):
    return jnp.maximum(tau * (y - prediction), (tau - 1) * (y - prediction))


def hinge(y, prediction):
    return jnp.maximum(1 - y * prediction, 0)


def fitting(x, y, loss, **options):
    fit = jax.jit(lambda x, y, loss: jk.fit(KERNEL, x, y, loss, LAM, intercept=True, **options))
    return timed(lambda: fit(x, y, loss).solution, repeats=9)


def compare(name, ours, peer, at_most):
    label = (
        f"{name}: {1e3 * ours.best:.0f} ms beside {1e3 * peer.best:.0f}, "
        f"first calls {ours.first:.1f} s and {peer.first:.1f}; times as long"
    )
    target(label, ours.best / peer.best, at_most=at_most)


def smooth(args):
    x, y = casp(args.data, 2000)
    for name, labels, formula, built_in in (
        ("Huber", y, L.FromFunction(huber, 0.5), L.Huber(0.5)),
        ("logistic", np.sign(y), L.FromFunction(logistic), L.Logistic()),
    ):
        compare(name, fitting(x, labels, formula), fitting(x, labels, built_in), 1.5)


def kinked(args):
    x, y = casp(args.data, 1000)
    for name, labels, formula, built_in in (
        ("pinball", y, L.FromFunction(pinball, 0.8), L.Pinball(0.8)),
        ("hinge", np.sign(y), L.FromFunction(hinge), L.Hinge()),
    ):
        compare(name, *(fitting(x, labels, each, tol=1e-6) for each in (formula, built_in)), 5)


def poisson(args):
    """The peer's features are the Cholesky factor of the Gram, which is the cheapest exact map."""
    x, y = casp(args.data, 2000)
    counts = np.random.default_rng(0).poisson(np.exp(1 + y / 2))

    def peer(solver):
        features = cholesky(rbf_kernel(x, gamma=CASP_GAMMA) + 1e-10 * np.eye(len(x)), lower=True)
        model = PoissonRegressor(alpha=LAM, solver=solver, tol=1e-6, max_iter=10_000)
        return np.log(model.fit(features, counts).predict(features))

    ours = fitting(x, counts, L.Poisson())
    peers = [timed(lambda s=s: peer(s), repeats=2) for s in ("lbfgs", "newton-cholesky")]
    best = min(peers, key=lambda each: each.best)
    label = (
        f"Poisson: {1e3 * ours.best:.0f} ms, {ours.result.steps} steps, "
        f"first call {ours.first:.1f} s; the peer {1e3 * best.best:.0f} ms, and off by "
        f"{np.abs(best.result - ours.result.fitted).max():.0e}; faster by"
    )
    target(label, best.best / ours.best, at_least=3)


def convolutions(args):
    gram, y = dti_training(args.data)
    solve = jax.jit(lambda loss: jk.solve(gram, y, loss, 1e-4))
    points = L.Huber(0.05, 1)
    peer = timed(lambda: solve(points))
    for name, other in {
        "a norm of curves": C.Norm(2, 0.03),
        "a tube": C.Ball(np.inf, 0.02),
        "a ball": C.Ball(2, 0.02),
    }.items():
        loss = C.InfConv(points, other)
        compare(f"Huber with {name}", timed(lambda loss=loss: solve(loss)), peer, 10)


def covariates(args):
    x, y = casp(args.data, 2000)
    z = np.random.default_rng(0).normal(size=(2000, 10))
    y = y + 0.1 * z.sum(1)
    for loss in L.Square(), L.Huber(0.5), L.EpsilonInsensitive(0.1):
        compare(type(loss).__name__, fitting(x, y, loss, covariates=z), fitting(x, y, loss), 2)


if __name__ == "__main__":
    run(__doc__, [smooth, kinked, poisson, convolutions, covariates])
