"""Random problems in each precision, judged by an oracle in NumPy. `tests/sweep.py` draws them."""

import collections
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks._common import parser, run, target
from benchmarks._release import LAST_RELEASE, fresh
from tests import sweep as problems


def seeds_of(case, total):
    """Cases that take several times longer get fewer problems."""
    shares = np.array([1 if each.m > 1 and each.loss != "square" else 2 for each in problems.CASES])
    return range(-(-total * shares[case] // shares.sum()))


def verdicts(case, total):
    return problems.sweep(problems.CASES[case], seeds_of(case, total))


def each_case(args, job):
    # The processes inherit this. Otherwise their BLAS threads wait for each other's cores, and a
    # case with small factorisations takes fifty times as long.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ThreadPoolExecutor(args.jobs) as pool:
        yield from zip(args.cases, pool.map(job, args.cases), strict=True)


def oracle(args):
    counts = collections.Counter()
    for case, found in each_case(args, lambda case: fresh(verdicts, case, args.problems)):
        counts.update({verdict: len(seeds) for verdict, seeds in found.items()})
        faults = {name: seeds for name, seeds in found.items() if name.endswith(problems.FAULTS)}
        print(case, problems.CASES[case], faults, flush=True)
    print(*(f"{verdict}: {count}" for verdict, count in sorted(counts.items())), sep="\n")
    faults = sum(count for name, count in counts.items() if name.endswith(problems.FAULTS))
    target("Faults", faults, at_most=0)


def outcomes(index, count):
    """For each problem: whether it converges in float64 and by default, and the latter's error."""
    case, found = problems.CASES[index], []
    for seed in range(count):
        problem = problems.draw(case, seed)[0]
        double, default = (
            problems.solve(case, problem, t, derivatives=False) for t in ("float64", "default")
        )
        error = problems.error_of(case, problem, default, double)
        found.append([bool(double["status"] == 0), bool(default["status"] == 0), float(error)])
    return found


def release(args):
    """The first 60 problems of each case, here and on the last release."""
    pairs = each_case(
        args, lambda k: [fresh(outcomes, k, 60, release=old) for old in (None, LAST_RELEASE)]
    )
    new, old = np.concatenate([pair for _, pair in pairs], 1).transpose(0, 2, 1)
    for name, (double, default, error) in {"Now": new, "Release": old}.items():
        wrong = np.sum(double * default * (error > 0.01))
        print(
            f"{name}: of {len(error)}, {double.sum():.0f} converge in float64 and "
            f"{default.sum():.0f} by default, {wrong:.0f} of them wrongly"
        )
    for name, row in {"in float64": 0, "by default": 1}.items():
        target(f"Converged then and not now, {name}", np.sum(old[row] > new[row]), at_most=0)


def steps_taken(index, limits):
    """In float64, the steps of each problem under its limit, or −1 if it did not converge."""
    case, steps = problems.CASES[index], []
    for seed, limit in enumerate(limits):
        problem = problems.draw(case, seed)[0]
        found = problems.solve(case, problem, "float64", derivatives=False, max_steps=limit)
        steps.append(-1 if found["status"] else int(found["steps"]))
    return steps


def limits(args):
    """With `max_steps` set to the steps that the last release took, and to twice as many."""

    def failures(k):
        old = fresh(steps_taken, k, [200] * 60, release=LAST_RELEASE)
        new = [fresh(steps_taken, k, [max(times * n, 0) for n in old]) for times in (1, 2)]
        return [sum(a >= 0 > b for a, b in zip(old, each, strict=True)) for each in new]

    counts = dict(each_case(args, failures))
    print(counts)
    for times, total in zip((1, 2), np.sum(list(counts.values()), 0), strict=True):
        target(f"Converged then and not now, in {times} times its steps", total, at_most=0)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", type=int, default=15_200)
    options.add_argument("--cases", type=int, nargs="+", default=range(len(problems.CASES)))
    options.add_argument("--jobs", type=int, default=2, help="processes")
    run(__doc__, [oracle, release, limits], options)
