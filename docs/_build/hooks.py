"""What `mkdocs build` adds to the written pages: output, pictures, notebooks and tables."""

import io
import re
import runpy
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path, PurePosixPath
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import bayes_coxiv as civ

HERE = Path(__file__).parent
_CODE = re.compile(r"^```python\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
Made = dict[str, Any]
"""The content of each new file, by its place in the site."""


def with_output(page: PurePosixPath, text: str) -> Made:
    """Run a page's Python as one script, and show what each block prints, warns of and draws."""
    namespace, made = {"__name__": "manual"}, {}

    def run(block: re.Match[str]) -> str:
        with (
            redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(record=True) as said,
        ):
            warnings.simplefilter("always", civ.FitWarning)
            exec(compile(block[1], str(page), "exec"), namespace)
        doubts = dict.fromkeys(str(w.message) for w in said if w.category is civ.FitWarning)
        if doubts and "warn" not in text[: block.start()].rstrip().rpartition("\n\n")[2].lower():
            raise ValueError(f"{page} gives a warning that its text does not announce: {doubts}")
        shown = [block[0], *(f"> **FitWarning:** {doubt}\n" for doubt in doubts)]
        shown += [f"```{{.text .output}}\n{printed.getvalue()}```\n"] * bool(printed.getvalue())
        for number in plt.get_fignums():
            name, picture = f"{page.stem}-{len(made)}.png", io.BytesIO()
            plt.figure(number).savefig(picture, dpi=110)
            made[str(page.with_name(name))] = picture.getvalue()
            shown.append(f"![The figure that the code above draws]({name})\n")
        plt.close("all")
        return "\n".join(shown)

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        made[str(page)] = _CODE.sub(run, text)
    return made


def notebook(path: Path) -> Made:
    """With the outputs that it was saved with."""
    text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
    made = {f"{path.stem}.md": text.replace(".ipynb)", ".md)"), **resources.get("outputs", {})}
    return {f"notebooks/{name}": content for name, content in made.items()}


def on_files(files: Files, config: Any) -> Files:
    """MkDocs calls this."""
    matplotlib.use("Agg")
    made: Made = {"validation-tables.md": runpy.run_path(str(HERE / "tables.py"))["page"]()}
    for file in list(files.documentation_pages()):
        if _CODE.search(file.content_string):
            with pd.option_context("display.width", 100, "display.max_columns", 20):
                made |= with_output(PurePosixPath(file.src_uri), file.content_string)
            files.remove(file)
    for path in sorted(HERE.parents[1].glob("notebooks/*.ipynb")):
        made |= notebook(path)
    for place, content in made.items():
        files.append(File.generated(config, place, content=content))
    return files
