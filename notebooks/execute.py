"""Execute the notebooks, or the ones named, and store their outputs in them."""

import argparse
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def execute(path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in o.get("data", {}) for o in outputs), f"{path.name} drew nothing"
    for cell in notebook.cells:  # Warnings name the files of the machine that ran them.
        if "outputs" in cell:
            cell.outputs = [o for o in cell.outputs if o.get("name") != "stderr"]
    notebook.metadata.pop("language_info", None)
    print(path.name, "".join(o.get("text", "") for o in outputs), sep="\n", flush=True)
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--check", action="store_true", help="leave the files as they are")
    args = parser.parse_args()
    for path in [HERE / f"{name}.ipynb" for name in args.names] or sorted(HERE.glob("*.ipynb")):
        notebook = execute(path)
        if not args.check:
            nbformat.write(notebook, path)
