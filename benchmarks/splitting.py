"""Curves and classes, where the default is Douglas-Rachford splitting, beside the first release."""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import jaxkern as jk
from benchmarks._common import once, run, target, timed
from benchmarks._curves_data import DTI_KERNEL, dti, dti_training, synthetic
from benchmarks._release import FIRST_RELEASE, both, fresh

L = jk.losses
SMOOTH = {
    "Huber(0.01, 1)": L.Huber(0.01, 1),
    "Huber(0.01, 2)": L.Huber(0.01, 2),
    "eps(0.1, inf)": L.SquaredEpsilonInsensitive(0.1, np.inf),
    "eps(0.06, 2)": L.SquaredEpsilonInsensitive(0.06, 2),
}
KINKED = {
    "Pinball(0.9)": L.Pinball(0.9),
    "Absolute": L.Absolute(),
    "eps(0.05)": L.EpsilonInsensitive(0.05),
}


def large_curves():
    keys = jax.random.split(jax.random.key(0))
    inputs, y, outputs = synthetic(keys[0], 1000, 200)
    return jk.grams.Separable(inputs, outputs), jk.datasets.add_process_outliers(keys[1], y).y


def seconds(folder, name):
    """For each case, the time of a solve to a relative gap of 1e-8."""
    (gram, y), losses, lams, options = dti_training(folder), SMOOTH, (1e-3, 1e-5), {}
    if name == "large":
        (gram, y), lams = large_curves(), (1e-5,)
    elif name == "p":
        losses = {"Huber(0.01, 1.5)": L.Huber(0.01, 1.5)}
    elif name == "kinked":
        x, y, outputs = dti(folder)
        gram, losses = jk.grams.Separable(DTI_KERNEL(x), outputs), KINKED
        options = dict(mask=~np.isnan(y), intercept=True)
    solve = jax.jit(lambda *args: jk.solve(*args, tol=1e-8, throw=False, **options))
    found = {}
    for label, loss in losses.items():
        for lam in lams:
            timing = timed(lambda loss=loss, lam=lam: solve(gram, y, loss, lam), 20, 1.0)
            assert timing.result.converged
            found[f"{label}, lam {lam:.0e}"] = timing.best
    return found


def speed_ups(args, name):
    new, old = both(seconds, args.data, name, release=FIRST_RELEASE)
    for label in new:
        print(f"{label:30}{1e3 * new[label]:8.1f} ms (release {1e3 * old[label]:.1f})")
    return [old[label] / new[label] for label in new]


def smooth(args):
    ratios = speed_ups(args, "smooth")
    target("Faster than the release, geometric mean", gmean(ratios), at_least=1.5)
    target("Faster than the release, worst case", min(ratios), at_least=1)


def large(args):
    target("Faster than the release, geometric mean", gmean(speed_ups(args, "large")), at_least=2)


def kinked(args):
    target("Faster than the release, geometric mean", gmean(speed_ups(args, "kinked")), at_least=50)


def between(args):
    target("Faster than the release, geometric mean", gmean(speed_ups(args, "p")), at_least=4)


def quantile_seconds():
    gram, y = large_curves()
    solve = jax.jit(lambda *args: jk.solve(*args, L.Pinball(0.9), 1e-5, tol=1e-4, throw=False))
    program = solve.lower(gram, y).compile()
    found = once(lambda: program(gram, y))
    assert found.result.converged
    return found.best


def large_quantile(args):
    new = fresh(quantile_seconds)
    print(f"{new:.1f} s. The release takes many minutes.", flush=True)
    old = fresh(quantile_seconds, release=FIRST_RELEASE)
    target(f"Faster than the release's {old:.0f} s", old / new, at_least=5)


def layer_seconds(peer=False):
    """Value and gradient for 256 tasks of 25 rows, 64 features and 5 classes."""
    rng, n, k, lam = np.random.default_rng(0), 25, 5, 0.4
    y = np.eye(k)[np.arange(n) % k]
    x, new = (y @ rng.normal(size=(256, k, 64)) / 3 + rng.normal(size=(2, 256, n, 64))) / 2

    def by_qpax(gram):
        import qpax

        # The dual of Crammer and Singer in the coefficients, which are at most y / (lam · n).
        rows, eye = jnp.kron(jnp.eye(n), jnp.ones(k)), jnp.eye(n * k)
        matrix, bound = jnp.kron(gram, jnp.eye(k)), y.ravel() / (lam * n)
        return qpax.solve_qp_primal(
            matrix, -y.ravel(), rows, jnp.zeros(n), eye, bound, solver_tol=1e-8, target_kappa=1e-8
        ).reshape(n, k)

    def by_us(gram):
        return jk.solve(gram, y, L.MulticlassHinge(), lam, tol=1e-8, throw=False).coef

    def error(x, new):
        scores = new @ x.T @ (by_qpax if peer else by_us)(x @ x.T)
        return -jnp.mean(y * jax.nn.log_softmax(scores))

    step = jax.jit(jax.value_and_grad(lambda x: jnp.mean(jax.vmap(error)(x, new))))
    found = timed(lambda: step(x), 3)
    return found.best, float(found.result[0]), float(jnp.linalg.norm(found.result[1]))


def layer(args):
    new, peer = fresh(layer_seconds), fresh(layer_seconds, True)
    with mock.patch.dict(os.environ, NPROC="8"):  # With two threads the release deadlocks here.
        old = fresh(layer_seconds, release=FIRST_RELEASE)
    for name, (time, value, size) in {"jaxkern": new, "release": old, "qpax": peer}.items():
        print(f"{name:8}{1e3 * time / 256:6.2f} ms a task, value {value:.6f}, gradient {size:.6f}")
    target("Faster than the release", old[0] / new[0], at_least=4)


if __name__ == "__main__":
    run(__doc__, [smooth, large, kinked, between, large_quantile, layer])
