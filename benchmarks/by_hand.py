"""What each piece of hand-written arithmetic gains, in a whole call, over JAX's own."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxkern as jk
from benchmarks._common import run, target, timed

RNG = np.random.default_rng(0)


def gain(name, job, plain, value):
    seconds = []
    for context in contextlib.nullcontext(), mock.patch(f"jaxkern.{plain}", value):
        jax.clear_caches()
        with context:
            seconds.append(timed(job, 10, 1.0).best)
    target(f"{name}: {1e3 * seconds[0]:.1f} ms, faster by", seconds[1] / seconds[0], at_least=1.2)


def robust(args):
    def sorted_pair(values, counts):
        return tuple(jnp.sort(values)[k] for k in ((len(values) - 1) // 2, len(values) // 2))

    values = jnp.asarray(RNG.standard_t(2, 10**5) ** 2)
    gain("Arctangent", lambda: jk.robust.objective(values), "robust._rho._arctan", jnp.arctan)
    gain(
        "Median",
        lambda: jk.robust.objective(values),
        "_numerics.averages._middle_pair",
        sorted_pair,
    )


def signs(args):
    for n in 300, 1000:
        x = np.linspace(-10, 10, n)
        gram, y = jk.kernels.Gaussian(0.7)(x), np.sin(x) + 0.1 * RNG.standard_cauchy(n)
        gain(
            f"Sparse sign steps, n = {n}",
            lambda gram=gram, y=y: jk.flows.descend(
                gram, y, "sign", step_size=1 / len(y), max_steps=2000
            ),
            "flows._rules._SPARSE_ROWS",
            np.inf,
        )


if __name__ == "__main__":
    run(__doc__, [robust, signs])
