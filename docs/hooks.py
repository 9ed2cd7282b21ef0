"""Pages of the site that are made from the README, the notebooks and the package."""

import base64
import html
import importlib
import inspect
import json
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def notebook_files(path):
    """Its page and pictures, from the outputs that are stored in it."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        prose = cell["cell_type"] == "markdown"
        parts.append(
            source.replace("](../docs/", "](../") if prose else f"```python\n{source}\n```"
        )
        for output in cell.get("outputs", []):
            if "text" in output:
                parts.append(f"```text\n{''.join(output['text']).rstrip()}\n```")
            elif "image/png" in output["data"]:
                name = f"{path.stem}-{len(parts)}.png"
                parts.append(f"![The plot that the code above draws]({name})")
                yield f"notebooks/{name}", base64.b64decode("".join(output["data"]["image/png"]))
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)


def reference(name):
    module = importlib.import_module(name)
    members = [m for m in module.__all__ if not inspect.ismodule(getattr(module, m))]
    members.sort(key=lambda member: inspect.isclass(getattr(module, member)))
    imports = "The examples assume `import jax, jax.numpy as jnp, jaxkern as jk`."
    return "\n\n".join(
        [f"# {name}", module.__doc__, imports, *(f"::: {name}.{m}" for m in members)]
    )


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    pages["CHANGELOG.md"] = (ROOT / "CHANGELOG.md").read_text("utf-8")
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        pages.update(notebook_files(path))
    entries = next(section["Reference"] for section in config.nav if "Reference" in section)
    for name, page in (item for entry in entries for item in entry.items()):
        pages[page] = reference(name if name == "jaxkern" else f"jaxkern.{name}")
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, where the notebooks lie beside the manual."""
    return re.sub(r"\]\((?:\.\./)?(notebooks/)?(\w+)\.ipynb\)", r"](\1\2.md)", markdown)


def on_page_content(content, **_):
    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    pattern = r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>'
    return re.sub(pattern, mathml, content, flags=re.S)
