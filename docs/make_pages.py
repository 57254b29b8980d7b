"""MkDocs hooks: the pages that come from outside ``docs/``, and formulae that need no script."""

from __future__ import annotations

import base64
import html
import logging
import os
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from shutil import copytree
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Links that work in the repository, and where they lead on the site.
_MOVED = {
    r"\]\(docs/": "](",
    r"\]\(\.\./docs/": "](",
    r"\]\((?:\.\./)?data/README\.md": "](data.md",
    r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb": r"](\1.md",
    r"\]\(notebooks\)": f"]({NOTEBOOKS[0].stem}.md)",
}
_UNRUN = "*This notebook is shown without its results, because its data was not at hand.*"
_LOG = logging.getLogger("mkdocs.hooks")


def _shown(output: Any) -> str:
    data = output.get("data", {})
    if "image/png" in data:
        image = base64.b64encode(base64.b64decode(data["image/png"])).decode()
        return f'<img alt="The figure that this code draws" src="data:image/png;base64,{image}">'
    if "text/html" in data:
        page = re.sub(r"(?s)<style scoped>.*?</style>", "", data["text/html"])
        return "<div>" + re.sub(r'<table[^>]*class="dataframe"', "<table", page) + "</div>"
    text = html.escape(data.get("text/plain") or output.get("text", ""))
    return f'<pre><code style="white-space: pre-wrap">{text}</code></pre>'


def _gallery_page(path: Path) -> str:
    """The notebook, run in a scratch folder."""
    notebook, parts = nbformat.read(path, 4), []
    if "GEOSPCLUST_DATA" in os.environ or "GEOSPCLUST_DATA" not in path.read_text("utf-8"):
        with tempfile.TemporaryDirectory() as folder:
            copytree(ROOT / "data", Path(folder, "data"))
            (home := Path(folder, "notebooks")).mkdir()
            NotebookClient(notebook, timeout=900, resources={"metadata": {"path": home}}).execute()
    else:
        notebook.cells[0].source += f"\n\n{_UNRUN}"
    for cell in notebook.cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        for output in cell.get("outputs", []):
            if output.get("name") != "stderr":
                parts.append(_shown(output))
            elif ours := re.findall(r"GeospclustWarning: .*", output["text"]):
                parts.append(_shown({"text": "\n".join(ours)}))
            elif "IProgress" not in output["text"]:  # a dependency misses Jupyter's widgets
                _LOG.warning("%s gave a warning: %s", path.name, output["text"])
    return "\n\n".join(parts)


def on_config(config: Any) -> None:
    gallery = next(entry for entry in config.nav if "Gallery" in entry)
    gallery["Gallery"] = [f"{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Any, config: Any) -> Any:
    pages = {"index.md": "README.md", "data.md": "data/README.md"}
    pages = {name: (ROOT / source).read_text("utf-8") for name, source in pages.items()}
    with ThreadPoolExecutor(2) as pool:  # each has a process of its own
        run = pool.map(_gallery_page, NOTEBOOKS)
        pages |= {f"{path.stem}.md": text for path, text in zip(NOTEBOOKS, run, strict=True)}
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def _formula(found: re.Match[str]) -> str:
    """As MathML, with the characters that Markdown would act on written as entities."""
    text = convert(found[2], display="block" if found[1] == "$$" else "inline")
    if "\\" in text:  # the converter prints a command that it does not know
        _LOG.warning("A formula has an unknown command: %s", found[2])
    text = re.sub(r"[|*_\[\]]", lambda mark: f"&#{ord(mark[0])};", text)
    return f"<span>{text}</span>"  # or at the start of a line it would end the paragraph


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    for link, target in _MOVED.items():
        markdown = re.sub(link, target, markdown)
    if page.file.src_uri == "method.md":
        markdown = re.sub(r"(\$\$?)([^$]+)\1", _formula, markdown)
    return markdown
