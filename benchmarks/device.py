"""Check and time the main jobs on JAX's default device, and print a table for a report.

Each job's values and gradient, in each `precision`, are compared with the CPU's in float64. The
times are of the value and gradient together. With no accelerator, the CPU runs a GPU's programs.
`--lams` times a fit and its predictions at several sizes and values of `lam` instead.
"""

import argparse
import contextlib
import sys
import time
from functools import partial

import jax
import numpy as np

from benchmarks._common import timed
from benchmarks._jobs import named, synthetic
from jaxkern._runtime.platforms import traced_for

MAIN = "Ridge, 30", "Huber", "SVR, C = 100", "`leave_one_out`", "Softmax"
# The largest errors of the values and of the gradient, relative to their sizes.
LIMITS = {"float32": (1e-2, 1e-1), "float64": (1e-4, 1e-3)}
LAMS = 1e-2, 1e-4, 1e-6, 1e-8, 1e-10
SIZES = {
    "Ridge": (4000, 16_000, 32_000),
    "Huber": (4000, 16_000),
    "SVR": (4000, 16_000),
    "Softmax": (2000,),
}
COLUMNS = [
    *("Job", "Rows", "Precision", "Error of values", "Error of gradient", "First call, s"),
    *("Later, ms", "Plain JAX, ms", "CPU, ms", "Check"),
]


def call(fn, arguments, device, dtype="float32", stand_in=False):
    """`dtype` is that of the data. Only plain JAX needs float64 enabled to compute in it."""
    as_gpu = traced_for("gpu") if stand_in else contextlib.nullcontext()
    with jax.default_device(device), jax.enable_x64(dtype == "float64"), as_gpu:
        arrays = jax.device_put([np.asarray(a, dtype) for a in arguments], device)
        program = jax.jit(fn)
        found = timed(lambda: program(*arrays), repeats=3, budget=1.0)
    return found._replace(result=jax.device_get(found.result))


def error(found, expected, least=0):
    return float(np.max(np.abs(found - expected)) / max(np.max(np.abs(expected)), least))


def rows_of_table(job, rows, device):
    arguments = *synthetic(rows), job.p
    cpu = jax.devices("cpu")[0]
    on_cpu = {dtype: call(job.with_gradient(precision=dtype), arguments, cpu) for dtype in LIMITS}
    values, is_solved, slope = on_cpu["float64"].result
    least_slope = 1e-2 * np.mean(values**2) / job.p  # A fit that interpolates has none.
    for dtype, limits in LIMITS.items():
        ours = call(job.with_gradient(precision=dtype), arguments, device, stand_in=device == cpu)
        errors = error(ours.result[0], values), error(ours.result[2], slope, least_slope)
        plain = job.plain and call(job.with_gradient(job.plain), arguments, device, dtype)
        is_right = all(np.less(errors, limits))
        check = "refused" if not (ours.result[1] and is_solved) else "ok" if is_right else "WRONG"
        times = [f"{1e3 * t.best:.3g}" if t else "" for t in (ours, plain, on_cpu[dtype])]
        errors = [f"{e:.0e}" for e in errors]
        yield [job.name, f"{rows:,}", dtype, *errors, f"{ours.first:.1f}", *times, check]


def rows_by_lam(job, rows):
    x, y = jax.device_put(synthetic(rows))
    has_peer = job.name == "Ridge" and rows <= 16_000  # There it took an H100 143 s to compile.
    for name, run in [(job.name, job.run), *[("Plain JAX", job.plain)] * has_peer]:
        program = jax.jit(run)
        found = [timed(partial(program, x, y, lam), repeats=3, budget=1.0) for lam in LAMS]
        times = [f"{1e3 * t.best:,.1f}" if t.result[1] else "refused" for t in found]
        yield [name.removesuffix(", C = 100"), f"{rows:,}", f"{found[0].first:.0f}", *times]


def print_by_lam(most):
    header("Job", "Rows", "First call, s", *(f"{lam:.0e}, ms" for lam in LAMS))
    for name, sizes in SIZES.items():
        for rows in dict.fromkeys(min(size, most or size) for size in sizes):
            for cells in rows_by_lam(named([name])[0], rows):
                print("|", " | ".join(cells), "|", flush=True)


def header(*columns):
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")


def main(arguments=None):
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("jobs", nargs="*", help="the first words of their names")
    options.add_argument("--rows", type=int, help="at most; 4,000, or 1,000 with no accelerator")
    options.add_argument("--minutes", type=float, default=7, help="after which no job starts")
    options.add_argument("--lams", action="store_true", help="the table over `lam`; it needs 40 GB")
    args = options.parse_args(arguments)
    device = jax.devices()[0]
    most = args.rows or (1000 if device.platform == "cpu" else 4000)
    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    if args.lams:
        return print_by_lam(args.rows)
    header(*COLUMNS)
    deadline = time.perf_counter() + 60 * args.minutes
    checks = []
    for job in named(args.jobs) if args.jobs else [named([])[0], *named(MAIN)]:
        if time.perf_counter() > deadline:
            print(f"| {job.name} |" + " |" * (len(COLUMNS) - 2), "out of time |")
            continue
        for cells in rows_of_table(job, min(job.rows, most), device):
            print("|", " | ".join(cells), "|", flush=True)
            checks.append(cells[-1])
    return 0 if set(checks) == {"ok"} else 1


if __name__ == "__main__":
    sys.exit(main())
