"""Execute the notebooks, or those named, and store their outputs: `python -m notebooks.run`."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def new_client(notebook: nbformat.NotebookNode) -> NotebookClient:
    return NotebookClient(notebook, timeout=900, record_timing=False)


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    new_client(notebook).execute()
    notebook.metadata.pop("language_info", None)
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        nbformat.write(execute(path), path)
        print(path.name)
