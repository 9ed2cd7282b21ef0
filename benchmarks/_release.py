"""Run a benchmark's function in a new process, on this checkout or on a release."""

import functools
import io
import json
import subprocess
import sys
import tarfile
import tempfile
import threading
from pathlib import Path

FIRST_RELEASE, LAST_RELEASE = "a060cad", "e164eea"
ROOT = Path(__file__).parents[1]
_LOCK = threading.Lock()
_CALL = """
import importlib, json, sys
library, root, module, name, arguments = sys.argv[1:]
sys.path.insert(0, library)
import jax, jaxkern
assert jaxkern.__file__.startswith(library)
jax.config.update("jax_enable_compilation_cache", False)
sys.path[0] = root
print(json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))))
"""


@functools.cache
def _export(release):
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", release, "jaxkern"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def fresh(fn, *arguments, release=None):
    """`fn(*arguments)`. They and the result pass through JSON."""
    module = f"benchmarks.{Path(fn.__code__.co_filename).stem}"
    with _LOCK:  # A second export would be deleted while in use.
        library = _export(release).name if release else ROOT
    command = [library, ROOT, module, fn.__name__, json.dumps(arguments, default=str)]
    output = subprocess.check_output([sys.executable, "-c", _CALL, *command], text=True)
    return json.loads(output.splitlines()[-1])


def both(fn, *arguments, release=LAST_RELEASE):
    """The results on this checkout and on the release."""
    return fresh(fn, *arguments), fresh(fn, *arguments, release=release)
