"""Compare sharded solves with single-device ones. `test_backends` runs this in new processes."""

import math
import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

N = 4096


def on_explicit_axes():
    from tests.entry_points import ENTRIES, X, Y

    mesh, levels = jax.make_mesh((4,), ("a",)), np.linspace(0.02, 0.05, 4)
    x, y, spread = (jax.device_put(a, NamedSharding(mesh, P("a"))) for a in (X, Y, levels))
    for entry in ENTRIES["fit"], ENTRIES["descend"], ENTRIES["frlm"]:

        def value(p, x=X, y=Y, entry=entry):
            return entry.value(entry(x, y, p, intercept=True, throw=False), x)

        expected = np.stack([value(p) for p in levels])
        with jax.set_mesh(mesh):
            mapped = jax.shard_map(jax.vmap(value), in_specs=P("a"), out_specs=P("a"))
            for found in jax.jit(mapped)(spread), jax.jit(jax.vmap(value))(spread):
                np.testing.assert_allclose(found, expected, atol=1e-6)
            np.testing.assert_allclose(value(levels[0], x, y), expected[0], atol=1e-6)


def main(port=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    import jaxkern as jk

    mesh = Mesh(jax.devices(), ("rows",))
    rows, everywhere = NamedSharding(mesh, P("rows")), NamedSharding(mesh, P())
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 2))
    y = np.sin(x[:, 0]) + 0.1 * rng.standard_t(2, N)
    kernel, loss = jk.kernels.Gaussian(), jk.losses.Huber(0.3)

    def spread(array):
        return jax.make_array_from_callback(array.shape, rows, lambda index: array[index])

    choices = [dict(gram="matrix_free"), dict(), dict(gram="nystrom", centres=40)]
    for options in choices if port is None else choices[:1]:

        def fitted(x, y, options=options):
            model = jk.fit(
                kernel, x, y, loss, 1e-3, intercept=True, throw=False, tol=1e-12, **options
            )
            return model.solution.fitted

        program = jax.jit(fitted, out_shardings=everywhere).lower(spread(x), spread(y)).compile()
        shapes = re.findall(r"f64\[([\d,]+)\]", program.as_text())
        largest = max(math.prod(map(int, shape.split(","))) for shape in shapes)
        assert largest <= N * N / mesh.size, f"a device holds {largest} entries with {options}"
        np.testing.assert_allclose(program(spread(x), spread(y)), jax.jit(fitted)(x, y), atol=1e-5)

    if port is None:

        def streamed(x, y):
            gram = jk.grams.Nystrom(kernel, x, centres, cache=0)
            return jk.solve(gram, y, loss, 1e-3, intercept=True, throw=False).fitted

        many, centres = np.tile(x, (9, 1))[4:], x[:120]
        arguments = spread(many), spread(np.tile(y, 9)[4:])
        program = jax.jit(streamed).lower(*arguments).compile()
        assert f"f64[{len(many)},2]" not in program.as_text(), "the inputs were gathered"
        assert not re.search(r"f64\[[\d,]*\d{4}[\d,]*\]\S* all-(gather|to-all)", program.as_text())
        expected = jax.jit(streamed)(*jax.device_get(arguments))
        np.testing.assert_allclose(program(*arguments), expected, atol=1e-5)

        gram, lams = kernel(x[:30]), np.logspace(-4, -1, 8)
        grid = jax.vmap(lambda lam: jk.solve(gram, y[:30], loss, lam, throw=False).objective)
        split = jax.shard_map(grid, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
        values = jax.jit(split)(lams)
        assert len(values.sharding.device_set) == 4
        np.testing.assert_allclose(values, grid(lams), rtol=1e-12)
        on_explicit_axes()
    print("The results agree.")


if __name__ == "__main__":
    main(*sys.argv[1:])
