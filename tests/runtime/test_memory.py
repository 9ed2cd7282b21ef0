from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxkern as jk
from jaxkern._runtime import memory
from jaxkern._runtime.platforms import traced_for


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/a/b", "", "memory.max"), ("4:memory:/a/b", "memory", "memory.limit_in_bytes")],
)
def test_a_nested_limit(line, folder, name, tmp_path):
    top = tmp_path / "sys/fs/cgroup" / folder
    (top / "a/b").mkdir(parents=True)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"3:cpu:/\n{line}\n")
    for level, limit in {"": "9000", "a": "5000", "a/b": "max"}.items():
        (top / level / name).write_text(limit)
    assert memory._container_limit(tmp_path) == 5000


def test_an_unsharded_gram_must_fit_one_device(monkeypatch):
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**6})
    monkeypatch.setattr(jax, "local_devices", lambda: [device] * 8)
    monkeypatch.setattr(jax, "device_count", lambda: 8)
    with pytest.raises(MemoryError, match="301 rows"):
        jk.fit(jk.kernels.Gaussian(), range(301), range(301), jk.losses.Square(), 1)


def test_the_lanes_of_a_vmap_are_counted():
    x = np.linspace(0, 1, 1000)

    def objective(lengthscale, lam):
        kernel = jk.kernels.Gaussian(lengthscale)
        return jk.fit(kernel, x, x, jk.losses.Square(), lam, throw=False).solution.objective

    by_lengthscale = jax.vmap(jax.jit(jax.grad(objective)), (0, None))
    with traced_for("cpu", memory=10 * 8 * 1000**2):
        assert jax.eval_shape(by_lengthscale, np.ones(4), 0.1).shape == (4,)
        assert jax.eval_shape(jax.vmap(objective, (None, 0)), 1.0, np.ones(30)).shape == (30,)
        with pytest.raises(MemoryError, match="each of the 12 lanes"):
            jax.eval_shape(jax.vmap(by_lengthscale, (0, None)), np.ones((3, 4)), 0.1)
