from types import SimpleNamespace

import jax
import pytest

import jaxkern as jk
from jaxkern._core import memory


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
