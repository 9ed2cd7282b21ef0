"""Set up .venv and run a task in it: `python run.py demo`, `test`, `docs` and so on."""

import os
import platform
import subprocess
import sys
import venv
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASK = sys.argv[1] if len(sys.argv) > 1 else None
# These get a new environment. `contract` runs as users do: with XLA's optimiser, on the newest JAX
# that this Python can have. `compile` needs the compilers, for one version of JAX.
IS_APART = TASK in ("contract", "compile")
VENV = ROOT / (f"build/{TASK}" if IS_APART else ".venv")
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PYTEST = ["pytest", "-q", "-n", "2", "--dist", "worksteal"]
FLOAT32 = [*PYTEST, "-m", "float32 and not (backends or contract)"]
OLDER_CPUS = ["SSE4_2", "AVX2"] if platform.machine().lower() in ("x86_64", "amd64") else []
COMPILERS = [
    *(f"{name}==0.12.1" for name in ("jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda12-pjrt")),
    "nvidia-cuda-nvcc-cu12==12.9.86",
    *(["libtpu==0.0.53"] if "--tpu" in sys.argv else []),
]
# For each task, the extras that it needs and its commands. A dict sets variables for one command.
TASKS = {
    "demo": ("plot", [["jaxkern.demo"]]),
    "test": ("test", [[*PYTEST, "-m", "not (backends or sweeps or contract)"]]),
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
        [[{"JAXKERN_TEST_OPTIMISED": "1"}, *PYTEST, "-m", "contract"]],
    ),
    "compile": ("", [["benchmarks.compile"]]),
    "device": ("", [["benchmarks.device"]]),
    "docs": ("docs", [["mkdocs", "build"]]),
    "notebooks": ("notebooks", [["notebooks.execute"]]),
}

if TASK not in TASKS:
    sys.exit(f"Usage: python run.py {'|'.join(TASKS)} [arguments]")
extras, commands = TASKS[TASK]
if TASK == "device" and all(map(find_spec, ["jax", "equinox", "optax", "chex"])):
    # Only the user's own JAX knows their chip.
    sys.exit(subprocess.call([sys.executable, "-m", *commands[0], *sys.argv[2:]], cwd=ROOT))
if TASK == "compile" and (sys.platform != "linux" or sys.version_info < (3, 12)):
    sys.exit("The compilers need Linux, and Python 3.12 or later.")
if IS_APART or not PYTHON.exists():
    print("Creating an environment and installing jaxkern: a minute or two.", flush=True)
    venv.create(VENV, clear=True, with_pip=True)
install = ["pip", "install", "--quiet", "--editable", f".[{extras}]" if extras else "."]
install += COMPILERS if TASK == "compile" else []
for command in [install, *commands]:
    variables = command[0] if isinstance(command[0], dict) else {}
    words = command[1:] if variables else command
    if command is commands[-1] or words[0] == "pytest":
        words = words + sys.argv[2:]
    if status := subprocess.call([PYTHON, "-m", *words], cwd=ROOT, env=os.environ | variables):
        sys.exit(status)
