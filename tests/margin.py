"""A plugin that allows float32 a tenth of its usual noise, to find tests with too little margin.

A test that needs a fit to be accepted must still pass. `python run.py portable` loads it.
"""

from jaxkern._results import rounding

rounding._LIMIT_OF_ROUNDED /= 10
rounding._LIMIT_IN_FLOAT32 /= 10


def pytest_collection_modifyitems(items):
    """These are about the limits themselves, or count how many of many fits are accepted."""
    items[:] = [item for item in items if not item.get_closest_marker("rate")]
    items[:] = [item for item in items if item.path.name != "test_accuracy.py"]
