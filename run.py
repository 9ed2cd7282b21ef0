"""Set up .venv and run a task in it: `python run.py demo`, `test`, `docs` and so on."""

import os
import platform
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
FLOAT32 = [*PYTEST, "-m", "float32 and not backends"]
OLDER_CPUS = ["SSE4_2", "AVX2"] if platform.machine().lower() in ("x86_64", "amd64") else []
# For each task, the extras that it needs and its commands. A dict sets variables for one command.
TASKS = {
    "demo": ("plot", [["jaxkern.demo"]]),
    "test": ("test", [[*PYTEST, "-m", "not backends and not sweeps"]]),
    "sweeps": ("test", [[*PYTEST, "-m", "sweeps"]]),
    "backends": ("test", [[*PYTEST, "-m", "backends"]]),
    "portable": (
        "test",
        [
            *([{"XLA_FLAGS": f"--xla_cpu_max_isa={isa}"}, *FLOAT32] for isa in OLDER_CPUS),
            [{"JAXKERN_TEST_PERTURB": "1"}, *FLOAT32, "-p", "tests.perturb"],
            [*FLOAT32, "-p", "tests.margin"],
        ],
    ),
    "check": (
        "lint,plot,progress,sklearn",
        [
            ["ruff", "check", "."],
            ["ruff", "format", "--check", "."],
            ["pyright", "--pythonpath", PYTHON],
        ],
    ),
    "contract": (
        "test",
        [[{"JAXKERN_TEST_OPTIMISED": "1"}, *PYTEST, "tests/test_contract.py"]],
    ),
    "docs": ("docs", [["mkdocs", "build"]]),
    "notebooks": ("notebooks", [["notebooks.execute"]]),
}

if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
    sys.exit(f"Usage: python run.py {'|'.join(TASKS)} [arguments]")
extras, commands = TASKS[sys.argv[1]]
if CONTRACT or not PYTHON.exists():
    print("Creating an environment and installing jaxkern: a minute or two.", flush=True)
    venv.create(VENV, clear=True, with_pip=True)
install = ["pip", "install", "--quiet", "--editable", f".[{extras}]"]
for command in [install, *commands]:
    variables = command[0] if isinstance(command[0], dict) else {}
    words = command[1:] if variables else command
    if command is commands[-1] or words[0] == "pytest":
        words = words + sys.argv[2:]
    if status := subprocess.call([PYTHON, "-m", *words], cwd=ROOT, env=os.environ | variables):
        sys.exit(status)
