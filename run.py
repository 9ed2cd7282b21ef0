"""Set up .venv and run a task in it: `python run.py demo`, `test`, `check` or `notebooks`."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "demo": ("plot", [["jaxkern.demo"]]),
    "test": ("test", [["pytest", "-q", "-n", "2", "--dist", "worksteal"]]),
    "check": (
        "lint,plot,progress,sklearn",
        [
            ["ruff", "check", "."],
            ["ruff", "format", "--check", "."],
            ["pyright", "--pythonpath", PYTHON],
        ],
    ),
    "notebooks": ("notebooks", [["notebooks.execute"]]),
}

if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
    sys.exit(f"Usage: python run.py {'|'.join(TASKS)} [arguments]")
extras, commands = TASKS[sys.argv[1]]
if not PYTHON.exists():
    print("Creating .venv and installing jaxkern, which takes a minute or two.", flush=True)
    venv.create(ROOT / ".venv", with_pip=True)
install = ["pip", "install", "--quiet", "--editable", f".[{extras}]"]
for command in [install, *commands[:-1], commands[-1] + sys.argv[2:]]:
    if status := subprocess.call([PYTHON, "-m", *command], cwd=ROOT):
        sys.exit(status)
