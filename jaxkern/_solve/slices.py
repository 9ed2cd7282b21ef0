"""A long solve outside `jit`, run a step at a time from Python.

Python waits for each step in a way that Ctrl-C interrupts, and can show the gap between two. One
compiled loop would go on to its end in the background. This takes no callback and no signal
handler.
"""

import contextlib
import math
from typing import Any

import jax
from jaxtyping import Array

from jaxkern._linear.either import Either
from jaxkern._problem.accuracy import Accuracy
from jaxkern._problem.problem import Problem
from jaxkern._runtime.compilation import compiled
from jaxkern._runtime.float64 import is_transformed
from jaxkern._runtime.loops import as_carry
from jaxkern._runtime.progress import tqdm
from jaxkern._solve.choose import Plan
from jaxkern.solvers._base import Iterate
from jaxkern.solvers._driver import Driver, Loop, Run

# Rows squared times columns. From here on a step takes far longer than a call from Python.
_LONG_WORK = 5000**2


def wants_slices(problem: Problem, plan: Plan, progress: bool) -> bool:
    if is_transformed() or isinstance(plan.form, Either):
        return False
    is_one_step = problem.loss.is_square and plan.form is not None and plan.form.is_factorised
    return progress or (len(problem.target) * problem.target.size >= _LONG_WORK and not is_one_step)


def run_in_slices(driver: Driver, start: Iterate | None, history: int, progress: bool) -> Run:
    """As `run`, with a bar if `progress`."""
    accuracy, loop, continues = _begin(driver, start, history)
    driver = driver._replace(accuracy=accuracy)
    with tqdm(unit=" steps", miniters=0) if progress else contextlib.nullcontext() as bar:
        while jax.block_until_ready(continues):
            loop, continues = _advance(driver, loop, progress)
            if bar is not None:
                _show(bar, jax.block_until_ready(loop))
    return _end(driver, loop)


def _show(bar: Any, loop: Loop) -> None:
    best = loop.progress.best
    gap, objective = float(best.gap), abs(float(best.objective))
    if 0 < objective < math.inf:
        bar.set_postfix_str(f"relative gap {gap / objective:.1e}", refresh=False)
    bar.update(int(loop.progress.count) - 1 - bar.n)


@compiled
def _begin(driver: Driver, start: Iterate | None, history: int) -> tuple[Accuracy, Loop, Array]:
    accuracy, loop = driver.begin(start, history)
    loop = as_carry(loop)
    return accuracy, loop, accuracy.continues(loop.progress)


@compiled
def _advance(driver: Driver, loop: Loop, is_shown: bool) -> tuple[Loop, Array]:
    moved = as_carry(driver.advance(loop, is_shown), loop)
    return moved, driver.continues(moved)


_end = compiled(Driver.end)
