"""A GPU and a TPU to compile for, with no chip.

JAX's interface for this is experimental, so `run.py compile` pins its version. Call `isolate`
before JAX is imported.
"""

import os
import sys
from typing import Any, NamedTuple

# XLA's description of the card, a `GpuTargetConfigProto` in text.
_H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84929347584
  clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 }
dnn_version_info { major: 9 minor: 7 }
"""
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    # What the TPU library would otherwise ask a cloud's metadata service for, or report to it.
    "TPU_SKIP_MDS_QUERY": "1",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}


class Chip(NamedTuple):
    name: str
    platform: str
    memory: float  # The bytes that JAX takes by default.
    device: Any


def isolate():
    """Set the compilers' environment, and leave the network. Returns whether that was allowed."""
    os.environ.update(_ENVIRONMENT)
    if sys.platform != "linux":
        return False
    for flags in os.CLONE_NEWNET, os.CLONE_NEWNET | os.CLONE_NEWUSER:
        try:
            os.unshare(flags)
            return True
        except OSError:
            continue
    return False


def h100():
    from jax.experimental.topologies import get_topology_desc

    topology = get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    return Chip("H100", "gpu", 63e9, topology.devices[0])


def tpu_v5e():
    from jax.experimental.topologies import get_topology_desc

    return Chip("TPU v5e", "tpu", 16e9, get_topology_desc("v5e:2x2", "tpu").devices[0])
