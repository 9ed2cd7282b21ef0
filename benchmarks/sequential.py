"""The loop iterations that each main job runs one after another, on CASP.

It runs an accelerator's programs on the CPU. With `--cpu` it counts the CPU's own. A job with more
rows than CASP has gets synthetic ones.
"""

import jax
import numpy as np

from benchmarks._common import casp, parser, target
from benchmarks._counting import sequential_iterations
from benchmarks._jobs import named, synthetic
from jaxkern._runtime.platforms import traced_for

H100_BYTES = 63e9

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("jobs", nargs="*", help="the first words of their names")
    options.add_argument("--cpu", action="store_true")
    args = options.parse_args()
    jax.config.update("jax_enable_x64", False)
    for job in named(args.jobs):
        x, y = casp(args.data, job.rows)
        if len(y) < job.rows:
            x, y = synthetic(job.rows)
        with traced_for("cpu") if args.cpu else traced_for("gpu", H100_BYTES):
            count, (_, converged) = sequential_iterations(job.run, *map(np.float32, (x, y, job.p)))
        state = "" if np.all(converged) else f", {np.mean(converged):.0%} converged"
        print(f"{job.name}{state}: {count:,}")
        target("  over 2,000", count / 2000, at_most=1)
