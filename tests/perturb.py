"""A plugin that moves the last bits of every random draw, to find tests that pass by luck.

`python run.py test -p tests.perturb` loads it. `JAXKERN_TEST_PERTURB` seeds the moves,
and an odd seed makes them as large as the last bits of float32.
"""

import os

import numpy as np

SEED = int(os.environ.get("JAXKERN_TEST_PERTURB", 0))


def _moved(name):
    def draw(self, *args, **kwargs):
        value = getattr(np.random.Generator, name)(self, *args, **kwargs)
        # The moves depend on the value alone, so equal draws stay equal.
        bits = np.asarray(value, float).view(np.uint64)
        steps = ((bits >> np.uint64(SEED % 40)) % np.uint64(9)).astype(float) - 4
        return value * (1 + steps * np.finfo(np.float32 if SEED % 2 else float).eps)

    return draw


class Generator(np.random.Generator):
    normal, uniform, random = map(_moved, ("normal", "uniform", "random"))
    standard_normal, standard_t = map(_moved, ("standard_normal", "standard_t"))


_plain = np.random.default_rng
np.random.default_rng = lambda seed=None: Generator(_plain(seed).bit_generator)


def pytest_collection_modifyitems(items):
    """Saved files hold what came of the draws as they were."""
    items[:] = [item for item in items if item.path.name != "test_promises.py"]
