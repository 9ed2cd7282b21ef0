"""Exact fits on tens of thousands of rows, each in a new process, with JAX as it comes."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk
from benchmarks._common import once, parser, peak_gigabytes, read, run, target, timed
from benchmarks._release import LAST_RELEASE, both, fresh

ROWS, TEST_ROWS = 30_000, 5000
LENGTHSCALE, LAM, TOL = 1.5, 3e-6, 1e-4


def product_seconds(d, double, n=10_000):
    jax.config.update("jax_enable_x64", double)
    x = jnp.asarray(np.random.default_rng(0).normal(size=(n, d)))
    gram = jk.grams.MatrixFree(jk.kernels.Laplace(d**0.5 / 2), x)
    program = jax.jit(lambda gram, v: gram.matmul(v))
    found = timed(lambda: program(gram, x[:, :1]), 10)
    return found.best / n**2, float(jnp.linalg.norm(found.result))


def product(args):
    for d, double in (9, False), (3, False), (100, False), (9, True):
        (new, size), (old, expected) = both(product_seconds, d, double)
        assert np.isclose(size, expected, rtol=1e-5)
        label = f"d = {d}, float{64 if double else 32}: {1e9 * new:.2f} / {1e9 * old:.2f} ns"
        target(f"{label} an entry, faster by", old / new, at_least=5)


def split(folder):
    """Training and test rows of casp.csv, shuffled, with standardised inputs."""
    table = np.random.default_rng(0).permutation(read(folder, "casp.csv")).astype(np.float32)
    x = (table[:, 1:] - table[:, 1:].mean(0)) / table[:, 1:].std(0)
    y = table[:, 0] - table[:ROWS, 0].mean()
    return x[:ROWS], y[:ROWS], x[-TEST_ROWS:], y[-TEST_ROWS:]


def exact_seconds(folder, name, with_gradient):
    jax.config.update("jax_enable_x64", False)
    x, y, new, truth = split(folder)
    loss = jk.losses.Square() if name == "Ridge" else jk.losses.Huber(2.0)

    def error(lengthscale):
        model = jk.fit(
            jk.kernels.Laplace(lengthscale), x, y, loss, LAM, gram="matrix_free", tol=TOL
        )
        return jnp.sqrt(jnp.mean((model(new) - truth) ** 2))

    job = jax.value_and_grad(error) if with_gradient else error
    found = once(lambda: job(jnp.full(x.shape[1], LENGTHSCALE)))
    return found.first, peak_gigabytes(), np.hstack(jax.tree.leaves(found.result)).tolist()


def exact(args):
    for name in "Ridge", "Huber":
        seconds = []
        for with_gradient in False, True:
            job = exact_seconds, args.data, name, with_gradient
            new, peak, values = fresh(*job)
            label = f"{name}{' with its gradient' * with_gradient}"
            print(f"{label}: {new:.1f} s, {peak:.2f} GB; error and slopes {np.round(values, 4)}")
            seconds.append(new)
            if not args.alone:
                old, _, expected = fresh(*job, release=LAST_RELEASE)
                print(f"The release: {old:.1f} s; error and slopes {np.round(expected, 4)}")
                target(f"{label}, over the release", new / old, at_most=1.3)
            if not with_gradient:
                target("Peak GB", peak, at_most=1.5)
        target(f"{name}, the gradient over the fit", seconds[1] / seconds[0], at_most=2.5)


def other_seconds(folder, name):
    """The first call and a later one."""
    jax.config.update("jax_enable_x64", False)
    x, y, new, _ = split(folder)
    kernel, options = jk.kernels.Gaussian(2.1), dict(intercept=True)
    if name == "SVR":
        x, y, loss, lam = (
            x[:16_000],
            y[:16_000] / y.std(),
            jk.losses.EpsilonInsensitive(0.1),
            1 / 16_000,
        )
    else:
        x = np.random.default_rng(0).normal(size=(200_000, 9)).astype(np.float32)
        y, loss, lam = np.sin(x[:, 0]) * x[:, 1], jk.losses.Square(), 1e-4
        options |= dict(gram="nystrom", centres=1000)
    return timed(lambda: jk.fit(kernel, x, y, loss, lam, **options)(new), 1)[:2]


def others(args):
    """SVR on 16,000 rows, and Nyström on 200,000."""
    for name in "SVR", "Nyström":
        ours, old = both(other_seconds, args.data, name)
        label = (
            f"{name}: first {ours[0]:.1f} / {old[0]:.1f} s, later {ours[1]:.1f} / {old[1]:.1f} s"
        )
        target(label, ours[1] / old[1], at_most=1.3)


def estimator_seconds(folder, boosting):
    from sklearn.ensemble import HistGradientBoostingRegressor

    x, y, new, truth = split(folder)
    if boosting:
        model = HistGradientBoostingRegressor(
            max_iter=600, max_leaf_nodes=127, early_stopping=False, random_state=0
        )
    else:
        model = jk.sklearn.KernelRegressor()
    seconds = once(lambda: model.fit(x, y).n_features_in_).first
    return seconds, peak_gigabytes(), float(np.sqrt(np.mean((model.predict(new) - truth) ** 2)))


def estimator(args):
    ours, peer = (fresh(estimator_seconds, args.data, boosting) for boosting in (False, True))
    target(f"Error over boosting's, {ours[2]:.3f} / {peer[2]:.3f}", ours[2] / peer[2], at_most=1)
    target(f"Time over boosting's, {ours[0]:.1f} / {peer[0]:.1f} s", ours[0] / peer[0], at_most=10)
    target("Peak GB", ours[1], at_most=3)
    old = fresh(estimator_seconds, args.data, False, release=LAST_RELEASE)
    target(f"Error over the release's {old[2]:.3f}", ours[2] / old[2], at_most=1)
    target(f"Time over the release's {old[0]:.1f} s", ours[0] / old[0], at_most=2)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--alone", action="store_true", help="leave out the release's long fits")
    run(__doc__, [product, exact, others, estimator], options)
