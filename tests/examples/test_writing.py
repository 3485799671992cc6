"""The notebooks and the README's code run as they are written. `make docs` runs the manual's."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from notebooks.execute import execute

PROJECT = Path(__file__).parents[2]
NOTEBOOKS = sorted(PROJECT.glob("notebooks/*.ipynb"))
STUDIES = {"4": "clean_dataset_JTPA.csv", "5": "VitD.RData"}
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(page):
    namespace = {"__name__": "manual"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    plt.close("all")


@pytest.mark.slow
def test_the_readme_shows_its_examples_real_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(PROJECT / "README.md")
    printed, shown = capsys.readouterr().out, blocks(PROJECT / "README.md", "text")[0]
    assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
    # Another processor rounds differently, and so takes other draws from the same seed.
    numbers = [np.array(NUMBER.findall(text), dtype=float) for text in (printed, shown)]
    np.testing.assert_allclose(*numbers, atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_notebook_runs_at_a_reduced_size(path, tmp_path, monkeypatch, study_file):
    if path.name[0] in STUDIES:
        monkeypatch.setenv(
            "BAYES_COXIV_DATA", str(study_file(STUDIES[path.name[0]]).resolve().parent)
        )
    monkeypatch.setenv("BAYES_COXIV_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    for cell in execute(path, tmp_path).cells:
        if cell.cell_type == "code" and "civ.plot_" in cell.source:
            assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_notebook_is_committed_with_clean_outputs(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any(output.get("data", {}).pop("image/png", None) for output in outputs)
    assert not re.search(r"\.py:\d+|site-packages|Traceback", json.dumps(outputs))


def test_the_manual_maps_the_paper_to_functions_that_exist():
    pairs = re.findall(
        r"`([\w/]+\.py)`: `(\w+)`", (PROJECT / "docs/model.md").read_text(encoding="utf-8")
    )
    assert len(pairs) > 8
    for file, name in pairs:
        assert re.search(
            rf"(def|class) {name}\b", (PROJECT / "bayes_coxiv" / file).read_text(encoding="utf-8")
        )
