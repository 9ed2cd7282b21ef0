"""Compile the main jobs with their gradients for an H100, with no chip, and check their memory.

Each may exceed its peak in the manual by a tenth. The manual has none for a TPU, where a job must
only fit. Use `python run.py compile`.
"""

import argparse
import sys
import time
from pathlib import Path

from benchmarks import _compilers

MANUAL = Path(__file__).parents[1] / "docs" / "devices.md"
SHORT = "Huber, `vmap`", "SVR, C = 100"


def stated_gigabytes():
    """The last column of the manual's tables, by the first."""
    rows = [line.split("|") for line in MANUAL.read_text().splitlines() if line.startswith("|")]
    return {cells[1].strip(): cells[-2].strip() for cells in rows}


def peak_gigabytes(job, chip, dtype):
    import jax

    from benchmarks._jobs import FEATURES
    from jaxkern._runtime.platforms import traced_for

    sharding = jax.sharding.make_single_device_sharding(chip.device)
    with traced_for(chip.platform, chip.memory), jax.enable_x64(False):
        shapes = (job.rows, FEATURES), (job.rows,), ()
        arguments = [jax.ShapeDtypeStruct(shape, "float32", sharding=sharding) for shape in shapes]
        program = jax.jit(job.with_gradient(precision=dtype))
        memory = program.lower(*arguments).compile().memory_analysis()
    sizes = memory.argument_size_in_bytes, memory.temp_size_in_bytes, memory.output_size_in_bytes
    return sum(sizes) / 1e9


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("jobs", nargs="*", help="the first words of their names")
    options.add_argument("--short", action="store_true", help="two jobs only")
    options.add_argument("--tpu", action="store_true", help="for a TPU v5e too")
    options.add_argument("--precision", choices=["float64", "float32"], default="float64")
    args = options.parse_args()
    if not _compilers.isolate() and args.tpu:
        sys.exit("The TPU's library runs only with no network, and this process cannot leave it.")
    from benchmarks._jobs import named

    stated = stated_gigabytes()
    dtype = args.precision
    failures = 0
    for chip in [_compilers.h100(), *([_compilers.tpu_v5e()] if args.tpu else [])]:
        print(f"\n| {chip.name}, {dtype} | Seconds | Peak GB | Manual |\n|---|---|---|---|")
        for job in named(SHORT if args.short else args.jobs):
            start = time.perf_counter()
            peak = peak_gigabytes(job, chip, dtype)
            promised = float(stated.get(job.name, "nan"))
            is_kept = peak <= (1.1 * promised if chip.platform == "gpu" else chip.memory / 1e9)
            failures += not is_kept
            cells = job.name, f"{time.perf_counter() - start:.0f}", f"{peak:.2g}", f"{promised:g}"
            print("|", " | ".join(cells), "|" if is_kept else "| EXCEEDED", flush=True)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
