"""Tests run in float64. A test of float32 takes the `float32` fixture."""

import gc
import os
from pathlib import Path

# Two workers share two cores, where idle threads of BLAS would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000, 50, 100)  # Tracing makes millions of objects.
# The suite's time is compilation of small problems, so skip the optimiser's slow passes.
if not os.environ.get("JAXKERN_TEST_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if jax.__version_info__[:2] == (0, 10):  # Three times faster again, and unknown to others.
        flags = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    for item in items:
        if "float32" in item.name or "float32" in item.fixturenames:
            item.add_marker(pytest.mark.float32)


@pytest.fixture
def float32():
    """JAX as users get it by default."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def cpu():
    """For a test of what a CPU chooses or compiles, on a machine that has an accelerator."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets are absent")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of compiled programs in one process exhaust its memory maps."""
    yield
    jax.clear_caches()
