"""A MkDocs hook for the pages that come from elsewhere: the README, notebooks and docstrings."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "mixmodels"
_MODULES = {
    "plots": "plots/__init__.py",
    "sklearn": "sklearn.py",
    "datasets": "datasets/__init__.py",
}
_SHARED_ARGUMENTS = """These arguments mean the same wherever they appear.

| Argument | Meaning |
| --- | --- |
| `data` | A table: a pandas or Polars DataFrame, an array or a DataArray |
| `random_seed`, `random_state` | Makes the result repeat |
| `cores` | How many cores to use. The default is all. |
| `progressbar` | Whether long work shows a bar |
| `ax` | The Matplotlib axes to draw on. The default is new ones. |"""


def _from_root(name: str) -> str:
    text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
    return text.replace(".ipynb)", ".md)").replace("](CONTRIBUTING.md)", "](contributing.md)")


def _notebooks() -> Iterator[tuple[str, str | bytes]]:
    """With their stored outputs. The tests run them."""
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        text = re.sub(
            r"<style scoped>.*?</style>| border=.1.| class=.dataframe.", "", text, flags=re.S
        )
        yield f"notebooks/{path.stem}.md", text.replace("](../docs/", "](../")
        yield from ((f"notebooks/{name}", image) for name, image in found["outputs"].items())


def _reference() -> Iterator[tuple[str, str]]:
    stub = (PACKAGE / "__init__.pyi").read_text(encoding="utf-8")
    paths = {
        name: f"mixmodels.{module}.{name}"
        for module, name in re.findall(r"from \.(\S+) import (\w+)", stub)
    }
    pages = {"mixmodels": [paths[name] for name in sorted(paths, key=str.lower)]}
    for module, file in _MODULES.items():
        (names,) = re.findall(
            r"__all__ = (\[.*?\])", (PACKAGE / file).read_text(encoding="utf-8"), re.S
        )
        pages[module] = [f"mixmodels.{module}.{name}" for name in ast.literal_eval(names)]
    for page, entries in pages.items():
        title = page if page == "mixmodels" else f"mixmodels.{page}"
        yield (
            f"reference/{page}.md",
            "\n\n".join(
                [
                    f"# {title}",
                    *[_SHARED_ARGUMENTS] * (page == title),
                    *(f"::: {each}" for each in entries),
                ]
            ),
        )


def on_files(files: Files, config: Any) -> Files:
    own = ("index.md", _from_root("README.md")), ("contributing.md", _from_root("CONTRIBUTING.md"))
    for path, content in (*own, *_notebooks(), *_reference()):
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A page links to a notebook's file, and the site has a page in its place."""
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(html: str, **_: Any) -> str:
    """Drop the dash that leads to an empty description."""
    return re.sub(r'\N{EN DASH}\s*<div class="doc-md-description">\s*</div>', "", html)
