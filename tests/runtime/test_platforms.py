from types import SimpleNamespace

import jax
import pytest

from jaxkern._runtime import platforms
from jaxkern._runtime.deferred import deferred
from jaxkern._runtime.memory import capacity


def test_the_default_device_sets_the_platform_and_the_memory(monkeypatch):
    chip = SimpleNamespace(platform="tpu", memory_stats=lambda: {"bytes_limit": 123})
    host = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [host if backend else chip])
    assert (platforms.platform(), capacity()) == ("tpu", 123)
    for chosen in host, "cpu":
        with jax.default_device(chosen):
            assert platforms.platform() == "cpu" and capacity() > 1e6


@pytest.mark.usefixtures("cpu")
def test_another_platform_is_traced_anew():
    fn = jax.jit(lambda x: x + platforms.on_accelerator())
    with platforms.traced_for("gpu"):
        assert fn(0.0) == 1
    assert fn(0.0) == 0


def test_what_is_traced_late_keeps_its_platform():
    def late(x):
        with platforms.traced_for("tpu"):
            return deferred(lambda x: x + platforms.on_tpu(), x, x)

    assert jax.jit(late)(0.0) == 1
