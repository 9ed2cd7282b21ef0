"""Timing, data and printing shared by the benchmarks. Importing it switches JAX to float64."""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


class Timing(NamedTuple):
    first: float  # Seconds of the first call, compilation included.
    best: float
    result: Any


def timed(fn, repeats=5, budget=3.0):
    """The first call, then the best of up to `repeats` more, stopping after `budget` seconds."""
    times = []
    while len(times) < 2 or (len(times) <= repeats and sum(times[1:]) < budget):
        start = time.perf_counter()
        result = jax.block_until_ready(fn())
        times.append(time.perf_counter() - start)
    return Timing(times[0], min(times[1:]), result)


def once(fn):
    """One call, for a slow peer that compiles nothing."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    seconds = time.perf_counter() - start
    return Timing(seconds, seconds, result)


def target(name, value, at_least=None, at_most=None):
    """Print a measured ratio beside its target."""
    met = value >= at_least if at_most is None else value <= at_most
    goal = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
    print(f"{name}: {value:.3g} (target {goal}, {'met' if met else 'MISSED'})", flush=True)


def peak_gigabytes():
    """Peak resident memory of this process, on Linux. `getrusage` would inherit its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, default=Path("../shared/data"), help="data folder")
    return options


def run(description, parts, options=None):
    """Run the parts named on the command line, or all. Each takes the parsed arguments."""
    options = options or parser(description)
    names = {part.__name__: part for part in parts}
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}")
    args = options.parse_args()
    for name in args.parts or names:
        if name not in names:
            options.error(f"no part named {name}")
        print(f"\n== {name}", flush=True)
        names[name](args)


def read(folder, name):
    """A numeric CSV file with a header; empty cells are NaN."""
    return np.genfromtxt(Path(folder) / name, delimiter=",", skip_header=1)


def casp(folder, rows=None):
    """The first `rows` rows of casp.csv, inputs and target standardised."""
    table = read(folder, "casp.csv")[:rows]
    table = (table - table.mean(0)) / table.std(0)
    return table[:, 1:], table[:, 0]


CASP_GAMMA = 0.11
CASP_LENGTHSCALE = (2 * CASP_GAMMA) ** -0.5
