"""Set up .venv and run a task in it: `python run.py demo`, `test`, `docs` and so on."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
# `contract` runs as users do: with XLA's optimiser, on the newest JAX that this Python can have.
CONTRACT = sys.argv[1:2] == ["contract"]
VENV = ROOT / ("build/contract" if CONTRACT else ".venv")
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PYTEST = ["pytest", "-q", "-n", "2", "--dist", "worksteal"]
TASKS = {
    "demo": ("plot", [["jaxkern.demo"]]),
    "test": ("test", [[*PYTEST, "-m", "not backends"]]),
    "backends": ("test", [[*PYTEST, "-m", "backends"]]),
    "check": (
        "lint,plot,progress,sklearn",
        [
            ["ruff", "check", "."],
            ["ruff", "format", "--check", "."],
            ["pyright", "--pythonpath", PYTHON],
        ],
    ),
    "contract": ("test", [[*PYTEST, "tests/test_contract.py"]]),
    "docs": ("docs", [["mkdocs", "build"]]),
    "notebooks": ("notebooks", [["notebooks.execute"]]),
}

if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
    sys.exit(f"Usage: python run.py {'|'.join(TASKS)} [arguments]")
extras, commands = TASKS[sys.argv[1]]
if CONTRACT:
    os.environ["JAXKERN_TEST_OPTIMISED"] = "1"
if CONTRACT or not PYTHON.exists():
    print("Creating an environment and installing jaxkern: a minute or two.", flush=True)
    venv.create(VENV, clear=True, with_pip=True)
install = ["pip", "install", "--quiet", "--editable", f".[{extras}]"]
for command in [install, *commands[:-1], commands[-1] + sys.argv[2:]]:
    if status := subprocess.call([PYTHON, "-m", *command], cwd=ROOT):
        sys.exit(status)
