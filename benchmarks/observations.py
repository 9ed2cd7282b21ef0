"""Forces, differential equations, shapes and operator learning, beside sGDML and CVXPY."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk
from benchmarks._common import once, parser, peak_gigabytes, read, run, target, timed

K, L = jk.kernels, jk.losses
FIRST, SECOND = np.triu_indices(9, 1)
# Ethanol is C C O H H H H H H. An odd order of the methyl group goes with a swap of the other pair.
SYMMETRIES = np.array(
    [
        [0, 1, 2, *((3, 4) if methyl in ((5, 6, 7), (6, 7, 5), (7, 5, 6)) else (4, 3)), *methyl, 8]
        for methyl in itertools.permutations([5, 6, 7])
    ]
)
SCALE, RIDGE = 10.0, 1e-10  # sGDML's own ridge, which is n · lam.


def inverse_distances(atoms):
    return 1 / jnp.linalg.norm(atoms[FIRST] - atoms[SECOND], axis=1)


def force(h):
    return lambda atoms: -jax.grad(h)(atoms)


def ethanol(folder):
    table = read(folder, "ethanol_forces.csv")
    return table[:, :27].reshape(-1, 9, 3), table[:, 27:54].reshape(-1, 9, 3), table[:, 54]


def force_field(x, forces, loss, lam, **options):
    kernel = K.Invariant(K.OnFeatures(K.Matern52(SCALE), inverse_distances), SYMMETRIES)
    return jk.fit_observations(kernel, [jk.Observations(x, forces, loss, force)], lam, **options)


def force_error(model, x, forces):
    return float(np.abs(model(x[-500:], force) - forces[-500:]).mean())


def forces(args):
    x, f, _ = ethanol(args.data)
    n = args.rows
    found = once(lambda: force_field(x[:n], f[:n], L.Square(), RIDGE / n, progress=args.progress))
    print(f"{n} geometries in {found.first:.0f} s:", found.result.solution)
    target("Force error, kcal/mol/Å", force_error(found.result, x, f), at_most=0.4)
    target("Peak GB", peak_gigabytes(), at_most=12)


def spoilt_forces(args):
    x, f, _ = ethanol(args.data)
    rng, n = np.random.default_rng(0), 300
    spoilt = f[:n] + 50 * rng.normal(size=f[:n].shape) * (rng.random(f[:n].shape) < 0.02)
    clean = force_error(force_field(x[:n], f[:n], L.Square(), RIDGE / n), x, f)
    found = once(lambda: force_field(x[:n], spoilt, L.Huber(0.1, p=1), RIDGE / n))
    print(f"Clean {clean:.3f}. Huber in {found.first:.0f} s:", found.result.solution)
    target(
        "Huber with 2% spoilt, over clean", force_error(found.result, x, f) / clean, at_most=1.15
    )


def by_sgdml(x, f, energies, n):
    from sgdml.predict import GDMLPredict
    from sgdml.train import GDMLTrain

    task = dict(type="t", code_version="", dataset_name="ethanol", dataset_theory="", sig=SCALE)
    task |= dict(
        z=np.array([6, 6, 8, *[1] * 6]), R_train=x[:n], F_train=f[:n], E_train=energies[:n]
    )
    task |= dict(idxs_train=np.arange(n), idxs_valid=np.arange(0), md5_train="", md5_valid="")
    task |= dict(lam=RIDGE, use_E=False, use_E_cstr=False, use_sym=True, perms=SYMMETRIES)
    trainer = GDMLTrain(max_processes=2)
    start = time.perf_counter()
    model = trainer.train(task)
    seconds = time.perf_counter() - start
    found = GDMLPredict(model).predict(x[-500:].reshape(500, -1))[-1]
    return seconds, np.abs(found - f[-500:].reshape(500, -1)).mean()


def sgdml(args):
    x, f, energies = ethanol(args.data)
    for n in 200, 500:
        seconds, error = by_sgdml(x, f, energies, n)
        ours = timed(lambda n=n: force_field(x[:n], f[:n], L.Square(), RIDGE / n), repeats=1)
        print(f"{n}: sGDML {seconds:.1f} s, ours {ours.best:.1f} s, first {ours.first:.1f} s")
        target(f"Error over its {error:.3f}", force_error(ours.result, x, f) / error, at_most=1.01)
        target("Faster by", seconds / ours.best, at_least=2)


def laplacian(h):
    return lambda p: jnp.trace(jax.hessian(h)(p))


def exact(p):
    return jnp.sin(jnp.pi * p[0]) * jnp.sin(jnp.pi * p[1]) + p[0] * p[1] ** 2


def linearised(h):
    return lambda p, last: -laplacian(h)(p) + 3 * last**2 * h(p)


def equations(args):
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 22)] * 2), -1).reshape(-1, 2)
    edge, new = grid[np.isin(grid, (0, 1)).any(1)], rng.uniform(size=(1000, 2))
    values, source = jax.vmap(exact), -jax.vmap(laplacian(exact))(grid)
    kernel, boundary = K.Gaussian(0.4), jk.Observations(edge, values(edge), weight=1e4)

    def poisson(a, *more, lam=1e-12):
        inside = jk.Observations(grid, source, operator=lambda h: lambda p: -a * laplacian(h)(p))
        return jk.fit_observations(kernel, [inside, boundary, *more], lam)

    target("Poisson's largest error", np.abs(poisson(1.0)(new) - values(new)).max(), at_most=1e-6)

    def gauss_newton(last, _):  # For −Δu + u³ = f.
        y = source + values(grid) ** 3 + 2 * last**3
        inside = jk.Observations(grid, y, operator=linearised, arguments=(last,))
        model = jk.fit_observations(kernel, [inside, boundary], 1e-12)
        return model(grid), jnp.abs(model(new) - values(new)).max()

    errors = jax.lax.scan(gauss_newton, jnp.zeros(len(grid)), None, 6)[1]
    target("With a cubic term, after six steps", errors[-1], at_most=1e-6)

    data = values(new[:100]) + 0.01 * rng.normal(size=100) + 3 * (np.arange(100) % 10 == 0)
    misfit = jax.jit(jax.grad(lambda a: L.Huber(0.01, p=1)(poisson(a, lam=1e-9)(new[:100]) - data)))
    low, high = 0.3, 3.0
    for _ in range(15):
        low, high = (
            (low, (low + high) / 2) if misfit((low + high) / 2) > 0 else ((low + high) / 2, high)
        )
    target("The error of a coefficient of 1, from data with outliers", abs(low - 1), at_most=0.01)


def by_cvxpy(matrix, y, lam, least):
    """In the features of the Gram's eigenvalues above that share of the largest."""
    import cvxpy as cp

    values, vectors = np.linalg.eigh(matrix)
    features = (vectors * np.sqrt(np.abs(values)))[:, values > least * values[-1]]
    w, n = cp.Variable(features.shape[1]), len(y)
    objective = cp.sum_squares(features[:n] @ w - y) / (2 * n) + lam * cp.sum_squares(w) / 2
    return cp.Problem(cp.Minimize(objective), [features[n:] @ w >= 0]).solve(cp.CLARABEL)


def shapes(args):
    from tests.observations.reference import derivative

    rng = np.random.default_rng(0)
    x, knots, lam = rng.uniform(size=500), np.linspace(0, 1, 200), 1e-5
    truths = {1: np.tanh(20 * (x - 0.5)), 2: 4 * np.abs(x - 0.5)}
    for kernel, (order, truth) in itertools.product(
        (K.Matern52(0.1), K.Gaussian(0.1)), truths.items()
    ):
        y, operator = truth + 0.3 * rng.normal(size=500), derivative(order)
        blocks = [jk.Observations(x, y), jk.Constraint(knots, operator, lower=0)]
        ours = timed(lambda: jk.fit_observations(kernel, blocks, lam))  # noqa: B023
        read = jk._observations.fit.read_blocks(kernel, blocks, False, "dense", None, None)
        gram, units, _ = read.statement.gram()
        sizes = np.repeat(units, (500, 200)) / np.repeat([1, units[1]], (500, 200))
        peer = once(lambda: by_cvxpy(np.outer(sizes, sizes) * gram.dense(), y, lam, 1e-14))  # noqa: B023
        solution = ours.result.solution
        print(
            f"{kernel}, order {order}: {ours.best:.2f} s, first {ours.first:.1f} s;",
            end=" ",
        )
        print(f"objectives {solution.objective:.8f}, {peer.result:.8f}")
        target("Faster than CVXPY by", peer.best / ours.best, at_least=10)


def burgers_curves(count, points=128, viscosity=0.1 / (2 * np.pi)):
    """From a periodic Gaussian field to the solution at time 1, by Cole and Hopf's transform."""
    rng, waves = np.random.default_rng(0), 2 * np.pi * np.arange(513)
    draws = rng.normal(size=(count, 513)) + 1j * rng.normal(size=(count, 513))
    start = 1024 * draws * (waves > 0) * 25 / (waves**2 + 25) / np.sqrt(2)
    potential = np.fft.irfft(start / (1j * np.maximum(waves, 1)))
    heat = np.fft.rfft(np.exp(-potential / (2 * viscosity))) * np.exp(-viscosity * waves**2)
    end = -2 * viscosity * np.fft.irfft(1j * waves * heat) / np.fft.irfft(heat)
    return np.fft.irfft(start)[:, :: 1024 // points], end[:, :: 1024 // points]


def burgers(args):
    x, y = burgers_curves(1200)
    rng, theta, size = np.random.default_rng(1), np.arange(128) / 128, y.std()
    kernel = K.Separable(K.OnFeatures(K.Matern52(), jnp.cumsum), K.Matern32(), theta)
    spikes = 10 * size * rng.normal(size=y.shape) * (rng.random(y.shape) < 0.02)
    bad = np.where(np.arange(1200)[:, None] % 20 == 0, -3 * np.roll(y, 1, 0), y)
    jobs = ("clean", y, L.Square()), ("spikes", y + spikes, L.Huber(p=1)), ("bad", bad, L.Huber())
    errors = {}
    for name, targets, loss in jobs:
        found = once(lambda: jk.learn(kernel, x[:1000], targets[:1000], loss))  # noqa: B023
        misses = np.linalg.norm(found.result(x[1000:]) - y[1000:], axis=1)
        errors[name] = np.mean(misses / np.linalg.norm(y[1000:], axis=1))
        print(f"{name}: {errors[name]:.4f} in {found.first:.0f} s", found.result, flush=True)
    target("The relative error when clean", errors["clean"], at_most=0.025)
    for name in "spikes", "bad":
        target(f"With {name}, over that", errors[name] / errors["clean"], at_most=1.5)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--rows", type=int, default=1000, help="geometries for `forces`")
    options.add_argument("--progress", action="store_true")
    run(__doc__, [forces, spoilt_forces, sgdml, equations, shapes, burgers], options)
