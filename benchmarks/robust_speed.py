"""The speed of `jaxkern.robust.frlm`: many small fits, and one large one."""

import jax
import numpy as np

from benchmarks import _common
from benchmarks import robust_baselines as baselines
from jaxkern import robust


def trials(args):
    """250 trials with n = 30 and d = 5 at noise level 8, spread over the four families."""
    rng = np.random.default_rng(0)
    draws = [baselines.draw(rng, baselines.FAMILIES[i % 4], 8, 1, 30, 5) for i in range(250)]
    x, y, _ = map(np.concatenate, zip(*draws, strict=True))
    batch = jax.jit(jax.vmap(robust.frlm))
    ours = _common.timed(lambda: batch(x, y), repeats=50)
    print(f"vmap of frlm: {1e3 * ours.best:.2f} ms (first call {ours.first:.1f} s)")
    for name, newton in ("the paper's update (3)", False), ("our Newton steps", True):
        peer = _common.timed(
            lambda newton=newton: np.array(
                [baselines.frlm(*trial, newton) for trial in zip(x, y, strict=True)]
            )
        )
        difference = np.abs(peer.result - ours.result.coef).max()
        print(f"NumPy loop, {name}: {1e3 * peer.best:.0f} ms; coefficients within {difference:.0e}")
        _common.target(f"speed-up over NumPy with {name}", peer.best / ours.best, at_least=20)


def large(args):
    """One fit with n = 1e6 and d = 20 under log-normal noise."""
    x, y, truth = (
        a[0] for a in baselines.draw(np.random.default_rng(0), "log-normal", 8, 1, 10**6, 20)
    )
    ours = _common.timed(lambda: robust.frlm(x, y), repeats=2)
    peer = _common.once(lambda: baselines.huber(x, y))
    errors = [np.linalg.norm(coef - truth) for coef in (ours.result.coef, peer.result)]
    print(
        f"frlm: {ours.best:.2f} s (first call {ours.first:.1f} s), {ours.result.steps} steps, "
        f"coefficient error {errors[0]:.4f}"
    )
    print(f"HuberRegressor: {peer.best:.2f} s, coefficient error {errors[1]:.4f}")
    _common.target("speed-up over HuberRegressor", peer.best / ours.best, at_least=1)

    def workspace(n):
        shapes = jax.ShapeDtypeStruct((n, 20), float), jax.ShapeDtypeStruct((n,), float)
        return jax.jit(robust.frlm).lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    small, big = workspace(10**5), workspace(10**6)
    print(f"workspace: {small / 1e6:.0f} MB at n = 1e5, {big / 1e6:.0f} MB at n = 1e6")
    _common.target("growth of the workspace for 10 times the rows", big / small, at_most=10.5)


if __name__ == "__main__":
    _common.run(__doc__, [trials, large])
