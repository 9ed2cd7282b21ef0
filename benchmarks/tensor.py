"""Reruns of Salzo et al., "Solving lp-norm regularization with tensor kernels"."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk
from benchmarks._common import once, parser, peak_gigabytes, run, target, timed

SQUARE, GAMMA, TOL = jk.losses.Square(), 10, 1e-8


def sparse_problem(n, d, relevant):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(n, d)), np.zeros(d)
    w[rng.choice(d, relevant, False)] = rng.normal(size=relevant)
    return jnp.asarray(x), jnp.asarray(x @ w + 0.05 * rng.normal(size=n)), w


def objective(residual, w, p):
    return GAMMA / 2 * residual @ residual + jnp.sum(jnp.abs(w) ** p) / p


@jax.jit
def fista(x, y, p, goal, limit):
    """Steps of primal FISTA until the objective reaches `goal`.

    Its step grows before each backtracking search, and its momentum restarts when it points uphill.
    """
    power = jk.convex.Power(p)

    def prox(v, step):
        def cubic(v):  # For p = 4/3, |w|^(1/3) solves s³ + step·s = |v|.
            a = jnp.cbrt(jnp.abs(v) / 2 + jnp.sqrt(v**2 / 4 + step**3 / 27))
            return jnp.sign(v) * (a - step / (3 * a)) ** 3

        return jax.lax.cond(p == 4 / 3, cubic, lambda v: power.prox(v, step), v)

    def advance(state):
        k, w, r, last_w, last_r, age, step = state
        momentum = age / (age + 3)
        v, residual = w + momentum * (w - last_w), r + momentum * (r - last_r)
        gradient = GAMMA * (residual @ x)

        def attempt(step):
            new = prox(v - step * gradient, step)
            return step, new, x @ new - y

        def too_long(trial):
            step, new, new_r = trial
            return step * GAMMA * jnp.sum((new_r - residual) ** 2) > jnp.sum((new - v) ** 2)

        step, new, new_r = jax.lax.while_loop(
            too_long, lambda t: attempt(t[0] / 2), attempt(1.1 * step)
        )
        return k + 1, new, new_r, w, r, jnp.where((v - new) @ (new - w) > 0, 0, age + 1), step

    zero, step = jnp.zeros(x.shape[1]), 1 / (GAMMA * jnp.linalg.eigvalsh(x @ x.T)[-1])
    return jax.lax.while_loop(
        lambda s: (s[0] < limit) & (objective(s[2], s[1], p) > goal),
        advance,
        (0, zero, -y, zero, -y, 0, step),
    )[0]


@jax.jit
def primal_descent(x, y, p, goal, limit):
    """Steps of gradient descent with Armijo's search until the objective reaches `goal`."""

    def advance(state):
        k, w, r, step = state
        gradient = GAMMA * (r @ x) + jnp.sign(w) * jnp.abs(w) ** (p - 1)
        image, now = x @ gradient, objective(r, w, p)
        step = jax.lax.while_loop(
            lambda t: (
                (t > 1e-30)
                & (
                    objective(r - t * image, w - t * gradient, p)
                    > now - t * gradient @ gradient / 2
                )
            ),
            lambda t: t / 2,
            2 * step,
        )
        return k + 1, w - step * gradient, r - step * image, step

    return jax.lax.while_loop(
        lambda s: (s[0] < limit) & (objective(s[2], s[1], p) > goal),
        advance,
        (0, jnp.zeros(x.shape[1]), -y, 1.0),
    )[0]


def table1(args):
    """Steps to a relative gap of 1e-8, which is stricter than the paper's test and FISTA's."""
    x, y, _ = sparse_problem(200, 100_000, 10)
    gram, lam = jk.grams.Features(x), 1 / (GAMMA * 200)
    searching = jk.solvers.DualGradient(0.9, 20, 0.3)
    for p, paper in ((4 / 3, 12), (5 / 4, 15), (1.1, 63), (1.05, 258)):

        def solve(p=p, **options):
            return jk.solve(
                gram, y, SQUARE, lam, regularizer=jk.regularizers.Lp(p), tol=TOL, **options
            )

        ours = timed(solve, 2)
        gradient = solve(solver=jk.solvers.DualGradient(), throw=False, max_steps=args.limit)
        goal = (ours.result.objective - ours.result.gap) / lam * (1 + TOL)
        papers = solve(solver=searching, throw=False, max_steps=args.limit)
        counts = {
            "DualGradient": gradient.steps,
            "with the paper's search": papers.steps,
            "primal descent": primal_descent(x, y, p, goal, args.limit),
        }
        if p > 1.2:
            # The most lenient reading of the paper's precision: relative to the value at zero.
            near = goal + TOL * GAMMA / 2 * y @ y
            fista(x, y, p, near, 1).block_until_ready()
            peer = once(lambda p=p, near=near: fista(x, y, p, near, 5000))
            counts["primal FISTA"] = peer.result
        listed = ", ".join(
            f"{k} {'over ' * int(v == args.limit or v == 5000)}{v}" for k, v in counts.items()
        )
        print(
            f"p = {p:.3g}: default {ours.result.steps} steps in {ours.best:.2f} s, paper "
            f"{paper}, {listed}"
        )
        target("  Steps over the paper's", int(ours.result.steps) / paper, at_most=1)
        if p == 4 / 3:
            target(f"  Faster than FISTA ({peer.best:.1f} s)", peer.best / ours.best, at_least=30)


def table2(args):
    """Construction is included. The paper's solver and our default each run on all routes."""
    rng = np.random.default_rng(0)
    x, kernel, lam = rng.normal(size=(90, 650)), jk.kernels.PolynomialTensor(2), 1 / (GAMMA * 90)
    pairs = rng.choice(650, (6, 2))
    y = x[:, pairs].prod(2) @ rng.normal(size=6) + 0.05 * rng.normal(size=90)
    chosen = timed(lambda: jk.fit(kernel, x, y, SQUARE, lam, tol=TOL))
    print(
        f"fit: {chosen.best:.3f} s, {chosen.result.solution.steps} steps (first "
        f"{chosen.first:.1f} s)"
    )
    seconds = {}
    for route in ("tensor", "features"):
        for solver in (None, jk.solvers.DualGradient()):
            t = timed(
                lambda r=route, s=solver: jk.solve(
                    jk.grams.Tensor(kernel, x, r), y, SQUARE, lam, tol=TOL, solver=s
                ),
                2,
            )
            seconds[route, solver is None] = t.best
            print(
                f"{route}, {'DualGradient' if solver else 'default'}: {t.best:.2f} s, "
                f"{t.result.steps} steps"
            )
        if route == "tensor":
            target("Peak GB of the process so far", peak_gigabytes(), at_most=1)
    for default, name in ((False, "DualGradient"), (True, "default solver")):
        target(
            f"Tensor faster than features, {name}",
            seconds["features", default] / seconds["tensor", default],
            at_least=1.9,
        )
    target("fit faster than features", seconds["features", True] / chosen.best, at_least=10)


def recovery(args):
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        x, relevant = rng.normal(size=(85, 1500)), rng.choice(1500, 6, False)
        y = x[:, relevant] @ (
            rng.choice([-1, 1], 6) * rng.uniform(0.5, 1.5, 6)
        ) + 0.05 * rng.normal(size=85)
        model = jk.fit(jk.kernels.LinearTensor(), x, y, SQUARE, 1 / (GAMMA * 85))
        ranked = [int(name[1:]) for name, _ in jk.rank_features(model, 30)]
        found.append([len(set(ranked[:top]) & set(relevant)) for top in (6, 30)])
    print(
        "Of 6 features in 1,500, over 20 draws: {:.1f} in the top 6, {:.1f} in the top 30".format(
            *np.mean(found, 0)
        )
    )


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument(
        "--limit", type=int, default=5000, help="steps allowed to gradient methods"
    )
    run(__doc__, [table2, table1, recovery], options)
