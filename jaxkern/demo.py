"""Fit corrupted curves with the square and Huber losses: `python -m jaxkern.demo [picture.png]`."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxkern as jk

__all__: list[str] = []


def _draw(path: str, theta: Array, corrupted: Any, truth: Array, fits: dict, lams: Array) -> None:
    try:
        from matplotlib.figure import Figure

        from jaxkern import plot
    except ImportError:
        print("No picture: install jaxkern's `plot` extra for one.")
        return
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    data, test, errors = figure.subplots(1, 3)
    plot.curves(theta, corrupted.y[:25], corrupted.outliers[:25], ax=data)
    data.set_title("Training curves")
    test.plot(theta, truth, "k", lw=3, alpha=0.3, label="truth")
    for colour, (name, (curve, error)) in zip(("C1", "C2"), fits.items(), strict=True):
        test.plot(theta, curve, colour, label=name)
        errors.loglog(lams, error, colour, marker=".", label=name)
    test.set(title="A test curve, at each loss's best lam", xlabel="theta")
    errors.set(title="Test error", xlabel="lam", ylabel="mean squared error")
    test.legend()
    errors.legend()
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="jaxkern-demo.png")
    path = parser.parse_args().picture
    keys = jax.random.split(jax.random.key(1))
    x, y, theta = jk.datasets.curves(keys[0], n=150, m=60)
    corrupted = jk.datasets.add_process_outliers(keys[1], y[:100], 0.25, intensity=5.0)
    kernel = jk.kernels.Separable(jk.kernels.Gaussian(10.0), jk.kernels.Gaussian(0.07), theta)

    def evaluate(loss: Any, lam: Array) -> tuple[Array, tuple[Array, Array]]:
        model = jk.fit(kernel, x[:100], corrupted.y, loss, lam)
        predicted = model(x[100:])
        solution = model.solution
        error = jnp.mean((predicted - y[100:]) ** 2)
        return error, (predicted, solution.gap / solution.objective)

    lams = jnp.logspace(-6, -2.5, 8)
    huber = jk.losses.Huber(0.1)
    fits = {}
    print(f"{'loss':8}{'lam':>9}{'test error':>12}{'relative gap':>14}")
    for name, loss in {"square": jk.losses.Square(), "Huber": huber}.items():
        errors, (predicted, gaps) = jax.jit(jax.vmap(evaluate, (None, 0)))(loss, lams)
        for lam, error, gap in zip(lams, errors, gaps, strict=True):
            print(f"{name:8}{lam:9.1e}{error:12.5f}{gap:14.1e}")
        fits[name] = predicted[jnp.argmin(errors), 0], errors
    slope = jax.jit(jax.grad(lambda loss: evaluate(loss, lams[4])[0]))(huber).kappa
    print(f"d(test error)/d(kappa) at lam = {lams[4]:.0e}: {slope:.5f}")
    _draw(path, theta, corrupted, y[100], fits, lams)


if __name__ == "__main__":
    _main()
