"""Execute the notebooks, or the ones named, and write their pictures to build/notebooks."""

import base64
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent
PICTURES = HERE.parent / "build" / "notebooks"

if __name__ == "__main__":
    PICTURES.mkdir(parents=True, exist_ok=True)
    for path in [HERE / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb")):
        notebook = NotebookClient(nbformat.read(path, 4), timeout=900).execute(cwd=PICTURES)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        images = [o["data"]["image/png"] for o in outputs if "image/png" in o.get("data", {})]
        assert images, f"{path.name} drew nothing"
        for k, image in enumerate(images):
            (PICTURES / f"{path.stem}-{k}.png").write_bytes(base64.b64decode(image))
        print(f"{path.name}: {len(images)} pictures")
        print("".join(o["text"] for o in outputs if o.get("name") == "stdout"), flush=True)
