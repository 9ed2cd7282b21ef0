"""Accelerators, by lowering for them, and several devices, by virtual ones on the CPU."""

import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxkern as jk
from tests.reference import labels, problem

pytestmark = pytest.mark.backends
K, L, S = jk.kernels, jk.losses, jk.solvers


def curves(scale):
    return K.Separable(K.Gaussian(scale), K.Laplace(), [0, 1, 2], rank=2)


@pytest.mark.parametrize(
    ("kernel", "loss", "m", "options"),
    [
        (curves, L.Huber(0.3), 3, dict(solver=S.Newton(), intercept=True)),
        (K.Gaussian, L.Huber(0.3), None, dict(solver=S.APGD(), gram="matrix_free")),
        (K.Gaussian, L.MulticlassHinge(), 3, dict(solver=S.InteriorPoint(), intercept=True)),
        (curves, L.Pinball(0.3), 3, dict(solver=S.DouglasRachford(), intercept=True)),
        (K.Gaussian, L.Hinge(), None, dict(solver=S.WorkingSet(), gram="matrix_free")),
        (K.Laplace, L.Hinge(), None, dict(solver=S.BlockCoordinate())),
        (K.Gaussian, L.Logistic(), None, dict(solver=S.DualGradient(), gram="nystrom", centres=5)),
        (lambda _: K.ExponentialTensor(), L.Square(), None, dict(solver=S.ProximalNewton())),
    ],
    ids=lambda value: type(value["solver"]).__name__ if isinstance(value, dict) else "",
)
def test_lowering(kernel, loss, m, options, float32):
    x, _, y = problem(15, m)

    def error(scale):
        model = jk.fit(kernel(scale), x * scale, labels(loss, y), loss, 0.1, throw=False, **options)
        return jnp.sum(model(x) ** 2)

    traced = jax.jit(jax.vmap(jax.value_and_grad(error))).trace(jnp.ones(2))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and "callback" not in text
        assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    jax.clear_caches()


def launch(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, "-m", "tests.sharded", *map(str, arguments)],
        cwd=os.path.dirname(os.path.dirname(__file__)),
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(processes):
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert process.returncode == 0 and "agree" in output, output[-3000:]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    finish([launch(4)])


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    finish([launch(1, port, rank) for rank in range(2)])
