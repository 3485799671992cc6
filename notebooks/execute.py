"""Run notebooks and store their outputs: `python notebooks/execute.py [NOTEBOOK...]`."""

import re
import sys
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
_PROGRESS = re.compile(r"\r(?:[^\r\n]*\[\d[^\r\n]*| *)")
_LOCATION = re.compile(r"^\S+\.py:\d+: (\w+: .*\n)(?:  .*\n)?", re.MULTILINE)


def execute(path: Path, folder: Path = FOLDER) -> Any:
    """The notebook, run top to bottom in `folder`, with tidy outputs."""
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(folder)}}
    NotebookClient(notebook, timeout=1200, record_timing=False, resources=resources).execute()
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in map(_tidy, cell.outputs) if output]
    return notebook


def _tidy(output: Any) -> Any:
    """Leave out progress bars, and the paths that warnings begin with."""
    if output.output_type == "stream" and output.name == "stderr":
        output.text = _LOCATION.sub(r"\1", _PROGRESS.sub("", output.text))
        return output if output.text.strip() else None
    return None if "nutpie" in output.get("data", {}).get("text/html", "") else output


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(FOLDER.glob("*.ipynb")):
        print(path.name, flush=True)
        nbformat.write(execute(path), path)
